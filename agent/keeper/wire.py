"""The agent's calls to the keeper: one JSON packet each way, with descriptors alongside.

A reply has the `id` of its call, so replies may come in any order. Keepers of earlier releases leave it out, and
answer in order.
"""

import contextlib
import errno
import itertools
import json
import os
import socket
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

_PACKET_BYTES, _MAX_FDS = 1 << 17, 64
_MALFORMED = "a packet between agent and keeper is malformed or too long"


class Packet(NamedTuple):
    data: bytes
    fds: list[int]
    flags: int

    def message(self) -> dict[str, Any]:
        if self.flags & socket.MSG_CTRUNC:
            raise OSError(errno.EMFILE, "too many open files to take those sent between agent and keeper")
        if (message := self._decoded()) is None:
            raise OSError(errno.EPROTO, _MALFORMED)
        return message

    def call_id(self) -> int | None:
        found = (self._decoded() or {}).get("id")
        return found if isinstance(found, int) else None

    def close(self) -> None:
        for fd in self.fds:
            with contextlib.suppress(OSError):
                os.close(fd)

    def _decoded(self) -> dict[str, Any] | None:
        with contextlib.suppress(ValueError, RecursionError):
            if not self.flags & socket.MSG_TRUNC and isinstance(message := json.loads(self.data), dict):
                return message
        return None


def send(connection: socket.socket, message: dict[str, Any], fds: Sequence[int] = ()) -> None:
    if len(data := json.dumps(message).encode()) > _PACKET_BYTES:
        raise OSError(errno.EPROTO, _MALFORMED)
    socket.send_fds(connection, [data], fds)


def receive(connection: socket.socket) -> Packet:
    data, fds, flags, _ = socket.recv_fds(connection, _PACKET_BYTES, _MAX_FDS)
    for fd in fds:
        os.set_inheritable(fd, False)
    if not data and not fds:
        raise ConnectionResetError("the other process has gone")
    return Packet(data, fds, flags)


class KeeperClient:
    """Any number of threads may call at once. One of those that wait reads the replies for all."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._sending, self._news = threading.Lock(), threading.Condition()
        self._ids, self._is_reading = itertools.count(), False
        self._replies: dict[int, Packet | None] = {}  # in the order of the calls

    def call(self, method: str, **arguments: object) -> Any:
        return self.exchange(method, (), **arguments)[0]

    def exchange(self, method: str, fds: Sequence[int], **arguments: object) -> tuple[Any, list[int]]:
        """Raises the `OSError` that the keeper met. The caller keeps its descriptors and owns those returned."""
        with self._sending:
            with self._news:
                self._replies[call_id := next(self._ids)] = None
            try:
                send(self._connection, {"method": method, "arguments": arguments, "id": call_id}, fds)
            except Exception:
                with self._news:
                    del self._replies[call_id]
                raise
        packet = self._await_reply(call_id)
        try:
            if "error" in (reply := packet.message()):
                raise OSError(*reply["error"])
        except OSError:
            packet.close()
            raise
        return reply["result"], packet.fds

    def _await_reply(self, call_id: int) -> Packet:
        while True:
            with self._news:
                self._news.wait_for(lambda: self._replies[call_id] or not self._is_reading)
                if packet := self._replies[call_id]:
                    del self._replies[call_id]
                    return packet
                self._is_reading = True
            try:
                self._deliver(receive(self._connection))
            finally:
                with self._news:
                    self._is_reading = False
                    self._news.notify_all()

    def _deliver(self, packet: Packet) -> None:
        with self._news:
            if (call_id := packet.call_id()) is None:
                call_id = next(waiting for waiting, reply in self._replies.items() if reply is None)
            self._replies[call_id] = packet
