"""The keeper's end of a volume: the C write path over open images, an intent map and shared memory."""

import contextlib
import errno
import fcntl
import os
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from volrep.kernel_shim.detours import Detours
from volrep.kernel_shim.native import check, ffi, lib

_GET_FLAGS, _SET_FLAGS = (way << 30 | struct.calcsize("l") << 16 | code for way, code in ((2, 0x6601), (1, 0x6602)))
_NO_COPY_ON_WRITE = 0x00800000
_SECTOR_BYTES, _SECTOR_BITS = 512, slice(32, 272)


@dataclass
class CaptureFiles:
    """Descriptors, which stay open across an exec of the keeper. -1 is none."""

    memory: int
    intent: int
    note: int
    images: list[int]
    direct_images: list[int]

    def all(self) -> list[int]:
        return [fd for fd in (self.memory, self.intent, self.note, *self.images, *self.direct_images) if fd >= 0]


def create_memory(
    disk_count: int, ring_bytes: int, stream: int, start: int, earliest_ns: int, spare: int | None = None
) -> int:
    """Shared memory for a new stream, whose positions begin at `start` and times no sooner than `earliest_ns`.

    `spare` is a memfd of any size that holds only zeros, to be used instead of a new one. It stays the caller's.
    """
    fd = os.memfd_create("volrep-ring") if spare is None else os.dup(spare)
    offset_ns = max(time.time_ns(), earliest_ns) - time.clock_gettime_ns(time.CLOCK_BOOTTIME)
    try:
        check(lib.vr_shared_create(fd, disk_count, ring_bytes, stream, start, offset_ns))
    except BaseException:
        os.close(fd)
        raise
    return fd


def open_intent(path: str) -> int:
    with contextlib.suppress(OSError):
        _overwrite_in_place(path)
    flags = os.O_RDWR | os.O_CREAT | os.O_DSYNC
    try:
        return os.open(path, flags | os.O_DIRECT, 0o600)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return os.open(path, flags, 0o600)


def _overwrite_in_place(path: str) -> None:
    """Has btrfs overwrite the map in place, so that a full disk does not make it void. Raises `OSError` elsewhere.

    Only an empty file can be given that attribute, so an older map is replaced by a copy. That waits for a start with
    no bit set, because after a kill a copy would look like a state directory that was restored.
    """
    with open(os.open(path, os.O_RDONLY | os.O_CREAT, 0o600), "rb") as old:
        if _flags_of(old.fileno()) & _NO_COPY_ON_WRITE:
            return
        content = old.read()
    if any(any(content[at : at + _SECTOR_BYTES][_SECTOR_BITS]) for at in range(0, len(content), _SECTOR_BYTES)):
        return
    draft = path + ".new"
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as new:
            fcntl.ioctl(new, _SET_FLAGS, struct.pack("I", _flags_of(new.fileno()) | _NO_COPY_ON_WRITE))
            if not _flags_of(new.fileno()) & _NO_COPY_ON_WRITE:
                return
            new.write(content)
            new.flush()
            os.fsync(new.fileno())
        os.replace(draft, path)  # the agent syncs the folder before any write
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(draft)


def _flags_of(fd: int) -> int:
    return int(struct.unpack("I", fcntl.ioctl(fd, _GET_FLAGS, bytes(4)))[0])


class Capture:
    def __init__(self, files: CaptureFiles, sizes: list[int]) -> None:
        images = ffi.new("struct vr_image[]", list(zip(files.images, files.direct_images, sizes, strict=True)))
        handle = ffi.new("struct vr_volume **")
        check(lib.vr_volume_open(handle, files.memory, files.intent, files.note, images))
        self._volume = handle[0]
        self.files = files
        self._detours, self._diverted = Detours(self._volume, len(sizes)), list[Detours]()

    @property
    def handle(self) -> Any:
        return self._volume

    def device(self, disk: int) -> Any:
        return self._detours.device(disk)

    def sizes(self) -> list[int]:
        return [lib.vr_volume_device(self._volume, disk).size_bytes for disk in range(len(self.files.images))]

    def position(self) -> int:
        """The head of the stream, once no write is under way."""
        return int(lib.vr_volume_position(self._volume))

    def stream(self) -> int:
        return int.from_bytes(os.pread(self.files.memory, 8, ffi.offsetof("struct vr_shared", "stream")), "little")

    def sweep(self, clear: bool) -> int:
        position = ffi.new("uint64_t *")
        check(lib.vr_volume_sweep(self._volume, clear, position))
        return int(position[0])

    def report_gap(self, everywhere: bool) -> None:
        """Puts into the stream that any region whose intent bit is set may have changed without a record."""
        lib.vr_volume_report_gap(self._volume, everywhere)

    def grow(self, disk: int, size_bytes: int) -> None:
        check(lib.vr_volume_grow(self._volume, disk, size_bytes))
        self._detours.grow(self.sizes())

    def sound_head(self) -> int:
        """Where the last change that went well ends, once no write is under way."""
        self.position()
        return int(lib.vr_volume_shared(self._volume).sound_head)

    def divert(self, devices: Sequence[Any]) -> Detours:
        """Sends the suspended requests to these devices, and all later ones of the same frontends.

        Returns the devices of those frontends. Frontends that open later get others.
        """
        detours, fresh = self._detours, Detours(self._volume, len(devices))
        if not lib.vr_end_suspension(lib.vr_volume_shared(self._volume), lib.VR_SUSPENSION_DIVERTED):
            raise OSError(errno.ETIMEDOUT, "the requests that waited for another primary have failed already")
        detours.divert(devices)
        self._detours, self._diverted = fresh, [*self._diverted, detours]
        return detours

    def may_wait(self) -> bool:
        """Whether a request can be held back for a lease, for the backups or for another primary."""
        fields = ("sync_flushes", "lease_until_ns", "suspension_limit_ns", "suspension")
        offsets = [ffi.offsetof("struct vr_shared", field) for field in fields]
        return any(any(os.pread(self.files.memory, 8, offset)) for offset in offsets)

    def has_suspension(self) -> bool:
        return any(os.pread(self.files.memory, 8, ffi.offsetof("struct vr_shared", "suspension")))

    def abort_waits(self) -> None:
        lib.vr_volume_abort_waits(self._volume)

    def close(self) -> None:
        """Every frontend has stopped or been diverted. The descriptors stay open."""
        for detours in self._diverted:
            detours.await_idle()
        volume, self._volume = self._volume, None  # later use raises instead of touching freed memory
        lib.vr_volume_close(volume)
