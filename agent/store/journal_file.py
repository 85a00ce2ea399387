"""A journal's bytes: one endless sequence, laid over the slots of a file, and written past the page cache.

The sequence takes the slots in a given order, and after those, new ones at the end of the file. So a slot that is used
again has its blocks already, and a write to it needs no commit of the filesystem's own journal.
"""

import contextlib
import errno
import fcntl
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from volrep.agent.base.layout import sync_directory
from volrep.kernel_shim.images import reopen_direct
from volrep.kernel_shim.native import scratch

SLOT_BYTES = 256 << 10


class JournalFile:
    """`slots` holds the sequence from offset `start`, and has every slot that the file had. One thread at a time.

    Offsets, lengths and the addresses of buffers are multiples of 4 KiB, except in `read`.
    """

    def __init__(self, path: Path, start: int, slots: list[int]) -> None:
        self.start, self.slots = start, slots
        self._path, self._fd, self._size_bytes = path, -1, 0
        self._cached: tuple[int, memoryview] | None = None
        if path.exists():
            self._open()

    def write(self, offset: int, data: memoryview) -> None:
        """Durable on return."""
        if self._fd < 0:
            self._open()
            sync_directory(self._path.parent)
        self._cached, pieces, at = None, [], 0
        for place, length in self._places(offset, len(data)):
            pieces.append((place, data[at : at + length]))
            at += length
        if (end := pieces[-1][0] + len(pieces[-1][1])) > self._size_bytes and end % SLOT_BYTES:
            zeros = scratch(-end % SLOT_BYTES)
            zeros[:] = bytes(len(zeros))
            pieces.append((end, zeros))
        try:
            for place, piece in pieces:
                self._write_piece(place, piece, os.RWF_DSYNC if len(pieces) == 1 else 0)
            if len(pieces) > 1:
                os.fdatasync(self._fd)
        except OSError as error:
            with contextlib.suppress(OSError):
                os.ftruncate(self._fd, self._size_bytes)  # or it would take the last room on a full disk
                os.posix_fadvise(self._fd, 0, 0, os.POSIX_FADV_DONTNEED)
            raise OSError(error.errno, error.strerror, str(self._path)) from error
        self._size_bytes = max(self._size_bytes, pieces[-1][0] + len(pieces[-1][1]))

    def read(self, offset: int, length: int) -> bytes:
        """Gives less if the file ends first."""
        pieces, end = [], offset + length
        while offset < end and self._fd >= 0:
            index, skip = divmod(offset - self.start, SLOT_BYTES)
            if not (piece := self._read_slot(self._slot(index))[skip : skip + end - offset]):
                break
            pieces.append(piece)
            offset += len(piece)
        return b"".join(pieces)

    def sync(self) -> None:
        if self._fd >= 0:
            os.fdatasync(self._fd)

    def without(self, first: int, end: int) -> tuple[int, list[int]]:
        """The `start` and `slots` that hold the same bytes from `first` to `end`, with all other slots free again."""
        count = max(len(self.slots), -(-self._size_bytes // SLOT_BYTES))
        skipped, used = (first - self.start) // SLOT_BYTES, -(-(end - self.start) // SLOT_BYTES)
        kept = [self._slot(index) for index in range(skipped, used)]
        return self.start + skipped * SLOT_BYTES, kept + sorted(set(range(max(count, used))) - set(kept))

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            os.close(fd)

    def _open(self) -> None:
        with contextlib.ExitStack() as opened:
            opened.callback(os.close, fd := os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600))
            self._size_bytes = os.fstat(fd).st_size
            self._fd = direct if (direct := reopen_direct(fd)) >= 0 else os.dup(fd)

    def _slot(self, index: int) -> int:
        return self.slots[index] if index < len(self.slots) else index

    def _places(self, offset: int, length: int) -> Iterator[tuple[int, int]]:
        """Ranges of the file, with neighbouring slots joined."""
        index, skip = divmod(offset - self.start, SLOT_BYTES)
        place, run = self._slot(index) * SLOT_BYTES + skip, SLOT_BYTES - skip
        while run < length:
            index += 1
            if (following := self._slot(index) * SLOT_BYTES) != place + run:
                yield place, run
                place, length, run = following, length - run, 0
            run += SLOT_BYTES
        yield place, length

    def _write_piece(self, place: int, piece: memoryview, flags: int) -> None:
        while piece:
            if not (done := self._transfer(os.pwritev, piece, place, flags)):
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            place, piece = place + done, piece[done:]

    def _read_slot(self, slot: int) -> memoryview:
        if not self._cached or self._cached[0] != slot:
            content = scratch(SLOT_BYTES)
            self._cached = slot, content[: self._transfer(os.preadv, content, slot * SLOT_BYTES, 0)]
        return self._cached[1]

    def _transfer(self, call: Callable[..., int], buffer: memoryview, place: int, flags: int) -> int:
        try:
            return call(self._fd, [buffer], place, flags)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
        # This filesystem's direct I/O needs a coarser alignment.
        fcntl.fcntl(self._fd, fcntl.F_SETFL, fcntl.fcntl(self._fd, fcntl.F_GETFL) & ~os.O_DIRECT)
        return call(self._fd, [buffer], place, flags)
