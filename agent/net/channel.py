"""A framed TLS connection with a thread of its own, as an SSL socket must not be shared between threads.

The thread keeps the link alive with pings whatever the owner is busy with, so silence means a dead link.
"""

import os
import select
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable

from volrep.agent.base.errors import describe
from volrep.agent.net.callers import Caller
from volrep.agent.net.framing import HEADER_BYTES, MAX_FRAME_BYTES, FrameReader, header_of
from volrep.agent.net.pacing import Pacer
from volrep.kernel_shim.native import Buffer

SILENCE_SECONDS = 10.0

_PING_SECONDS = _LONGEST_POLL_SECONDS = 1.0
_FAREWELL_SECONDS = 1.0
_CLOSED, _DETACHED = "closed by this node", "given up to its owner"
_INBOX_BYTES, _ROOM_BYTES, _TURN_BYTES, _RECORD_BYTES = 8 << 20, 1 << 20, 1 << 20, 16384


class Closed(Exception):
    """The connection is over. The message says why."""


class Channel:
    """A connection to the node with the authenticated id `peer`.

    The channel's thread calls `notify` when frames arrive, when there is room to send again, and when the connection
    ends. It first passes each frame to `intercept`, which returns whether it has consumed the frame, or raises
    `ValueError`. `caller` is what the side that dialled said of itself.
    """

    caller: Caller | None = None
    remote_host = ""

    def __init__(self, connection: ssl.SSLSocket, peer: str, limit_bytes: int = MAX_FRAME_BYTES) -> None:
        self.peer = peer
        self.notify: Callable[[], None] = lambda: None
        self.intercept: Callable[[memoryview], bool] = lambda _: False
        self.pacer = Pacer()
        self.silence_seconds = SILENCE_SECONDS
        self.sent_bytes = self.queued_bytes = 0
        self.ended: str | None = None
        self._connection, self._reader = connection, FrameReader(limit_bytes)
        self._state = threading.Condition()
        self._outbox: deque[memoryview] = deque()
        self._inbox: deque[memoryview] = deque()
        self._inbox_bytes = self._booked_bytes = 0
        self._send_at = 0.0
        self._heard_at = self._spoke_at = time.monotonic()
        self._leave_by: float | None = None
        self._is_intact = self._has_left = False
        self._wake = os.eventfd(0, os.EFD_NONBLOCK)
        connection.setblocking(False)
        threading.Thread(target=self._run, name="channel", daemon=True).start()

    @property
    def silent_seconds(self) -> float:
        return time.monotonic() - self._heard_at

    def send(self, payload: Buffer) -> None:
        """Queues a frame without blocking. A caller that sends in bulk checks `has_room` first."""
        small = len(payload) <= _RECORD_BYTES - HEADER_BYTES
        pieces = [header_of(payload) + payload] if small else [header_of(payload), payload]
        with self._state:
            if self.ended is None:
                self._outbox.extend(map(memoryview, pieces))
                self.queued_bytes += HEADER_BYTES + len(payload)
                os.eventfd_write(self._wake, 1)

    def has_room(self) -> bool:
        """The queue is kept short, so that what goes on a slow link is chosen as late as possible."""
        return self.queued_bytes <= min(_ROOM_BYTES, self.pacer.burst_bytes or _ROOM_BYTES)

    def await_room(self) -> None:
        with self._state:
            self._state.wait_for(lambda: self.has_room() or self.ended is not None)
            if self.ended is not None:
                raise Closed(self.ended)

    def receive_all(self, timeout_seconds: float = 0, limit: int | None = None) -> list[memoryview]:
        """Returns the received frames, waiting up to the timeout for the first. Raises `Closed` after the last."""
        with self._state:
            if timeout_seconds:
                self._state.wait_for(lambda: self._inbox or self.ended is not None, timeout_seconds)
            if not self._inbox and self.ended is not None:
                raise Closed(self.ended)
            frames = [self._inbox.popleft() for _ in range(min(len(self._inbox), limit or len(self._inbox)))]
            was_full = self._inbox_bytes >= _INBOX_BYTES
            self._inbox_bytes -= sum(map(len, frames))  # before the wake-up, as the thread reads this without the lock
            if was_full and self.ended is None:
                os.eventfd_write(self._wake, 1)
            return frames

    def receive(self, timeout_seconds: float) -> memoryview:
        frames = self.receive_all(timeout_seconds, limit=1)
        if not frames:
            raise Closed("no answer came in time")
        return frames[0]

    def close(self, reason: str = _CLOSED, *, flush: bool = False) -> None:
        """With `flush`, queued frames get a short time to be sent."""
        with self._state:
            if self.ended is None:
                self.ended, self._leave_by = reason, time.monotonic() + _FAREWELL_SECONDS * flush
                self._inbox.clear()
                os.eventfd_write(self._wake, 1)
                self._state.notify_all()

    def detach(self) -> ssl.SSLSocket:
        """Sends what is queued, and gives up the connection to the caller. The other side must be waiting for that."""
        self.close(_DETACHED, flush=True)
        with self._state:
            self._state.wait_for(lambda: self._has_left)
        if not self._is_intact:
            raise Closed("the connection has ended")
        return self._connection

    def _run(self) -> None:
        reason = "an internal error"
        try:
            reason = self._serve()
        except (OSError, ValueError) as error:
            reason = explain(error)
        finally:
            with self._state:
                self._is_intact = (self.ended, reason) == (_DETACHED, _CLOSED) and not self._outbox
                self.ended, self._has_left = self.ended or reason, True
                self._outbox.clear()
                self._state.notify_all()
                os.close(self._wake)
            if not self._is_intact:
                self._connection.close()
            self.notify()

    def _serve(self) -> str:
        poller, fd = select.poll(), self._connection.fileno()
        poller.register(self._wake, select.POLLIN)
        readable = True
        while True:
            busy, now = False, time.monotonic()
            if self._leave_by is not None and (now >= self._leave_by or not self._outbox):
                return _CLOSED
            listening = self._inbox_bytes < _INBOX_BYTES
            if listening and readable:
                if (more := self._read()) is None:
                    return "closed by the other node"
                busy = readable = more
            if not listening:
                self._heard_at = now
            elif now - self._heard_at > self.silence_seconds:
                return f"silent for {self.silence_seconds:.0f} s"
            if not self._outbox and now - self._spoke_at >= _PING_SECONDS:
                self.send(b"")
            blocked = not self._write()
            deadline = self._spoke_at + _PING_SECONDS if not self._outbox else now + 0.5 if blocked else self._send_at
            poller.register(fd, select.POLLIN * listening | select.POLLOUT * blocked)
            for ready, events in poller.poll(
                0 if busy else max(0, min(deadline - time.monotonic(), _LONGEST_POLL_SECONDS)) * 1000
            ):
                if ready == self._wake:
                    os.eventfd_read(self._wake)
                elif events & ~select.POLLOUT:
                    readable = True
                    if not listening:
                        time.sleep(0.01)  # poll always reports a reset, so avoid spinning until the inbox has room

    def _read(self) -> bool | None:
        """Whether there may be more to read, or None at the end."""
        reader, receive = self._reader, self._connection.read
        frames, total, more = [], 0, True
        try:
            while total < _TURN_BYTES:
                count: int = receive(len(reader.space), reader.space)  # type: ignore[assignment]
                if not count:
                    return None
                total += count
                if (frame := reader.filled(count)) is not None and not self.intercept(frame):
                    frames.append(frame)
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            more = False
        finally:
            if total:
                self._heard_at = time.monotonic()
            if frames:
                with self._state:
                    if self.ended is None:
                        self._inbox += frames
                        self._inbox_bytes += sum(map(len, frames))
                self._announce()
        return more

    def _write(self) -> bool:
        """False if the socket is full."""
        total, send = 0, self._connection.write
        # Without the cork, each 16 KiB record would cross the network stack and wake the reader by itself.
        if corked := self.queued_bytes > _RECORD_BYTES:
            self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
        try:
            while self._outbox and total < _TURN_BYTES:
                piece = self._outbox[0]
                if not self._booked_bytes:
                    self._booked_bytes = min(len(piece), self.pacer.burst_bytes or _TURN_BYTES)
                    self._send_at = self.pacer.reserve(self._booked_bytes)
                if self._send_at and self._send_at > time.monotonic():
                    break
                count = send(piece[: self._booked_bytes])
                self._booked_bytes -= count
                total += count
                if count < len(piece):
                    self._outbox[0] = piece[count:]
                else:
                    self._outbox.popleft()
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return False
        finally:
            if corked:
                self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
            if total:
                with self._state:
                    had_room, self._spoke_at = self.has_room(), time.monotonic()
                    self.sent_bytes += total
                    self.queued_bytes -= total
                    has_made_room = not had_room and self.has_room()
                if has_made_room:
                    self._announce()
        return True

    def _announce(self) -> None:
        with self._state:
            self._state.notify_all()
        self.notify()


UNKNOWN_TO_PEER = "it does not know this node's certificate"


def explain(error: Exception) -> str:
    if isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError | ConnectionResetError | BrokenPipeError):
        return "closed by the other node"
    if isinstance(error, ssl.SSLError):
        reason = getattr(error, "reason", None) or "failure"
        return UNKNOWN_TO_PEER if "UNKNOWN_CA" in reason else f"TLS: {reason.lower().replace('_', ' ')}"
    return "no answer came in time" if isinstance(error, TimeoutError) else describe(error)
