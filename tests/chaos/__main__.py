"""Runs real nodes under seeded faults. Needs root. A seed fixes the layout and the faults, but not their timing."""

import argparse
import signal
import sys

from chaos.plan import MODES
from chaos.trial import run_trial
from support.machine import has_devices
from support.nodes import Lab


def main():
    parser = argparse.ArgumentParser(prog="python -m chaos", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seconds", type=float, default=60, help="of faults, for each seed")
    parser.add_argument("--mode", choices=MODES, default="auto", help="auto is mode=sync with failover=auto")
    options = parser.parse_args()
    if not has_devices():
        sys.exit("This needs root, FUSE and loop devices.")
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)  # so that the lab is cleared
    for seed in range(options.first, options.first + options.seeds):
        with Lab() as lab:
            timeline = []
            try:
                counts = run_trial(lab, seed, options.mode, options.seconds, timeline.append)
            except Exception:
                for node in lab.nodes:
                    print(f"--- node {node.name}\n{node.log[-8000:]}")
                print("--- timeline", *timeline, sep="\n")
                print(f"failed: --first {seed} --mode {options.mode} --seconds {options.seconds:g}", flush=True)
                raise
        print(f"seed {seed}:", ", ".join(f"{count} {what}" for what, count in sorted(counts.items())), flush=True)


if __name__ == "__main__":
    main()
