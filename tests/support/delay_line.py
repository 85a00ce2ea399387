"""An Ethernet switch that holds every frame for a fixed time, for kernels without netem.

Usage: delay_line.py SECONDS. Each line of input names an interface to plug in. It ends when its input does.
"""

import contextlib
import os
import select
import socket
import sys
import time
from collections import deque

_EVERY_PROTOCOL, _SOL_PACKET, _VNET_HEADER, _IGNORE_OUTGOING, _SO_RCVBUFFORCE = 3, 263, 15, 23, 33
_HEADER_BYTES = 10  # the virtio header, which lets large segments pass whole


def plug_in(name):
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    for option in (_VNET_HEADER, _IGNORE_OUTGOING):
        port.setsockopt(_SOL_PACKET, option, 1)
    port.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 32 << 20)
    port.bind((name, _EVERY_PROTOCOL))
    port.setblocking(False)
    return port


def main(delay_seconds):
    ports, homes, held = [], {}, deque()
    while True:
        patience = max(0, held[0][0] - time.monotonic()) if held else None
        for source in select.select([0, *ports], [], [], patience)[0]:
            if source == 0:
                if not (names := os.read(0, 4096).decode().split()):
                    return
                ports += map(plug_in, names)
                continue
            with contextlib.suppress(OSError):
                while frame := source.recv(1 << 17):
                    homes[frame[_HEADER_BYTES + 6 : _HEADER_BYTES + 12]] = source
                    held.append((time.monotonic() + delay_seconds, source, frame))
        while held and held[0][0] <= time.monotonic():
            _, source, frame = held.popleft()
            home = homes.get(frame[_HEADER_BYTES : _HEADER_BYTES + 6])
            for port in [home] if home else ports:
                with contextlib.suppress(OSError):
                    if port is not source:
                        port.send(frame)


if __name__ == "__main__":
    main(float(sys.argv[1]))
