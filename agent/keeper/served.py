"""A volume in the keeper: its write path, and the frontends to it."""

import contextlib
import errno
import logging
import os
import socket
import threading
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from volrep.agent.base.errors import describe
from volrep.kernel_shim.capture import Capture, CaptureFiles, create_memory, open_intent
from volrep.kernel_shim.fuse_frontend import FuseFrontend
from volrep.kernel_shim.images import reopen_direct
from volrep.kernel_shim.nbd_frontend import NbdFrontend, listen
from volrep.kernel_shim.nbd_handshake import Export
from volrep.kernel_shim.notes import open_note

_log = logging.getLogger("volrep.keeper")


class Served:
    """One thread at a time may use it, and beside that any may call `users`."""

    def __init__(self, capture: Capture, note: str) -> None:
        self.capture, self._note = capture, note
        self._fuse: list[FuseFrontend] = []
        self._nbd: NbdFrontend | None = None
        self._exports: list[str] = []
        self._threads = 1
        self._counting = threading.Lock()  # keeps the frontends from being freed under `users`

    @classmethod
    def open(
        cls, images: list[int], sizes: list[int], intent: str, note: str, direct: bool, memory: dict[str, int]
    ) -> "Served":
        """The descriptors in `images` stay the caller's."""
        files = CaptureFiles(-1, -1, -1, [], [])
        try:
            for fd in images:
                files.images.append(os.dup(fd))
                files.direct_images.append(reopen_direct(fd) if direct else -1)
            files.memory = create_memory(len(images), **memory)
            files.intent = open_intent(intent)
            files.note = open_note(note)
            return cls(Capture(files, sizes), note)
        except BaseException:
            _close_all(files.all())
            raise

    @property
    def name(self) -> str | None:
        """The keeper learns it only when the volume is offered."""
        return next(iter(self._exports), None)

    def is_offered(self) -> bool:
        return self._nbd is not None

    def offer(self, files: list[str], label: str, threads: int, nbd: str, exports: list[str]) -> None:
        if self.is_offered():
            raise OSError(errno.EEXIST, "the volume's frontends are open already")
        if len(exports) != len(self.capture.sizes()) or len(files) not in (0, len(exports)):
            raise OSError(errno.EINVAL, "each disk needs one export, and one file if any has")
        self._exports, self._threads = exports, threads
        try:
            for disk, path in enumerate(files):
                self._fuse.append(FuseFrontend.mount(path, label, self.capture.device(disk), threads))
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
        frontends: list[FuseFrontend | NbdFrontend] = [*self._fuse, *([self._nbd] if self._nbd else [])]
        with self._counting:
            self._fuse, self._nbd = [], None
        with contextlib.ExitStack() as closing:
            for frontend in reversed(frontends):
                closing.callback(_close_frontend, frontend)

    def close(self, settled: bool = False) -> None:
        """Deletes the last-write note only if the agent has `settled` the volume. Otherwise recovery needs it."""
        self.capture.abort_waits()
        self.withdraw()
        self.capture.close()
        _close_all(self.capture.files.all())
        if settled:
            with contextlib.suppress(OSError):
                os.unlink(self._note)

    def pause(self) -> dict[str, Any]:
        """Stops between requests, and leaves every descriptor open for the next program in this process."""
        with self._counting:
            fuse = [{"path": one.path, "fd": one.fd, "open_files": one.pause()} for one in self._fuse]
            clients = self._nbd.pause() if self._nbd else []
        listener = self._nbd.listener.detach() if self._nbd else None
        kept = [
            *(frontend.fd for frontend in self._fuse),
            *(client["fd"] for client in clients),
            *filter(None, [listener]),
        ]
        for fd in (*kept, *self.capture.files.all()):
            os.set_inheritable(fd, True)
        return {
            "files": asdict(self.capture.files), "sizes": self.capture.sizes(), "note": self._note, "fuse": fuse,
            "threads": self._threads, "listener": listener, "clients": clients, "exports": self._exports,
        }  # fmt: skip

    @classmethod
    def resume(cls, paused: dict[str, Any]) -> "Served":
        """If it fails, it closes the descriptors, so that the volume's users get errors rather than wait."""
        files, served = CaptureFiles(**paused["files"]), None
        nbd_fds = [] if paused["listener"] is None else [paused["listener"], *(c["fd"] for c in paused["clients"])]
        unowned = {*files.all(), *(frontend["fd"] for frontend in paused["fuse"]), *nbd_fds}
        try:
            served = cls(Capture(files, paused["sizes"]), paused["note"])
            unowned -= set(files.all())
            served._exports, served._threads = paused["exports"], paused["threads"]
            for disk, frontend in enumerate(paused["fuse"]):
                device = served.capture.device(disk)
                served._fuse.append(
                    FuseFrontend(frontend["path"], frontend["fd"], device, served._threads, frontend["open_files"])
                )
                unowned.remove(frontend["fd"])
            if nbd_fds:
                listener = socket.socket(fileno=paused["listener"])
                unowned.clear()
                served._open_nbd(listener, paused["clients"])
        except BaseException:
            _close_all(unowned)
            if served:
                served.close()
            raise
        return served

    def _open_nbd(self, listener: socket.socket, clients: Any = ()) -> None:
        def exports() -> dict[str, Export]:
            return dict(zip(self._exports, map(Export, self.capture.sizes()), strict=True))

        def opener(name: str) -> tuple[Any, Any]:
            return self.capture.device(self._exports.index(name)), lambda: None

        self._nbd = NbdFrontend(listener, exports, opener, clients)


def _close_frontend(frontend: FuseFrontend | NbdFrontend) -> None:
    """A frontend stops its threads first, so after an `OSError` it no longer serves, though its mount may remain."""
    try:
        frontend.close()
    except OSError as error:
        _log.warning("a frontend has stopped, but could not be cleared away: %s", describe(error))


def _close_all(fds: Iterable[int]) -> None:
    for fd in fds:
        with contextlib.suppress(OSError):  # the descriptor is closed even so
            os.close(fd)
