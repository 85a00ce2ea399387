"""The agent's calls to the keeper: one JSON packet each way, with descriptors alongside."""

import json
import os
import socket
import threading
from collections.abc import Sequence
from typing import Any

_PACKET_BYTES, _MAX_FDS = 1 << 17, 64


def send(connection: socket.socket, message: dict[str, Any], fds: Sequence[int] = ()) -> None:
    socket.send_fds(connection, [json.dumps(message).encode()], fds)


def receive(connection: socket.socket) -> tuple[dict[str, Any], list[int]]:
    packet, fds, _, _ = socket.recv_fds(connection, _PACKET_BYTES, _MAX_FDS)
    for fd in fds:
        os.set_inheritable(fd, False)
    if not packet:
        raise ConnectionResetError("the other process has gone")
    return json.loads(packet), fds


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
            reply, returned = receive(self._connection)
        if "error" in reply:
            raise OSError(*reply["error"])
        return reply["result"], returned
