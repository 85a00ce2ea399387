"""`load.py FILE SIZE` writes until it is stopped, and reports each flush on the console, which the host records."""

import sys

from writer import Writer

FLUSH_EVERY = 40

if __name__ == "__main__":
    path, writer = sys.argv[1], Writer(int(sys.argv[2]), flush_every=FLUSH_EVERY)
    with open("/dev/ttyS0", "w", buffering=1) as console:
        while True:
            writer.write(path, FLUSH_EVERY)
            print(f"flushed {path} {writer.flushed}.", file=console)
