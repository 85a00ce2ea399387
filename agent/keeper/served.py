"""A primary's volume in the keeper: its write path, its direct frontends, and the servers of its heads."""

import contextlib
import os
import socket
from dataclasses import asdict
from typing import Any

from volrep.agent.keeper.frontends import OpenFrontends, close_all, descriptors_in
from volrep.kernel_shim.capture import Capture, CaptureFiles, create_memory, open_intent
from volrep.kernel_shim.head_table import HeadServer, HeadTable
from volrep.kernel_shim.images import reopen_direct
from volrep.kernel_shim.notes import open_note


class Served:
    """One thread at a time may use it, and beside that any may ask its frontends for their `users`."""

    def __init__(self, capture: Capture, note: str, heads_memory: int = -1) -> None:
        self.capture, self.frontends, self._note = capture, OpenFrontends(capture), note
        self._heads_memory = heads_memory
        self._servers: dict[int, HeadServer] = {}

    @classmethod
    def open(
        cls, fds: list[int], sizes: list[int], intent: str, note: str, direct: bool, memory: dict[str, int]
    ) -> "Served":
        """`fds` are an image for each size, and may end with zeroed memory for the ring. They stay the caller's."""
        images, spare = fds[: len(sizes)], fds[len(sizes)] if len(fds) > len(sizes) else None
        files = CaptureFiles(-1, -1, -1, [], [])
        try:
            for fd in images:
                files.images.append(os.dup(fd))
                files.direct_images.append(reopen_direct(fd) if direct else -1)
            files.memory = create_memory(len(images), spare=spare, **memory)
            files.intent = open_intent(intent)
            files.note = open_note(note)
            return cls(Capture(files, sizes), note)
        except BaseException:
            close_all(files.all())
            raise

    def heads_memory(self) -> int:
        """The memory of the `HeadTable`, which is made when it is first wanted."""
        if self._heads_memory < 0:
            self._heads_memory = os.memfd_create("volrep-heads")
        return self._heads_memory

    def serve_head(self, connection: socket.socket, seat: int) -> None:
        self.drop_head(seat)
        self._servers[seat] = HeadServer(connection, self.capture, HeadTable(self.heads_memory()), seat)

    def server_at(self, seat: int) -> HeadServer | None:
        return self._servers.get(seat)

    def drop_head(self, seat: int) -> None:
        if server := self._servers.pop(seat, None):
            server.stop()

    def close(self, settled: bool = False) -> None:
        """Deletes the last-write note only if the agent has `settled` the volume. Otherwise recovery needs it."""
        self.capture.abort_waits()
        self._drop_heads()
        self.frontends.withdraw()
        self.capture.close()
        close_all(self._descriptors())
        if settled:
            with contextlib.suppress(OSError):
                os.unlink(self._note)

    def pause(self) -> dict[str, Any]:
        """Stops between requests, and leaves every descriptor open for the next program in this process.

        Heads on other nodes dial again, and the table that they are known by goes along.
        """
        self._drop_heads()
        paused = self.frontends.pause()
        for fd in (*descriptors_in(paused), *self._descriptors()):
            os.set_inheritable(fd, True)
        files, sizes = asdict(self.capture.files), self.capture.sizes()
        return {"files": files, "sizes": sizes, "note": self._note, "heads": self._heads_memory, **paused}

    @classmethod
    def resume(cls, paused: dict[str, Any]) -> "Served":
        """If it fails, it closes the descriptors, so that the volume's users get errors rather than wait."""
        files, heads_memory = CaptureFiles(**paused["files"]), paused.get("heads", -1)
        try:
            served = cls(Capture(files, paused["sizes"]), paused["note"], heads_memory)
        except BaseException:
            close_all([*files.all(), heads_memory, *descriptors_in(paused)])
            raise
        try:
            served.frontends.resume(paused)
        except BaseException:
            served.close()
            raise
        return served

    def _drop_heads(self) -> None:
        for seat in list(self._servers):
            self.drop_head(seat)

    def _descriptors(self) -> list[int]:
        return [fd for fd in (*self.capture.files.all(), self._heads_memory) if fd >= 0]
