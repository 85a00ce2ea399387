"""Serves devices over NBD on a Unix socket: accepts and negotiates here, transmits in C."""

import contextlib
import logging
import os
import select
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from volrep.kernel_shim.native import check, ffi, lib
from volrep.kernel_shim.nbd_handshake import Agreement, Export, Handshake, HandshakeFailed

MAX_CLIENTS = 32
_HANDSHAKE_SECONDS, _HANDSHAKE_GRACE_SECONDS = 10, 0.5
_SEND_BUFFER_BYTES = 4 << 20
_log = logging.getLogger("volrep.nbd")

Opener = Callable[[str], tuple[Any, Callable[[], None]]]
"""Gives the `struct vr_device *` for an export, and what to call when the client has gone."""


@dataclass
class _Client:
    connection: socket.socket
    agreement: Agreement
    connected_ns: int
    handle: Any
    release: Callable[[], None]


def listen(path: str) -> socket.socket:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(path)
        os.chmod(path, 0o600)
        listener.listen(MAX_CLIENTS)
    except BaseException:
        listener.close()
        raise
    return listener


class NbdFrontend:
    """Owns the listener and the paused clients, also if it fails to start. An error costs one client at most."""

    def __init__(
        self,
        listener: socket.socket,
        exports: Callable[[], Mapping[str, Export]],
        opener: Opener,
        paused: Sequence[Mapping[str, Any]] = (),
        second_listener: socket.socket | None = None,
    ) -> None:
        self.listener, self.second_listener = listener, second_listener
        self._exports, self._opener = exports, opener
        self._lock = threading.Lock()
        self._clients: list[_Client] = []
        self._negotiating: dict[socket.socket, threading.Thread] = {}
        self._stopped, self._is_accepting = False, True
        self._acceptor = threading.Thread(target=self._accept, name="nbd-accept", daemon=True)
        with contextlib.ExitStack() as undo:
            for one in self._listeners():
                undo.enter_context(one)
            connections = [undo.enter_context(socket.socket(fileno=client["fd"])) for client in paused]
            self._wake = os.eventfd(0)
            undo.callback(os.close, self._wake)
            undo.callback(self._drop_all)
            for connection, client in zip(connections, paused, strict=True):
                with self._closed_on_error(connection):
                    self._transmit(connection, Agreement(**client["agreement"]), client.get("connected_ns", 0))
            self._acceptor.start()
            undo.pop_all()

    def listen_also(self, path: str) -> None:
        """Takes clients at a second path too, from now until it closes."""
        if self.second_listener is None:
            self.second_listener = listen(path)
            os.eventfd_write(self._wake, 1)

    def client_pids(self) -> list[int]:
        with self._lock:
            self._reap()
            credentials = [c.connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12) for c in self._clients]
        return sorted({struct.unpack("3i", found)[0] for found in credentials})

    def is_at_rest(self) -> bool:
        with self._lock:
            return sum(lib.vr_nbd_is_at_rest(client.handle) for client in self._clients) == len(self._clients)

    def pause(self) -> list[dict[str, Any]]:
        """Stops between requests. A new frontend can go on with the listener and the clients returned."""
        self._is_accepting = False
        os.eventfd_write(self._wake, 1)
        self._acceptor.join()
        os.close(self._wake)
        # A handshake cannot be handed over, so one that is under way gets a moment to end.
        deadline = time.monotonic() + _HANDSHAKE_GRACE_SECONDS
        with self._lock:
            threads = list(self._negotiating.values())
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))
        with self._lock:
            self._stopped = True
            for connection in self._negotiating:
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)
            clients, self._clients = self._clients, []
        paused = []
        for client in clients:
            if lib.vr_nbd_stop(client.handle):
                fd, agreement = client.connection.detach(), asdict(client.agreement)
                paused.append({"fd": fd, "agreement": agreement, "connected_ns": client.connected_ns})
            _let_go(client)
        return paused

    def close(self) -> None:
        for client in self.pause():
            os.close(client["fd"])
        for listener in self._listeners():
            with contextlib.suppress(OSError):
                os.unlink(listener.getsockname())
            listener.close()

    def _listeners(self) -> list[socket.socket]:
        return [listener for listener in (self.listener, self.second_listener) if listener]

    def _accept(self) -> None:
        poller = select.poll()
        poller.register(self._wake, select.POLLIN)
        failing = False
        while self._is_accepting:
            try:
                for listener in (listeners := self._listeners()):
                    poller.register(listener, select.POLLIN)
                with self._lock:
                    self._reap()
                    timeout_ms = 2000 if self._clients or self._negotiating else None
                ready = dict(poller.poll(timeout_ms))
                if self._wake in ready:
                    os.eventfd_read(self._wake)
                    continue
                for listener in listeners:
                    if listener.fileno() in ready:
                        self._admit(listener.accept()[0])
                        failing = False
            except Exception as error:  # most likely out of descriptors or threads, which passes
                if not failing:
                    _log.warning("cannot take an NBD client: %r", error)
                failing = True
                time.sleep(0.1)

    def _admit(self, connection: socket.socket) -> None:
        with self._lock, contextlib.ExitStack() as undo:
            undo.enter_context(connection)
            self._reap()
            if len(self._clients) + len(self._negotiating) < MAX_CLIENTS:
                thread = threading.Thread(target=self._negotiate, args=(connection,), name="nbd-handshake", daemon=True)
                thread.start()
                self._negotiating[connection] = thread
                undo.pop_all()

    def _negotiate(self, connection: socket.socket) -> None:
        """The time limit is for the whole handshake, or a trickling client would keep its place for hours."""
        deadline = time.monotonic() + _HANDSHAKE_SECONDS

        def timed() -> socket.socket:
            if (left_seconds := deadline - time.monotonic()) <= 0:
                raise HandshakeFailed("the client took too long")
            connection.settimeout(left_seconds)
            return connection

        with self._closed_on_error(connection):
            with self._lock:
                self._require_running()
                exports = self._exports()
            handshake = Handshake(exports, lambda length: timed().recv(length), lambda data: timed().sendall(data))
            self._transmit(connection, handshake.run(), time.monotonic_ns())

    @contextlib.contextmanager
    def _closed_on_error(self, connection: socket.socket) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not isinstance(error, HandshakeFailed | ConnectionError | TimeoutError):
                _log.warning("an NBD client was turned away: %r", error, exc_info=not isinstance(error, OSError))
            with self._lock:
                self._negotiating.pop(connection, None)
                connection.close()

    def _transmit(self, connection: socket.socket, agreement: Agreement, connected_ns: int) -> None:
        connection.setblocking(True)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        handle = ffi.new("struct vr_nbd **")
        with self._lock:
            self._require_running()
            device, release = self._opener(agreement.export)
            try:
                options = agreement.structured, agreement.allocation, connected_ns
                check(lib.vr_nbd_start_since(handle, connection.fileno(), device, *options))
            except BaseException:
                release()
                raise
            self._clients.append(_Client(connection, agreement, connected_ns, handle[0], release))
            self._negotiating.pop(connection, None)

    def _require_running(self) -> None:
        """The caller holds the lock. Once the frontend has stopped, its devices may have been freed."""
        if self._stopped:
            raise HandshakeFailed("the frontend has closed")

    def _reap(self) -> None:
        for client in [client for client in self._clients if lib.vr_nbd_ended(client.handle)]:
            self._drop(client)

    def _drop_all(self) -> None:
        for client in list(self._clients):
            self._drop(client)

    def _drop(self, client: _Client) -> None:
        self._clients.remove(client)
        lib.vr_nbd_stop(client.handle)
        _let_go(client)


def _let_go(client: _Client) -> None:
    """Its thread has stopped. An error here must not keep the threads of other clients running."""
    client.connection.close()
    try:
        client.release()
    except Exception as error:
        _log.warning("an NBD client's device could not be released: %r", error, exc_info=not isinstance(error, OSError))
