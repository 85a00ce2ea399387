"""Reading what is on a disk, where the page cache would hide rot and bad sectors."""

import contextlib
import ctypes
import errno
import os
import struct
from collections.abc import Iterator, Sequence

from volrep.kernel_shim.native import scratch
from volrep.kernel_shim.patches import BLOCK_BYTES, DATA, Extent, data_bytes_of, rows

# A direct read passes on what the block layer or the filesystem's own checksums say, where a cached one has only EIO.
_BAD_BLOCK = (errno.EIO, errno.ENODATA, errno.EILSEQ, errno.EBADMSG, errno.EUCLEAN)
_LARGEST_FOLIO_BYTES = 2 << 20
_WRITE_AND_WAIT = 7  # SYNC_FILE_RANGE_WAIT_BEFORE, _WRITE and _WAIT_AFTER
_AT_EMPTY_PATH, _STATX_DIOALIGN, _STATX_BYTES = 0x1000, 0x2000, 256
_STATX_FIELDS = struct.Struct("I152xI")  # stx_mask and stx_dio_offset_align
_libc = ctypes.CDLL(None)


def read_uncached(fds: Sequence[int], table: bytes) -> tuple[memoryview, list[Extent]]:
    """The bytes of the table's DATA rows, and the blocks among them that cannot be read, which are given as zeros.

    It sees every write that has returned, because the kernel first writes out the dirty pages of the range.
    """
    data, at, unreadable = scratch(data_bytes_of(table)), 0, list[Extent]()
    with contextlib.ExitStack() as opened:
        readers: dict[int, _Reader] = {}
        for row in rows(table):
            if row.kind == DATA:
                if row.disk not in readers:
                    readers[row.disk] = opened.enter_context(contextlib.closing(_Reader(fds[row.disk])))
                unreadable += _read_around_errors(readers[row.disk], row, data[at : at + row.length])
                at += row.length
    return data, unreadable


def _read_around_errors(reader: "_Reader", extent: Extent, into: memoryview) -> Iterator[Extent]:
    try:
        reader.read(extent.offset, into)
    except OSError as error:
        if error.errno not in _BAD_BLOCK:
            raise
        first, last = extent.offset // BLOCK_BYTES, (extent.offset + extent.length - 1) // BLOCK_BYTES
        if first == last:
            into[:] = bytes(len(into))
            yield extent
            return
        half = (first + last + 1) // 2 * BLOCK_BYTES - extent.offset
        yield from _read_around_errors(reader, extent._replace(length=half), into[:half])
        rest = Extent(extent.offset + half, extent.length - half, extent.disk)
        yield from _read_around_errors(reader, rest, into[half:])


def _ignores_direct(fd: int) -> bool:
    """ext4 with data=journal accepts O_DIRECT and then reads from its cache. Linux 6.1 and later tell of that."""
    status = ctypes.create_string_buffer(_STATX_BYTES)
    if not hasattr(_libc, "statx") or _libc.statx(fd, b"", _AT_EMPTY_PATH, _STATX_DIOALIGN, status):
        return False
    known, alignment = _STATX_FIELDS.unpack_from(status.raw)
    return bool(known & _STATX_DIOALIGN) and not alignment


class _Reader:
    """Has a description of the file of its own, so that it takes no error of a write-back from anyone's sync."""

    def __init__(self, fd: int) -> None:
        self._path = f"/proc/self/fd/{fd}"
        try:
            self._is_direct = not _ignores_direct(fd)
            self._fd = os.open(self._path, os.O_RDONLY | os.O_DIRECT) if self._is_direct else self._open_cached()
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            self._fd, self._is_direct = self._open_cached(), False

    def read(self, offset: int, into: memoryview) -> None:
        if self._is_direct:
            try:
                return self._read_direct(offset, into)
            except OSError as error:
                if error.errno != errno.EINVAL:  # which means larger sectors, or no direct reads after all
                    raise
            cached = self._open_cached()
            os.close(self._fd)
            self._fd, self._is_direct = cached, False
        self._evict(offset, len(into))
        return self._fill(offset, into, len(into))

    def close(self) -> None:
        os.close(self._fd)

    def _open_cached(self) -> int:
        fd = os.open(self._path, os.O_RDONLY)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)  # or a bad block further on would be read too
        return fd

    def _read_direct(self, offset: int, into: memoryview) -> None:
        skip, address = offset % BLOCK_BYTES, ctypes.addressof(ctypes.c_char.from_buffer(into))
        if not (skip or len(into) % BLOCK_BYTES or address % BLOCK_BYTES):
            return self._fill(offset, into, len(into))
        whole_blocks = scratch(-(-(skip + len(into)) // BLOCK_BYTES) * BLOCK_BYTES)
        self._fill(offset - skip, whole_blocks, skip + len(into))
        into[:] = whole_blocks[skip : skip + len(into)]
        return None

    def _evict(self, offset: int, length: int) -> None:
        """The kernel drops only clean folios that lie wholly within the range."""
        start = offset - offset % _LARGEST_FOLIO_BYTES
        length = -(-(offset + length - start) // _LARGEST_FOLIO_BYTES) * _LARGEST_FOLIO_BYTES
        _libc.sync_file_range(self._fd, ctypes.c_int64(start), ctypes.c_int64(length), _WRITE_AND_WAIT)
        os.posix_fadvise(self._fd, start, length, os.POSIX_FADV_DONTNEED)

    def _fill(self, offset: int, into: memoryview, wanted_bytes: int) -> None:
        done = 0
        while done < wanted_bytes:
            if not (count := os.preadv(self._fd, [into[done:]], offset + done)):
                raise OSError(errno.ENXIO, "the image has been cut short")
            done += count
