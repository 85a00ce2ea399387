"""A framed TLS connection with a thread of its own.

The thread keeps the link alive with pings whatever the owner is busy with, so silence means a dead link. Handing a
small frame from one thread to another takes longer than sending it, so others may borrow the socket under a lock.
"""

import contextlib
import math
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
_FAREWELL_SECONDS, _LOAN_SECONDS = 1.0, 0.05
_CLOSED, _DETACHED = "closed by this node", "given up to its owner"
_HUNG_UP = "closed by the other node"
_INBOX_BYTES, _ROOM_BYTES, _TURN_BYTES, _RECORD_BYTES = 8 << 20, 1 << 20, 1 << 20, 16384


class Closed(Exception):
    """The connection is over. The message says why."""


class Channel:
    """A connection to the node with the authenticated id `peer`.

    The channel's thread calls `notify` when frames arrive, when there is room to send again, and when the connection
    ends. It first passes each frame to `intercept`, which returns whether it has consumed the frame, or raises
    `ValueError`. `caller` is what the side that dialled said of itself.

    With `writes_directly`, `send` writes a small frame itself if it can. With `reads_directly`, `receive_all` reads the
    socket while it waits, and so does the thread's part. What comes between two such calls may lie for up to a second.
    """

    caller: Caller | None = None
    remote_host = ""
    writes_directly = reads_directly = False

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
        self._using_socket = threading.Lock()  # taken before `_state`, or else without waiting
        self._may_have_input, self._lent_until = True, 0.0
        self._borrower_found: str | None = None
        self._input, self._borrowed_input = select.poll(), select.poll()
        for poller in (self._input, self._borrowed_input):
            poller.register(connection, select.POLLIN)
        self._wake = os.eventfd(0, os.EFD_NONBLOCK)
        connection.setblocking(False)
        threading.Thread(target=self._run, name="channel", daemon=True).start()

    @property
    def silent_seconds(self) -> float:
        return time.monotonic() - self._heard_at

    def send(self, payload: Buffer) -> None:
        """Queues a frame without blocking. A caller that sends in bulk checks `has_room` first."""
        small = len(payload) <= _RECORD_BYTES - HEADER_BYTES
        pieces: list[Buffer] = [header_of(payload) + payload] if small else [header_of(payload), payload]
        with self._state:
            if self.ended is None and small and self.writes_directly:
                pieces[0] = self._write_directly(pieces[0])
            if self.ended is None and pieces[0]:
                self._outbox.extend(map(memoryview, pieces))
                self.queued_bytes += sum(map(len, pieces))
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
        if timeout_seconds and self.reads_directly:
            deadline = time.monotonic() + timeout_seconds
            self._read_directly(deadline)
            timeout_seconds = max(0, deadline - time.monotonic())
        with self._state:
            if timeout_seconds and not self._inbox and self.ended is None:
                if self._lent_until:
                    self._lent_until = 0.0
                    os.eventfd_write(self._wake, 1)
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

    def _write_directly(self, frame: Buffer) -> Buffer:
        """Returns what is left to the thread, which then also meets any error. The caller holds `_state`."""
        if self._outbox or self.pacer.bytes_per_second or not self._using_socket.acquire(blocking=False):
            return frame
        try:
            count = self._connection.write(frame)
        except OSError:
            self._booked_bytes, self._send_at = len(frame), 0.0  # TLS must be offered the same record again
            return frame
        finally:
            self._using_socket.release()
        self.sent_bytes, self._spoke_at = self.sent_bytes + count, time.monotonic()
        return frame[count:]

    def _read_directly(self, deadline: float) -> None:
        """Until there is a frame. It gives up if bytes come in bulk, which the thread reads beside the owner's work."""
        with self._using_socket, self._state:
            if self._inbox or self.ended is not None or self._may_have_input or self._borrower_found:
                return
            if self._lent_until < time.monotonic():
                os.eventfd_write(self._wake, 1)
            self._lent_until = math.inf
        try:
            while self._borrowed_input.poll(max(0, deadline - time.monotonic()) * 1000) and self.ended is None:
                with self._using_socket:
                    self._borrower_found = None if self._read() else _HUNG_UP
                if self._inbox or self._may_have_input or self._borrower_found:
                    break
        except (OSError, ValueError) as error:
            self._borrower_found = explain(error)
        finally:
            with self._state:
                gives_back = self._may_have_input or self._borrower_found
                self._lent_until = 0.0 if gives_back else time.monotonic() + _LOAN_SECONDS
                if self.ended is not None:
                    self._state.notify_all()
                elif gives_back:
                    os.eventfd_write(self._wake, 1)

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
                if self._lent_until == math.inf:
                    with contextlib.suppress(OSError):
                        socket.socket.shutdown(self._connection, socket.SHUT_RD)  # which ends the borrower's wait
                    self._state.wait_for(lambda: self._lent_until != math.inf)
            if not self._is_intact:
                self._connection.close()
            self.notify()

    def _serve(self) -> str:
        poller, fd = select.poll(), self._connection.fileno()
        poller.register(self._wake, select.POLLIN)
        readable = True
        while True:
            now = time.monotonic()
            if self._leave_by is not None and (now >= self._leave_by or not self._outbox):
                return _CLOSED
            if self._borrower_found:
                return self._borrower_found
            has_room = self._inbox_bytes < _INBOX_BYTES
            with self._using_socket:
                listening = has_room and now >= self._lent_until
                if listening and (readable or self._may_have_input) and not self._read():
                    return _HUNG_UP
                busy, readable = listening and self._may_have_input, False
            if not has_room:
                self._heard_at = now
            elif now - self._heard_at > self.silence_seconds:
                return f"silent for {self.silence_seconds:.0f} s"
            if not self._outbox and now - self._spoke_at >= _PING_SECONDS:
                self.send(b"")
            with self._using_socket:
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

    def _read(self) -> bool:
        """False at the end."""
        reader, receive = self._reader, self._connection.read
        frames, total, self._may_have_input = [], 0, True
        try:
            while total < _TURN_BYTES:
                count: int = receive(len(reader.space), reader.space)  # type: ignore[assignment]
                if not count:
                    return False
                total += count
                if (frame := reader.filled(count)) is not None:
                    if not self.intercept(frame):
                        frames.append(frame)
                    if not self._connection.pending() and not self._input.poll(0):  # cheaper than the error below
                        self._may_have_input = False
                        break
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            self._may_have_input = False
        finally:
            if total:
                self._heard_at = time.monotonic()
            if frames:
                with self._state:
                    if self.ended is None:
                        self._inbox += frames
                        self._inbox_bytes += sum(map(len, frames))
                self._announce()
        return True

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
        return _HUNG_UP
    if isinstance(error, ssl.SSLError):
        reason = getattr(error, "reason", None) or "failure"
        return UNKNOWN_TO_PEER if "UNKNOWN_CA" in reason else f"TLS: {reason.lower().replace('_', ' ')}"
    return "no answer came in time" if isinstance(error, TimeoutError) else describe(error)
