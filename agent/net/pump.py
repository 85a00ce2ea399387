"""Moving bytes both ways between two non-blocking sockets, on one thread and in buffers that are allocated once."""

import select
import socket
import ssl
from typing import Protocol

_BUFFER_BYTES, _RECORD_BYTES = 256 << 10, 16384
_TICK_MS = 250
_SILENCE_MS = 10_000
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class End(Protocol):
    def fileno(self) -> int: ...

    def recv_into(self, buffer: memoryview, /) -> int: ...

    def send(self, data: memoryview, /) -> int: ...


class Pump:
    def __init__(self) -> None:
        self._buffers = [memoryview(bytearray(b"\1") * _BUFFER_BYTES) for _ in range(2)]  # filled, so that they exist

    def run(self, first: End, second: End) -> None:
        """Returns when either end has closed, and raises `OSError` if one fails. When all is idle, both are still
        asked for bytes now and then."""
        ends, fds, poller = (first, second), (first.fileno(), second.fileno()), select.poll()
        unsent, asked, ready = [buffer[:0] for buffer in self._buffers], [-1, -1], dict[int, int]()
        while True:
            for side in (0, 1):
                events = ready.get(fds[side], 0)
                if events & (select.POLLERR | select.POLLHUP) and unsent[side]:
                    return
                if not unsent[side] and (not ready or events & ~select.POLLOUT):
                    if (count := _fill(ends[side], self._buffers[side])) is None:
                        return
                    unsent[side] = self._buffers[side][:count]
                if unsent[side]:
                    unsent[side] = _drain(ends[1 - side], unsent[side])
            for side in (0, 1):
                wanted = (0 if unsent[side] else select.POLLIN) | (select.POLLOUT if unsent[1 - side] else 0)
                if wanted != asked[side]:
                    poller.register(fds[side], wanted)
                    asked[side] = wanted
            ready = dict(poller.poll(_TICK_MS))


def end_when_silent(connection: socket.socket) -> None:
    """A pump sends nothing of its own, so it is left to TCP to notice that the other side has gone."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    options = {socket.TCP_NODELAY: 1, socket.TCP_KEEPIDLE: 2, socket.TCP_KEEPINTVL: 1}
    for option, value in (*options.items(), (socket.TCP_USER_TIMEOUT, _SILENCE_MS)):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)


def _fill(end: End, buffer: memoryview) -> int | None:
    """TLS gives one record at a time. There is always room for a whole one, so `poll` knows of whatever is left."""
    filled = 0
    try:
        while (count := end.recv_into(buffer[filled:])) == _RECORD_BYTES and filled + 2 * count <= len(buffer):
            filled += count
    except _WOULD_BLOCK:
        return filled
    return filled + count or None


def _drain(end: End, data: memoryview) -> memoryview:
    """Returns what is left. TLS sends one record at a time, and each would wake the receiver."""
    corked = end if len(data) > _RECORD_BYTES and isinstance(end, ssl.SSLSocket) else None
    if corked:
        corked.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
    try:
        while data:
            data = data[end.send(data) :]
    except _WOULD_BLOCK:
        pass
    if corked:
        corked.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
    return data
