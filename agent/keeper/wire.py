"""The agent's calls to the keeper: one JSON packet each way, with descriptors alongside."""

import contextlib
import errno
import json
import os
import socket
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

_PACKET_BYTES, _MAX_FDS = 1 << 17, 64


class Packet(NamedTuple):
    data: bytes
    fds: list[int]
    flags: int

    def message(self) -> dict[str, Any]:
        if self.flags & socket.MSG_CTRUNC:
            raise OSError(errno.EMFILE, "too many open files to take those sent between agent and keeper")
        with contextlib.suppress(ValueError, RecursionError):
            if not self.flags & socket.MSG_TRUNC and isinstance(message := json.loads(self.data), dict):
                return message
        raise OSError(errno.EPROTO, "a packet between agent and keeper is malformed or too long")

    def close(self) -> None:
        for fd in self.fds:
            with contextlib.suppress(OSError):
                os.close(fd)


def send(connection: socket.socket, message: dict[str, Any], fds: Sequence[int] = ()) -> None:
    socket.send_fds(connection, [json.dumps(message).encode()], fds)


def receive(connection: socket.socket) -> Packet:
    data, fds, flags, _ = socket.recv_fds(connection, _PACKET_BYTES, _MAX_FDS)
    for fd in fds:
        os.set_inheritable(fd, False)
    if not data and not fds:
        raise ConnectionResetError("the other process has gone")
    return Packet(data, fds, flags)


class KeeperClient:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._lock = threading.Lock()

    def call(self, method: str, **arguments: object) -> Any:
        return self.exchange(method, (), **arguments)[0]

    def exchange(self, method: str, fds: Sequence[int], **arguments: object) -> tuple[Any, list[int]]:
        """Raises the `OSError` that the keeper met. The caller keeps its descriptors and owns those returned."""
        with self._lock:
            send(self._connection, {"method": method, "arguments": arguments}, fds)
            packet = receive(self._connection)
        try:
            if "error" in (reply := packet.message()):
                raise OSError(*reply["error"])
        except OSError:
            packet.close()
            raise
        return reply["result"], packet.fds
