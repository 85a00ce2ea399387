"""A volume's frontends in the keeper. They can pause between requests, and go on with other devices."""

import contextlib
import errno
import logging
import os
import socket
import threading
from collections.abc import Iterable
from typing import Any, Protocol

from volrep.agent.base.errors import describe
from volrep.kernel_shim.fuse_frontend import FuseFrontend
from volrep.kernel_shim.nbd_frontend import NbdFrontend, listen
from volrep.kernel_shim.nbd_handshake import Export

_log = logging.getLogger("volrep.keeper")


class Devices(Protocol):
    def device(self, disk: int) -> Any: ...

    def sizes(self) -> list[int]: ...


class OpenFrontends:
    """One thread at a time may use it, and beside that any may call `users`."""

    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self._fuse: list[FuseFrontend] = []
        self._nbd: NbdFrontend | None = None
        self._exports: list[str] = []
        self._threads = 1
        self._counting = threading.Lock()  # keeps the frontends from being freed under `users`

    @property
    def name(self) -> str | None:
        """The keeper learns it only when the volume is offered."""
        return next(iter(self._exports), None)

    @property
    def files(self) -> list[str] | None:
        """None unless they are offered."""
        return [frontend.path for frontend in self._fuse] if self._nbd else None

    def offer(self, files: list[str], label: str, threads: int, nbd: str, exports: list[str]) -> None:
        if self._nbd:
            raise OSError(errno.EEXIST, "the volume's frontends are open already")
        if len(exports) != len(self._devices.sizes()) or len(files) not in (0, len(exports)):
            raise OSError(errno.EINVAL, "each disk needs one export, and one file if any has")
        self._exports, self._threads = exports, threads
        try:
            for disk, path in enumerate(files):
                self._fuse.append(FuseFrontend.mount(path, label, self._devices.device(disk), threads))
            self._open_nbd(listen(nbd))
        except BaseException:
            self.withdraw()
            raise

    def users(self) -> dict[str, list[int]]:
        with self._counting:
            return {
                "open_files": [frontend.open_files() for frontend in self._fuse],
                "nbd_pids": self._nbd.client_pids() if self._nbd else [],
            }

    def withdraw(self) -> None:
        with contextlib.ExitStack() as closing:
            for frontend in reversed(self._let_go()):
                closing.callback(_close_frontend, frontend)

    def pause(self) -> dict[str, Any]:
        """Stops between requests. The result holds the descriptors, which `descriptors_in` lists."""
        with self._counting:
            fuse = [{"path": one.path, "fd": one.fd, "open_files": one.pause()} for one in self._fuse]
            clients = self._nbd.pause() if self._nbd else []
            listener = self._nbd.listener.detach() if self._nbd else None
            self._fuse, self._nbd = [], None
        return {"fuse": fuse, "threads": self._threads, "listener": listener, "clients": clients,
                "exports": self._exports}  # fmt: skip

    def resume(self, paused: dict[str, Any]) -> None:
        """If it fails, it closes the descriptors that it has not taken, so their users get errors rather than wait."""
        unowned = set(descriptors_in(paused))
        self._exports, self._threads = paused["exports"], paused["threads"]
        try:
            for disk, one in enumerate(paused["fuse"]):
                device = self._devices.device(disk)
                self._fuse.append(FuseFrontend(one["path"], one["fd"], device, self._threads, one["open_files"]))
                unowned.remove(one["fd"])
            if paused["listener"] is not None:
                listener = socket.socket(fileno=paused["listener"])
                unowned.clear()
                self._open_nbd(listener, paused["clients"])
        except BaseException:
            close_all(unowned)
            raise

    def _let_go(self) -> list[FuseFrontend | NbdFrontend]:
        with self._counting:
            frontends: list[FuseFrontend | NbdFrontend] = [*self._fuse, *([self._nbd] if self._nbd else [])]
            self._fuse, self._nbd = [], None
        return frontends

    def _open_nbd(self, listener: socket.socket, clients: Any = ()) -> None:
        def exports() -> dict[str, Export]:
            return dict(zip(self._exports, map(Export, self._devices.sizes()), strict=True))

        def opener(name: str) -> tuple[Any, Any]:
            return self._devices.device(self._exports.index(name)), lambda: None

        self._nbd = NbdFrontend(listener, exports, opener, clients)


def descriptors_in(paused: dict[str, Any]) -> list[int]:
    listeners = [] if paused["listener"] is None else [paused["listener"]]
    return [*(one["fd"] for one in (*paused["fuse"], *paused["clients"])), *listeners]


def close_all(fds: Iterable[int]) -> None:
    for fd in fds:
        with contextlib.suppress(OSError):  # the descriptor is closed even so
            os.close(fd)


def _close_frontend(frontend: FuseFrontend | NbdFrontend) -> None:
    """A frontend stops its threads first, so after an `OSError` it no longer serves, though its mount may remain."""
    try:
        frontend.close()
    except OSError as error:
        _log.warning("a frontend has stopped, but could not be cleared away: %s", describe(error))
