"""A head's link to its primary, on a thread of the keeper that dials again by itself.

Writeback on this node depends on that link, so it must not need the agent, which may be waiting for memory that only
writeback can free. The agent only says where the primary is.
"""

import contextlib
import hashlib
import socket
import ssl
import threading
from dataclasses import asdict, dataclass
from typing import Any

import msgspec

from volrep.agent.net.channel import explain
from volrep.agent.net.framing import FrameReader, header_of
from volrep.agent.net.pump import Pump, end_when_silent
from volrep.agent.net.tls import client_context
from volrep.kernel_shim.forwarder import Forwarder, Progress
from volrep.kernel_shim.process import join_data_path

_CONNECT_SECONDS, _ANSWER_SECONDS = 5.0, 15.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.02, 0.5
_FIRST_REPLY_SECONDS = 60.0
_ANSWER_BYTES = 1 << 16


@dataclass(frozen=True)
class Remote:
    """`peer` begins the SHA-256 of the primary's certificate, `credentials` are this node's in PEM, and `hello` is the
    first frame in hex. `name` is the agent's for all of this."""

    name: str
    host: str
    port: int
    peer: str
    credentials: str
    hello: str


@dataclass(frozen=True)
class Local:
    """To a server in this process, which has admitted the session already. It is not dialled again."""

    name: str
    connection: socket.socket
    stream: int


class _Refused(Exception):
    """This primary does not take the link now."""


class Tunnel:
    """`error` is why there is no link. `failure` is why the session has ended, and is final."""

    def __init__(self, forwarder: Forwarder, session: int) -> None:
        self.route: Remote | Local | None = None
        self.is_linked = False
        self.error: str | None = None
        self.failure: str | None = None
        self._forwarder, self._session, self._pump = forwarder, session, Pump()
        self._changed = threading.Condition()
        self._socket: socket.socket | None = None
        self._context: tuple[str, ssl.SSLContext] | None = None
        self._is_last_link = self._is_closed = self._expects_answer = False
        threading.Thread(target=self._run, name="tunnel", daemon=True).start()

    def session(self) -> dict[str, int]:
        """It stands still while there is no link."""
        progress = self._forwarder.progress()
        return {
            "id": self._session, "stream": progress.stream, "position": progress.position,
            "answered": progress.answered_counter, "sent": progress.sent_counter,
        }  # fmt: skip

    def progress(self) -> Progress:
        """A session that expects its first answer has had no contact, so it holds no service address."""
        progress = self._forwarder.progress()
        return progress._replace(contact_ns=0) if self._expects_answer and not progress.answered_counter else progress

    def expect_answer(self) -> None:
        """For a session that has frontends before it has a primary. It fails unless one answers in time."""

        def watch() -> None:
            with self._changed:
                has_ended = self._changed.wait_for(lambda: self._is_closed or self.failure, _FIRST_REPLY_SECONDS)
                if not has_ended and not self._forwarder.progress().answered_counter:
                    self.fail("its disk has failed, and the node that took over does not answer")

        self._expects_answer = True
        threading.Thread(target=watch, name="first-reply", daemon=True).start()

    def point(self, route: Remote | Local | None) -> None:
        """When this returns, the link before has ended."""
        with self._changed:
            before, self.route, self.error = self.route, None, None
            for connection in (self._socket, before.connection if isinstance(before, Local) else None):
                with contextlib.suppress(OSError):
                    if connection:
                        connection.shutdown(socket.SHUT_RDWR)
            self._changed.wait_for(lambda: not self.is_linked)
            if isinstance(before, Local):
                before.connection.close()
            if self.failure is None:
                self.route = route
            elif isinstance(route, Local):
                route.connection.close()
            self._changed.notify_all()

    def pause(self) -> dict[str, Any]:
        """Ends the link, and returns what another tunnel needs to go on with the session. A local link is left out."""
        route = self.route
        self.point(None)
        return {
            "id": self._session, "route": asdict(route) if isinstance(route, Remote) else None,
            "failure": self.failure, "expects_answer": self._expects_answer,
        }  # fmt: skip

    def resume(self, paused: dict[str, Any]) -> None:
        if paused["failure"]:
            self.fail(paused["failure"])
        elif paused["expects_answer"] and not self._forwarder.progress().answered_counter:
            self.expect_answer()
        if paused["route"]:
            self.point(Remote(**paused["route"]))

    def make_last_link(self) -> bool:
        """The session then ends with the present link, if that is a local one. Returns whether it is."""
        with self._changed:
            self._is_last_link = self.is_linked and isinstance(self.route, Local)
            return self._is_last_link

    def fail(self, cause: str) -> None:
        with self._changed:
            self.failure = self.failure or cause
            self._forwarder.fail()
        self.point(None)

    def close(self) -> None:
        """When this returns, the thread no longer uses the forwarder."""
        self._is_closed = True
        self.fail("the head has closed")

    def _run(self) -> None:
        pause_seconds, tried = 0.0, None
        while True:
            with self._changed:
                if self.route is tried:
                    self._changed.wait(pause_seconds if isinstance(tried, Remote) else None)
                if self._is_closed:
                    return
                pause_seconds, tried = pause_seconds if self.route is tried else 0.0, self.route
            try:
                if isinstance(tried, Local):
                    self._carry(tried, tried.connection, tried.stream)
                elif tried:
                    self._dial(tried)
                error, pause_seconds = "closed by the other node", 0.0
            except (OSError, ValueError, _Refused) as cause:
                error = explain(cause)
            pause_seconds = min(2 * pause_seconds + _FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
            with self._changed:
                self._socket, self.error = None, error if tried and self.route is tried else None

    def _dial(self, route: Remote) -> None:
        with contextlib.ExitStack() as opened:
            plain = self._connect(route, opened)
            connection = opened.enter_context(self._context_for(route).wrap_socket(plain.dup()))
            if not hashlib.sha256(connection.getpeercert(binary_form=True) or b"").hexdigest().startswith(route.peer):
                raise _Refused(f"another node answers at {route.host}")
            with self._changed:
                if self.route is not route:
                    return
                frames = (bytes.fromhex(route.hello), msgspec.msgpack.encode(self.session()))
            connection.settimeout(_ANSWER_SECONDS)
            connection.sendall(b"".join(header_of(frame) + frame for frame in frames))
            verdict = _read_verdict(connection)
            if not verdict.lost:
                self._carry(route, connection, verdict.stream)
            elif self.route is route:
                self.fail(verdict.lost)

    def _connect(self, route: Remote, opened: contextlib.ExitStack) -> socket.socket:
        """Unlike `create_connection`, this can be cut short by `point`."""
        failure: OSError = ConnectionAbortedError()
        for family, kind, _, _, address in socket.getaddrinfo(route.host, route.port, type=socket.SOCK_STREAM):
            plain = opened.enter_context(socket.socket(family, kind))
            opened.callback(self._forget_socket)
            with self._changed:
                if self.route is not route:
                    break
                self._socket = plain
            try:
                plain.settimeout(_CONNECT_SECONDS)
                plain.connect(address)
            except OSError as error:
                failure = error
            else:
                end_when_silent(plain)
                return plain
        raise failure

    def _forget_socket(self) -> None:
        """Before it is closed, so that `point` never shuts down a descriptor whose number has been used again."""
        with self._changed:
            self._socket = None

    def _carry(self, route: Remote | Local, connection: socket.socket, stream: int) -> None:
        with self._changed:
            if self.route is not route:
                return
            self.is_linked, self.error = True, None
        try:
            join_data_path()
            connection.setblocking(False)
            self._forwarder.relink(stream)
            self._pump.run(self._forwarder, connection)
        finally:
            with self._changed:
                if self._is_last_link:
                    self.failure = self.failure or "this node has stopped being the primary"
                    self._forwarder.fail()
                self.is_linked = False
                self._changed.notify_all()

    def _context_for(self, route: Remote) -> ssl.SSLContext:
        if not self._context or self._context[0] != route.credentials:
            self._context = route.credentials, client_context(route.credentials)
        return self._context[1]


class Verdict(msgspec.Struct):
    """The primary's answer: the stream that it writes, or why the session cannot go on."""

    stream: int = 0
    lost: str | None = None


class _Reply(msgspec.Struct):
    """What the keeper needs of `endpoint.Reply`, which it cannot import without the whole agent."""

    body: Verdict | None = None
    error: str | None = None


def _read_verdict(connection: ssl.SSLSocket) -> Verdict:
    reader, frame = FrameReader(_ANSWER_BYTES), None
    while frame is None:
        if not (count := connection.recv_into(reader.space)):
            raise ConnectionResetError
        frame = reader.filled(count)
    try:
        reply = msgspec.msgpack.decode(frame, type=_Reply)
    except msgspec.DecodeError as error:
        raise _Refused(f"it sent a malformed message ({error})") from None
    if reply.body is None:
        raise _Refused(reply.error or "it gave no reason")
    return reply.body
