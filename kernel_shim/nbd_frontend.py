"""Serves devices over NBD on a Unix socket: accepts and negotiates here, transmits in C."""

import contextlib
import os
import select
import socket
import struct
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from volrep.kernel_shim.native import check, ffi, lib
from volrep.kernel_shim.nbd_handshake import Agreement, Export, Handshake, HandshakeFailed

MAX_CLIENTS = 32
_HANDSHAKE_SECONDS, _HANDSHAKE_GRACE_SECONDS = 10, 0.5
_SEND_BUFFER_BYTES = 4 << 20

Opener = Callable[[str], tuple[Any, Callable[[], None]]]
"""Gives the `struct vr_device *` for an export, and what to call when the client has gone."""


@dataclass
class _Client:
    connection: socket.socket
    agreement: Agreement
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
    except OSError:
        listener.close()
        raise
    return listener


class NbdFrontend:
    def __init__(
        self,
        listener: socket.socket,
        exports: Callable[[], Mapping[str, Export]],
        opener: Opener,
        paused: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        self.listener = listener
        self._exports, self._opener = exports, opener
        self._lock = threading.Lock()
        self._clients: list[_Client] = []
        self._negotiating: list[threading.Thread] = []
        self._stopped = False
        self._wake = os.eventfd(0)
        for client in paused:
            self._transmit(socket.socket(fileno=client["fd"]), Agreement(**client["agreement"]))
        self._acceptor = threading.Thread(target=self._accept, name="nbd-accept", daemon=True)
        self._acceptor.start()

    def client_pids(self) -> list[int]:
        with self._lock:
            self._reap()
            credentials = [c.connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12) for c in self._clients]
        return sorted({struct.unpack("3i", found)[0] for found in credentials})

    def pause(self) -> list[dict[str, Any]]:
        """Stops between requests. A new frontend can go on with the listener and the clients returned."""
        os.eventfd_write(self._wake, 1)
        self._acceptor.join()
        os.close(self._wake)
        # A handshake cannot be handed over, so one that is under way gets a moment to end.
        deadline = time.monotonic() + _HANDSHAKE_GRACE_SECONDS
        for thread in self._negotiating:
            thread.join(max(0, deadline - time.monotonic()))
        with self._lock:
            self._stopped = True
        paused = []
        for client in self._clients:
            if lib.vr_nbd_stop(client.handle):
                paused.append({"fd": client.connection.detach(), "agreement": asdict(client.agreement)})
            client.connection.close()
            client.release()
        self._clients = []
        return paused

    def close(self) -> None:
        for client in self.pause():
            os.close(client["fd"])
        with contextlib.suppress(OSError):
            os.unlink(self.listener.getsockname())
        self.listener.close()

    def _accept(self) -> None:
        poller = select.poll()
        for fd in (self.listener.fileno(), self._wake):
            poller.register(fd, select.POLLIN)
        while True:
            ready = dict(poller.poll(2000 if self._clients or self._negotiating else None))
            if self._wake in ready:
                return
            self._negotiating = [thread for thread in self._negotiating if thread.is_alive()]
            with self._lock:
                self._reap()
            try:
                if ready:
                    self._admit(self.listener.accept()[0])
            except (OSError, RuntimeError):  # out of descriptors or threads
                time.sleep(0.1)

    def _admit(self, connection: socket.socket) -> None:
        if len(self._clients) + len(self._negotiating) < MAX_CLIENTS:
            thread = threading.Thread(target=self._negotiate, args=(connection,), name="nbd-handshake", daemon=True)
            thread.start()
            self._negotiating.append(thread)
        else:
            connection.close()

    def _negotiate(self, connection: socket.socket) -> None:
        try:
            connection.settimeout(_HANDSHAKE_SECONDS)
            self._transmit(connection, Handshake(self._exports(), connection.recv, connection.sendall).run())
        except (OSError, HandshakeFailed):
            connection.close()

    def _transmit(self, connection: socket.socket, agreement: Agreement) -> None:
        connection.setblocking(True)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        handle = ffi.new("struct vr_nbd **")
        with self._lock:
            if self._stopped:
                raise HandshakeFailed("the door has closed")
            device, release = self._opener(agreement.export)
            result = lib.vr_nbd_start(handle, connection.fileno(), device, agreement.structured, agreement.allocation)
            if result < 0:
                release()
            check(result)
            self._clients.append(_Client(connection, agreement, handle[0], release))

    def _reap(self) -> None:
        for client in [client for client in self._clients if lib.vr_nbd_ended(client.handle)]:
            self._clients.remove(client)
            lib.vr_nbd_stop(client.handle)
            client.connection.close()
            client.release()
