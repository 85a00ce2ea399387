"""A snapshot of a backup's disks while they go on changing: the volatile form of copy on write.

A block is in the overlay if it has since been overwritten on the disks, or was written through the view. Every other
block is read from the disks. A block that was damaged when it went into the overlay stays so.
"""

import errno
import os
import threading
from collections.abc import Callable, Sequence

from volrep.agent.base.errors import describe
from volrep.agent.store.blocks import (
    Blocks,
    OldBlocks,
    all_blocks,
    batches,
    blocks_in,
    blocks_of,
    bytes_in,
    data_blocks,
    extents_of,
)
from volrep.agent.store.checked_disks import CheckedDisks
from volrep.agent.store.damage import DamagedBlocks
from volrep.agent.store.disks import Disks, ImageDisks, Readable
from volrep.kernel_shim.patches import BLOCK_BYTES, DATA, DISK_SHIFT, Extent, Patch, rows, table_of


class View:
    def __init__(self, disks: Readable, overlay: Disks) -> None:
        """`overlay` starts out as zeros. Its sizes are the view's, so a disk of size 0 is left out."""
        self._disks, self._overlay = disks, overlay
        self._lock = threading.RLock()
        self._kept, self._damaged, self._refused = Blocks(), Blocks(), Blocks()
        self._scope = all_blocks(overlay.sizes)
        self._failure: OSError | None = None
        self.closed = False

    @property
    def sizes(self) -> Sequence[int]:
        return self._overlay.sizes

    def damage(self) -> Blocks:
        """The blocks that a read has failed on, or is known to fail on."""
        with self._lock:
            on_disks = self._disks.damaged if isinstance(self._disks, CheckedDisks) else Blocks()
            return (((on_disks - self._kept) | self._damaged) & self._scope) | self._refused

    def narrow_to(self, blocks: Blocks) -> None:
        """Only these blocks will be read, so no others need be kept."""
        with self._lock:
            self._scope &= blocks

    def check_sound(self) -> None:
        """Raises `DamagedBlocks` if there is any `damage`."""
        if damaged := self.damage():
            raise DamagedBlocks(damaged, memoryview(b""))

    def before_overwrite(self, blocks: Blocks) -> None:
        """Call before writing these blocks to the disks. An error here fails the view, never the writer."""
        try:
            self.preserve(blocks)
        except OSError as error:
            self.spoil(error)

    def spoil(self, cause: OSError) -> None:
        with self._lock:
            self._failure = self._failure or cause

    def preserve(self, blocks: Blocks) -> None:
        with self._lock:
            self._check()
            for batch in batches((blocks & self._scope) - self._kept, self):
                patch = batch.salvage(self._disks)
                self._overlay.apply(Patch(table_of(row for row in rows(patch.table) if row.kind == DATA), patch.data))
                self._kept |= batch.blocks
                self._damaged |= patch.damaged

    def fill(self, progress: Callable[[int, int], None] = lambda *_: None, *, despite_damage: bool = False) -> None:
        """Copies every remaining block into the overlay, which is then a complete image. Raises `DamagedBlocks`."""
        blocks, done_bytes = data_blocks(self), 0
        for batch in batches(blocks, self):
            self.preserve(batch.blocks)
            if not despite_damage:
                self.check_sound()
            done_bytes += bytes_in(batch.blocks)
            progress(done_bytes, bytes_in(blocks))

    def apply(self, patch: Patch) -> None:
        """Changes the view alone."""
        damaged = patch.damaged & self._scope if isinstance(patch, OldBlocks) else Blocks()
        patch = patch.within(self.sizes)
        ragged = blocks_in(
            Extent(edge, 1, row.disk)
            for row in rows(patch.table)
            for edge in (row.offset, row.offset + row.length)
            if edge % BLOCK_BYTES and edge < self.sizes[row.disk]
        )
        with self._lock:
            self.preserve(ragged)
            self._overlay.apply(patch)
            self._kept |= (blocks := blocks_of(patch.table))
            self._damaged = (self._damaged - (blocks - ragged)) | damaged

    def read(self, table: bytes) -> memoryview:
        """Raises `DamagedBlocks`. A kept block is never read from the disks, where it may be changing."""
        with self._lock:
            self._check()
            wanted = [row for row in rows(table) if row.kind == DATA]
            if self._kept and (kept := blocks_in(wanted) & self._kept):
                data, damaged = self._read_mixed(wanted, kept)
            else:
                data, damaged = self._read_disks(table)
            if damaged:
                self._refused |= damaged
                raise DamagedBlocks(damaged, data)
            return data

    def seek(self, disk: int, offset: int, *, hole: bool) -> int:
        """May report a hole as data, but never data as a hole."""
        size = self.sizes[disk]
        with self._lock:
            self._check()
            below = min(self._disks.seek(disk, offset, hole=hole), size)
            if not hole:
                return min(below, self._overlay.seek(disk, offset, hole=False), self._next_damaged(disk, offset))
            if below == offset == self._next_damaged(disk, offset) < size:
                return min(size, offset - offset % BLOCK_BYTES + BLOCK_BYTES)
            while (above := self._overlay.seek(disk, below, hole=True) if below < size else size) > below:
                below = min(self._disks.seek(disk, above, hole=True), size)
            return below

    def close(self) -> None:
        with self._lock:
            if not self.closed:
                self.closed = True
                self.spoil(OSError(errno.EBADF, "the view is closed"))
                self._overlay.close()

    def _read_disks(self, table: bytes) -> tuple[memoryview, Blocks]:
        try:
            return self._disks.read(table), Blocks()
        except DamagedBlocks as error:
            return error.data, error.blocks

    def _read_mixed(self, wanted: list[Extent], kept: Blocks) -> tuple[memoryview, Blocks]:
        pieces: list[tuple[Extent, bool]] = []
        for row in wanted:
            at, stop = row.offset, row.offset + row.length
            for run in extents_of(blocks_in([row]) & kept, self.sizes):
                start, end = max(run.offset, at), min(run.offset + run.length, stop)
                pieces += [(Extent(at, start - at, row.disk), False), (Extent(start, end - start, row.disk), True)]
                at = end
            pieces.append((Extent(at, stop - at, row.disk), False))
        below, damaged = self._read_disks(table_of(row for row, is_kept in pieces if row.length and not is_kept))
        above = self._overlay.read(table_of(row for row, is_kept in pieces if row.length and is_kept))
        sources, data = [below, above], bytearray()
        for row, is_kept in pieces:
            data += sources[is_kept][: row.length]
            sources[is_kept] = sources[is_kept][row.length :]
        return memoryview(data), damaged | (self._damaged & kept)

    def _next_damaged(self, disk: int, offset: int) -> int:
        """A damaged block counts as data even if it is all zeros, so that it is read and fails."""
        base, size = disk << DISK_SHIFT, self.sizes[disk]
        before = self._damaged.rank(base + offset // BLOCK_BYTES - 1) if base or offset >= BLOCK_BYTES else 0
        if before == len(self._damaged):
            return size
        return min(size, max(offset, (self._damaged[before] - base) * BLOCK_BYTES))

    def _check(self) -> None:
        if self._failure:
            raise OSError(self._failure.errno, describe(self._failure))


def overlay_in(fds: Sequence[int], sizes: Sequence[int]) -> ImageDisks:
    """Makes an overlay from duplicates of `fds`, which must be empty files. A disk whose fd is -1 is left out."""
    for fd, size_bytes in zip(fds, sizes, strict=True):
        if fd >= 0:
            os.ftruncate(fd, size_bytes)
    return ImageDisks(
        [os.dup(fd) if fd >= 0 else -1 for fd in fds], [s * (fd >= 0) for fd, s in zip(fds, sizes, strict=True)]
    )
