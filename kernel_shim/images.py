"""Open images, each a regular file or a block device, read and patched a table at a time."""

import ctypes
import errno
import os
import stat
from collections.abc import Sequence

from volrep.kernel_shim.native import check, ffi, lib, pointer, scratch
from volrep.kernel_shim.patches import ROW, Extent, Patch, data_bytes_of, fits
from volrep.kernel_shim.uncached import read_uncached

_SYNC_FILE_RANGE_WRITE = 2
_libc = ctypes.CDLL(None)


def size_of(fd: int) -> int:
    return os.lseek(fd, 0, os.SEEK_END)


def is_device(fd: int) -> bool:
    return stat.S_ISBLK(os.fstat(fd).st_mode)


def is_hollow(fd: int) -> bool:
    """Whether it is a file that is empty, or all one hole."""
    try:
        os.lseek(fd, 0, os.SEEK_DATA)
    except OSError as error:
        return error.errno == errno.ENXIO and not is_device(fd)
    return False


def reopen(fd: int, flags: int) -> int:
    """Opens the same file anew, whatever is now mounted on its path. Unlike a `dup`, it gets its own sync errors.

    It does not share the exclusive claim on a device. See `writer_for`.
    """
    return os.open(f"/proc/self/fd/{fd}", flags)


def writer_for(claim: int) -> int:
    """Another descriptor to write and zero through.

    On a claimed device, only the claim itself may drop dirty pages. Zeroing them through any other fails with EBUSY.
    """
    return os.dup(claim) if is_device(claim) else reopen(claim, os.O_RDWR)


def reopen_direct(fd: int) -> int:
    """As `reopen`, with O_DIRECT; -1 where the filesystem has none. It is for reads and writes, never for zeroing."""
    try:
        return reopen(fd, os.O_RDWR | os.O_DIRECT)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return -1


class Images:
    """Owns its descriptors. A device may be larger than the disk it holds."""

    def __init__(self, fds: Sequence[int], sizes: Sequence[int], *, direct: bool = False) -> None:
        self.fds = list(fds)
        self.sizes = list(sizes)
        described = [(fd, reopen_direct(fd) if direct else -1, size) for fd, size in zip(fds, sizes, strict=True)]
        self._images = ffi.new("struct vr_image[]", described)

    def read(self, table: bytes) -> memoryview:
        data_bytes = 0 if len(table) % ROW.size else data_bytes_of(table)
        extents = self._checked(table, data_bytes)
        data = scratch(data_bytes)
        check(lib.vr_images_read(self._images, extents, len(table) // ROW.size, pointer(data)))
        return data

    def read_uncached(self, table: bytes) -> tuple[memoryview, list[Extent]]:
        self._checked(table, 0 if len(table) % ROW.size else data_bytes_of(table))
        return read_uncached(self.fds, table)

    def apply(self, patch: Patch) -> None:
        extents = self._checked(patch.table, len(patch.data))
        count = len(patch.table) // ROW.size
        check(lib.vr_images_apply(self._images, extents, count, pointer(patch.data)))

    def seek(self, disk: int, offset: int, *, hole: bool) -> int:
        return int(lib.vr_image_seek(self._images + disk, offset, hole))

    def sync(self) -> None:
        for fd in self.fds:
            try:
                os.fsync(fd)
            except OSError:
                # The pages that could not be written now look clean. Reads must not believe them.
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
                raise

    def start_writeback(self) -> None:
        """Returns at once and promises nothing, but leaves less for the next sync to wait for."""
        for fd in self.fds:
            _libc.sync_file_range(fd, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)

    def grow(self, sizes: Sequence[int]) -> None:
        for disk, (fd, size) in enumerate(zip(self.fds, sizes, strict=True)):
            if size <= self.sizes[disk]:
                continue
            if size_of(fd) < size:
                if is_device(fd):
                    raise OSError(errno.ENOSPC, f"the device of disk {disk} is smaller than {size} bytes")
                os.ftruncate(fd, size)
            self._images[disk].size_bytes = self.sizes[disk] = size

    def close(self) -> None:
        for image in self._images:
            for fd in (image.fd, image.direct_fd):
                if fd >= 0:
                    os.close(fd)
            image.fd = image.direct_fd = -1
        self.fds = [-1] * len(self.fds)

    def _checked(self, table: bytes, data_bytes: int) -> object:
        if not fits(table, data_bytes, self.sizes):
            raise ValueError("a table reaches outside the disks or does not match its data")
        return pointer(table, "struct vr_extent")
