"""A volume in the keeper: its write path, and the frontends to it."""

import contextlib
import os
import socket
from dataclasses import asdict
from typing import Any

from volrep.kernel_shim.capture import Capture, CaptureFiles, create_memory, open_intent, open_note
from volrep.kernel_shim.fuse_frontend import FuseFrontend
from volrep.kernel_shim.images import reopen_direct
from volrep.kernel_shim.nbd_frontend import NbdFrontend, listen
from volrep.kernel_shim.nbd_handshake import Export


class Served:
    def __init__(self, capture: Capture, note: str) -> None:
        self.capture, self._note = capture, note
        self._fuse: list[FuseFrontend] = []
        self._nbd: NbdFrontend | None = None
        self._exports: list[str] = []
        self._threads = 1

    @classmethod
    def open(
        cls, images: list[int], sizes: list[int], intent: str, note: str, direct: bool, memory: dict[str, int]
    ) -> "Served":
        """Takes over the descriptors of `images`, also if it fails."""
        files = CaptureFiles(-1, -1, -1, images, [])
        try:
            files.direct_images.extend(reopen_direct(fd) if direct else -1 for fd in images)
            files.memory = create_memory(len(images), **memory)
            files.intent, files.note = open_intent(intent), open_note(note)
            return cls(Capture(files, sizes), note)
        except OSError:
            for fd in files.all():
                os.close(fd)
            raise

    def is_offered(self) -> bool:
        return self._nbd is not None

    def offer(self, files: list[str], label: str, threads: int, nbd: str, exports: list[str]) -> None:
        self._exports, self._threads = exports, threads
        try:
            for disk, path in enumerate(files):
                self._fuse.append(FuseFrontend.mount(path, label, self.capture.device(disk), threads))
            self._open_nbd(listen(nbd))
        except OSError:
            self.withdraw()
            raise

    def users(self) -> dict[str, list[int]]:
        return {
            "open_files": [frontend.open_files() for frontend in self._fuse],
            "nbd_pids": self._nbd.client_pids() if self._nbd else [],
        }

    def withdraw(self) -> None:
        frontends: list[FuseFrontend | NbdFrontend] = [*self._fuse, *([self._nbd] if self._nbd else [])]
        self._fuse, self._nbd = [], None
        for frontend in frontends:
            with contextlib.suppress(OSError):
                frontend.close()

    def close(self, settled: bool = False) -> None:
        """The note tells what happened after a kill, so only a volume that has `settled` is done with it."""
        self.capture.abort_waits()
        self.withdraw()
        self.capture.close()
        for fd in self.capture.files.all():
            os.close(fd)
        if settled:
            with contextlib.suppress(OSError):
                os.unlink(self._note)

    def pause(self) -> dict[str, Any]:
        """Stops between requests, and leaves every descriptor open for the next program in this process."""
        fuse = [{"path": frontend.path, "fd": frontend.fd, "open_files": frontend.pause()} for frontend in self._fuse]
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
        served = cls(Capture(CaptureFiles(**paused["files"]), paused["sizes"]), paused["note"])
        served._exports, served._threads = paused["exports"], paused["threads"]
        for disk, frontend in enumerate(paused["fuse"]):
            device = served.capture.device(disk)
            served._fuse.append(
                FuseFrontend(frontend["path"], frontend["fd"], device, served._threads, frontend["open_files"])
            )
        if paused["listener"] is not None:
            served._open_nbd(socket.socket(fileno=paused["listener"]), paused["clients"])
        return served

    def _open_nbd(self, listener: socket.socket, clients: Any = ()) -> None:
        def exports() -> dict[str, Export]:
            return dict(zip(self._exports, map(Export, self.capture.sizes()), strict=True))

        def opener(name: str) -> tuple[Any, Any]:
            return self.capture.device(self._exports.index(name)), lambda: None

        self._nbd = NbdFrontend(listener, exports, opener, clients)
