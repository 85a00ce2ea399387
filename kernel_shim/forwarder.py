"""The keeper's end of a head: devices whose requests wait in slots until a primary has answered them."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from volrep.kernel_shim.native import Buffer, check, ffi, lib, pointer, shared_struct


class Progress(NamedTuple):
    """See `struct vr_session`. Times are CLOCK_BOOTTIME, and 0 for never."""

    stream: int
    position: int
    answered_counter: int
    sent_counter: int
    contact_ns: int
    waiting_since_ns: int


class Forwarder:
    """To the link it is a non-blocking socket: requests are received from it, and replies are sent to it.

    Applications have seen `stream` up to `position` already. `copy_memory` is the agent's to fill: see `CleanBlocks`.
    """

    def __init__(self, sizes: Sequence[int], stream: int = 0, position: int = 0) -> None:
        with contextlib.ExitStack() as opened:

            def kept(fd: int) -> int:
                opened.callback(os.close, fd)
                return fd

            self.copy_memory, self._wake = kept(os.memfd_create("volrep-copy")), kept(os.eventfd(0, os.EFD_NONBLOCK))
            self._copy = shared_struct(self.copy_memory, "struct vr_copy")
            self._copy_fds = [kept(os.open(os.devnull, os.O_RDONLY)) for _ in sizes]
            images = [(fd, -1, size_bytes) for fd, size_bytes in zip(self._copy_fds, sizes, strict=True)]
            handle = ffi.new("struct vr_forwarder **")
            check(lib.vr_forwarder_open(handle, self._wake, self._copy, images, len(images), stream, position))
            self._forwarder, self._descriptors = handle[0], opened.pop_all()

    def device(self, disk: int) -> Any:
        if not 0 <= disk < len(self._copy_fds):
            raise IndexError(f"the volume has no disk {disk}")
        return lib.vr_forwarder_device(self._forwarder, disk)

    def sizes(self) -> list[int]:
        return [self.device(disk).size_bytes for disk in range(len(self._copy_fds))]

    def grow(self, sizes: Sequence[int]) -> None:
        for disk, (_, size_bytes) in enumerate(zip(self._copy_fds, sizes, strict=True)):
            lib.vr_forwarder_grow(self._forwarder, disk, size_bytes)

    def read_copy_from(self, images: Sequence[int]) -> None:
        """With no images, lets go of the copy. The descriptors stay the caller's."""
        lib.vr_copy_close(self._copy)
        with open(os.devnull, "rb") as nothing:
            for ours, fd in zip(self._copy_fds, images or [nothing.fileno()] * len(self._copy_fds), strict=True):
                os.dup2(fd, ours, inheritable=False)

    def progress(self) -> Progress:
        session = ffi.new("struct vr_session *")
        lib.vr_forwarder_session(self._forwarder, session)
        return Progress(*(getattr(session, name) for name in Progress._fields))

    def resume(self, progress: Progress) -> None:
        """Goes on with another forwarder's session, whose frontends have stopped. Call it before any request."""
        lib.vr_forwarder_resume(self._forwarder, ffi.new("struct vr_session *", progress._asdict()))

    def relink(self, stream: int) -> None:
        """Begins again with the first request that has no answer, for a primary that writes `stream`."""
        lib.vr_forwarder_relink(self._forwarder, stream)

    def fileno(self) -> int:
        return self._wake

    def recv_into(self, buffer: memoryview, /) -> int:
        with contextlib.suppress(BlockingIOError):
            os.eventfd_read(self._wake)
        count: int = lib.vr_forwarder_pull(self._forwarder, pointer(buffer), len(buffer))
        if count == len(buffer):
            os.eventfd_write(self._wake, 1)
        elif not count:
            raise BlockingIOError
        return count

    def send(self, data: Buffer, /) -> int:
        check(lib.vr_forwarder_push(self._forwarder, pointer(data), len(data)))
        return len(data)

    def fail(self) -> None:
        """Every request that waits, and every later one, gets EIO."""
        lib.vr_forwarder_fail(self._forwarder)

    def close(self) -> None:
        """The frontends and the link have stopped."""
        forwarder, self._forwarder = self._forwarder, None  # later use raises instead of touching freed memory
        lib.vr_forwarder_close(forwarder)
        self._descriptors.close()
