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
from volrep.kernel_shim.guard import Guard, after_unguarded
from volrep.kernel_shim.nbd_frontend import NbdFrontend, listen
from volrep.kernel_shim.nbd_handshake import Export

_log = logging.getLogger("volrep.keeper")


class Devices(Protocol):
    def device(self, disk: int) -> Any: ...

    def sizes(self) -> list[int]: ...


class OpenFrontends:
    """One thread at a time may use it, and beside that any may call `users` and `is_at_rest`."""

    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self._fuse: list[FuseFrontend] = []
        self._guards: list[Guard] = []
        self._group = 0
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
                self._guards.append(Guard(self._devices.device(disk), path, {}))
                self._fuse.append(FuseFrontend.mount(path, label, self._devices.device(disk), threads))
                self._guards[disk].watch(None)
            self._open_nbd(listen(nbd))
        except BaseException:
            self.withdraw()
            raise

    def follow(self, devices: Devices) -> None:
        """The devices that they serve have got another owner."""
        self._devices = devices

    def guard(self, loop_devices: list[str | None]) -> None:
        """Tells the guards which loop device each file has."""
        for guard, loop_device in zip(self._guards, loop_devices, strict=False):
            guard.watch(loop_device)

    def share(self, nbd: str | None, gid: int) -> None:
        """Listens at `nbd` too, and gives the files that have no image file to the group, or with 0 to none."""
        if not self._nbd:
            raise OSError(errno.ENXIO, "the volume's frontends are not open")
        self._set_group(gid)
        if nbd:
            self._nbd.listen_also(nbd)

    def users(self) -> dict[str, list[int]]:
        with self._counting:
            return {
                "open_files": [frontend.open_files() for frontend in self._fuse],
                "nbd_pids": self._nbd.client_pids() if self._nbd else [],
            }

    def is_at_rest(self) -> bool:
        """Whether a process that rests has answered every request that these had taken. Ask until it has."""
        if not self._counting.acquire(blocking=False):
            return False
        try:
            # NBD comes first, as one of its requests can set the file's threads to work again.
            is_at_rest = not self._nbd or self._nbd.is_at_rest()
            return sum(frontend.is_at_rest() for frontend in self._fuse) == len(self._fuse) and is_at_rest
        finally:
            self._counting.release()

    def withdraw(self) -> None:
        if self._group:
            self._set_group(0)
        with contextlib.ExitStack() as closing:
            closing.callback(self._close_guards)
            for frontend in self._let_go():  # NBD closes first, as in `pause`
                closing.callback(_close_frontend, frontend)

    def pause(self) -> dict[str, Any]:
        """Stops between requests. The result holds the descriptors, which `descriptors_in` lists."""
        with self._counting:
            # NBD stops first, as a client's first write has the guard open the loop device, which needs the file.
            clients = self._nbd.pause() if self._nbd else []
            fuse = [{"path": one.path, "fd": one.fd, "open_files": one.pause()} for one in self._fuse]
            second = self._nbd.second_listener.detach() if self._nbd and self._nbd.second_listener else None
            listener = self._nbd.listener.detach() if self._nbd else None
            self._fuse, self._nbd = [], None
        return {"fuse": fuse, "threads": self._threads, "listener": listener, "clients": clients,
                "exports": self._exports, "guards": self._close_guards(), "second_listener": second,
                "group": self._group}  # fmt: skip

    def resume(self, paused: dict[str, Any]) -> None:
        """If it fails, it closes the descriptors that it has not taken, so their users get errors rather than wait."""
        unowned = set(descriptors_in(paused))
        self._exports, self._threads = paused["exports"], paused["threads"]
        try:
            self._set_group(paused.get("group", 0))
            guards = paused.get("guards") or [after_unguarded(one["open_files"]) for one in paused["fuse"]]
            for disk, one in enumerate(paused["fuse"]):
                device = self._devices.device(disk)
                self._guards.append(Guard(device, one["path"], guards[disk]))
                self._fuse.append(FuseFrontend(one["path"], one["fd"], device, self._threads, one["open_files"]))
                unowned.remove(one["fd"])
            if paused["listener"] is not None:
                listener, *second = (socket.socket(fileno=fd) for fd in _listeners_in(paused))
                unowned.clear()
                self._open_nbd(listener, paused["clients"], *second)
        except BaseException:
            close_all(unowned)
            raise

    def _set_group(self, gid: int) -> None:
        for disk in range(len(self._exports)):
            self._devices.device(disk).group = gid
        self._group = gid

    def _close_guards(self) -> list[dict[str, Any]]:
        guards, self._guards = self._guards, []
        return [guard.close() for guard in guards]

    def _let_go(self) -> list[FuseFrontend | NbdFrontend]:
        with self._counting:
            frontends: list[FuseFrontend | NbdFrontend] = [*self._fuse, *([self._nbd] if self._nbd else [])]
            self._fuse, self._nbd = [], None
        return frontends

    def _open_nbd(self, listener: socket.socket, clients: Any = (), second: socket.socket | None = None) -> None:
        def exports() -> dict[str, Export]:
            return dict(zip(self._exports, map(Export, self._devices.sizes()), strict=True))

        def opener(name: str) -> tuple[Any, Any]:
            return self._devices.device(self._exports.index(name)), lambda: None

        self._nbd = NbdFrontend(listener, exports, opener, clients, second)


def descriptors_in(paused: dict[str, Any]) -> list[int]:
    return [*(one["fd"] for one in (*paused["fuse"], *paused["clients"])), *_listeners_in(paused)]


def _listeners_in(paused: dict[str, Any]) -> list[int]:
    return [fd for fd in (paused["listener"], paused.get("second_listener")) if fd is not None]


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
