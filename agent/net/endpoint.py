"""This node's port and its outgoing connections. Each is authenticated both ways, then opens with a `Hello`."""

import contextlib
import errno
import functools
import logging
import socket
import ssl
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar, cast

import msgspec

from volrep.agent.base.errors import VolrepError, describe, from_exit_code
from volrep.agent.net.addresses import Address
from volrep.agent.net.callers import Caller, Holder, PlaceTaken
from volrep.agent.net.channel import Channel, Closed, explain
from volrep.agent.net.framing import MAX_FRAME_BYTES
from volrep.agent.net.identity import Identity, id_of, public_key_in
from volrep.agent.store.keyvalue import Damaged

PROTOCOL = 1
MAX_UNAUTHENTICATED = 64
CONNECT_SECONDS = 5.0

_UNSENT_BYTES = 512 << 10
_GUEST_FRAME_BYTES = 64 << 10
_MAX_ERROR_LENGTH = 2000
_log = logging.getLogger(__name__)

T = TypeVar("T")


class Hello(msgspec.Struct):
    protocol: int
    purpose: str = ""
    body: msgspec.Raw = msgspec.Raw(b"\xc0")
    caller: Caller | None = None


class Reply(msgspec.Struct):
    """The answer to a hello or a call: a body, or an error with its exit code. `holder` tells a clone what it is."""

    body: msgspec.Raw = msgspec.Raw(b"\xc0")
    error: str | None = None
    code: int = 1
    holder: Holder | None = None

    def value(self, kind: type[T]) -> T:
        if self.holder is not None:
            raise PlaceTaken(self.holder)
        if self.error is not None:
            raise from_exit_code(self.code, self.error)
        return decode(self.body, kind)


Handler = Callable[[Channel, msgspec.Raw], None]
"""Runs on a thread of its own, and must `accept` the hello or raise `VolrepError`.

A failure of the disk or the connection ends only that connection. Any other exception while serving a member ends
the agent, because a replica may be left half changed and a restart recovers it.
"""


Gate = Callable[[Channel, str], None]
"""Is given each member's connection and its purpose before the handler is, and may raise `VolrepError`."""


def raw(value: object) -> msgspec.Raw:
    return msgspec.Raw(msgspec.msgpack.encode(value))


@functools.cache
def _decoder(kind: Any) -> "msgspec.msgpack.Decoder[Any]":
    """Making one for a union of structs costs several times as much as decoding a small frame."""
    return msgspec.msgpack.Decoder(kind)


def decode(frame: memoryview | msgspec.Raw | bytes, kind: type[T]) -> T:
    try:
        return cast(T, _decoder(cast(Hashable, kind)).decode(frame))
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Closed(f"it sent a malformed message ({error})") from None


def accept(channel: Channel, body: object) -> None:
    channel.send(msgspec.msgpack.encode(Reply(raw(body))))


def not_offered(purpose: str) -> str:
    """Part of the protocol: it is how a node learns that its peer is too old for a purpose."""
    return f"it does not offer {purpose!r} to this node"


def dial(
    context: ssl.SSLContext, address: Address, peer: str, purpose: str, body: object, kind: type[T],
    seconds: float = 30, caller: Caller | None = None,
) -> tuple[Channel, T]:  # fmt: skip
    """Raises `Closed`, or the `VolrepError` with which the peer refused."""
    if address.is_wildcard():
        raise Closed("its address is not known")
    try:
        with socket.create_connection(address, CONNECT_SECONDS) as plain, contextlib.ExitStack() as on_failure:
            _tune(plain)
            connection = on_failure.enter_context(context.wrap_socket(plain))
            if _peer_of(connection) != peer:
                raise Closed(f"another node answers at {address}")
            channel = Channel(connection, peer)
            on_failure.pop_all()
    except (OSError, UnicodeError) as error:  # the latter from a host that the resolver cannot encode
        raise Closed(explain(error)) from None
    return channel, greet(channel, Hello(PROTOCOL, purpose, raw(body), caller), kind, seconds)


def greet(channel: Channel, hello: Hello, kind: type[T], seconds: float) -> T:
    channel.caller = hello.caller
    try:
        channel.send(msgspec.msgpack.encode(hello))
        return decode(channel.receive(seconds), Reply).value(kind)
    except BaseException:
        channel.close()
        raise


def listen(address: Address, option: str) -> socket.socket:
    try:
        if not address.host:
            family = socket.AF_INET6 if socket.has_dualstack_ipv6() else socket.AF_INET
            return socket.create_server(address, family=family, backlog=128, dualstack_ipv6=family == socket.AF_INET6)
        family, _, _, _, resolved = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        return socket.create_server(resolved[:2] if family == socket.AF_INET else resolved, family=family, backlog=128)
    except OSError as error:
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else describe(error).split(" (while")[0]
        raise VolrepError(f"Cannot listen on {address}: {cause}. Choose another address with {option}.") from None


class Endpoint:
    def __init__(self, identity: Identity, listener: socket.socket) -> None:
        self._identity, self._listener = identity, listener
        self._handlers: dict[str, Handler] = {}
        self._gate: Gate | None = None
        self._lock = threading.Lock()
        self._trusted: dict[str, frozenset[str] | None] = {}
        self._context = identity.server_context([])
        self._channels: set[Channel] = set()
        self._unauthenticated: dict[socket.socket, None] = {}

    def start(self, handlers: Mapping[str, Handler], gate: Gate | None = None) -> None:
        self._handlers, self._gate = dict(handlers), gate
        threading.Thread(target=self._accept, name="listener", daemon=True).start()

    def trust(self, members: Iterable[bytes], guests: Iterable[bytes], guest_purposes: frozenset[str]) -> None:
        """Takes certificates, and leaves out invalid ones. Closes the connections of peers that are not listed."""
        listed: dict[bytes, frozenset[str] | None] = {**dict.fromkeys(guests, guest_purposes), **dict.fromkeys(members)}
        allowed = {certificate: purposes for certificate, purposes in listed.items() if public_key_in(certificate)}
        with self._lock:
            trusted = {id_of(certificate): purposes for certificate, purposes in allowed.items()}
            if trusted != self._trusted:
                self._trusted, self._context = trusted, self._identity.server_context(allowed)
            for channel in [channel for channel in self._channels if channel.peer not in trusted]:
                channel.close("it is no longer a member", flush=True)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        while True:
            try:
                plain, _ = self._listener.accept()
            except OSError as error:
                if error.errno == errno.EINVAL:
                    return
                threading.Event().wait(0.1)  # out of descriptors, or the client has gone already
                continue
            with self._lock:
                if len(self._unauthenticated) >= MAX_UNAUTHENTICATED:
                    # The oldest gives way, so that idle strangers cannot keep members out.
                    oldest = next(iter(self._unauthenticated))
                    del self._unauthenticated[oldest]
                    with contextlib.suppress(OSError):
                        oldest.shutdown(socket.SHUT_RDWR)
                self._unauthenticated[plain] = None
            try:
                threading.Thread(target=self._serve, args=(plain,), name="incoming", daemon=True).start()
            except RuntimeError:  # out of threads
                self._release(plain)

    def _serve(self, plain: socket.socket) -> None:
        if not (channel := self._authenticate(plain)):
            return
        is_member = self._is_member(channel.peer)
        try:
            hello = decode(channel.receive(CONNECT_SECONDS), Hello)
            if hello.protocol > PROTOCOL:
                raise VolrepError(f"it speaks protocol {PROTOCOL}, not {hello.protocol}. Upgrade volrep there.")
            purposes = self._trusted.get(channel.peer, frozenset())
            if hello.purpose not in self._handlers or (purposes is not None and hello.purpose not in purposes):
                raise VolrepError(not_offered(hello.purpose))
            channel.caller = hello.caller
            if self._gate and is_member:
                self._gate(channel, hello.purpose)
            self._handlers[hello.purpose](channel, hello.body)
        except VolrepError as error:
            _refuse(channel, error)
        except Closed as reason:
            _log.debug("a connection from %s ended: %s", channel.peer, reason)
        except (OSError, Damaged) as error:
            _log.error("a connection from %s failed: %s", channel.peer, _sendable(describe(error)))
            _refuse(channel, VolrepError(f"it could not serve the request ({describe(error)}). See its log."))
        except Exception:
            if is_member:
                raise
            _log.exception("a guest's request failed")
            _refuse(channel, VolrepError("The inviting node failed unexpectedly. See its log."))
        finally:
            channel.close(flush=True)
            with self._lock:
                self._channels.discard(channel)

    def _authenticate(self, plain: socket.socket) -> Channel | None:
        try:
            _tune(plain)
            with plain.dup() as copy, contextlib.ExitStack() as on_failure:
                copy.settimeout(CONNECT_SECONDS)
                connection = on_failure.enter_context(self._context.wrap_socket(copy, server_side=True))
                peer, host = _peer_of(connection), plain.getpeername()[0]
                channel = Channel(connection, peer, MAX_FRAME_BYTES if self._is_member(peer) else _GUEST_FRAME_BYTES)
                channel.remote_host = host.removeprefix("::ffff:")
                on_failure.pop_all()
        except (OSError, RuntimeError):  # the latter when out of threads
            with contextlib.suppress(OSError):
                # Closing on unread data would reset the connection, and lose the alert that says why.
                plain.settimeout(0.2)
                plain.shutdown(socket.SHUT_WR)
                for _ in range(4):
                    plain.recv(4096)
            return None
        finally:
            self._release(plain)
        with self._lock:
            self._channels.add(channel)
        return channel

    def _is_member(self, peer: str) -> bool:
        return self._trusted.get(peer, frozenset()) is None

    def _release(self, plain: socket.socket) -> None:
        with self._lock:
            self._unauthenticated.pop(plain, None)
        plain.close()


def _peer_of(connection: ssl.SSLSocket) -> str:
    """Raises `OSError` if the peer has reset the connection since the handshake."""
    return id_of(connection.getpeercert(binary_form=True) or b"")


def _refuse(channel: Channel, error: VolrepError) -> None:
    holder = error.holder if isinstance(error, PlaceTaken) else None
    channel.send(msgspec.msgpack.encode(Reply(error=_sendable(str(error)), code=error.exit_code, holder=holder)))


def _sendable(message: str) -> str:
    """An error may quote the peer at any length, or hold a path that is not UTF-8."""
    return message[:_MAX_ERROR_LENGTH].encode(errors="replace").decode()


def _tune(connection: socket.socket) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
