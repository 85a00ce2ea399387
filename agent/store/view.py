"""A snapshot of a backup's disks while they go on changing: the volatile form of copy on write.

A block is in the overlay if it has since been overwritten on the disks, or was written through the view. Every other
block is read from the disks.
"""

import errno
import os
import threading
from collections.abc import Callable, Sequence

from volrep.agent.base.errors import describe
from volrep.agent.store.blocks import (
    Blocks,
    all_blocks,
    batches,
    blocks_in,
    blocks_of,
    bytes_in,
    data_blocks,
    extents_of,
)
from volrep.agent.store.disks import Disks, ImageDisks, Readable
from volrep.kernel_shim.patches import BLOCK_BYTES, DATA, Extent, Patch, rows, table_of


class View:
    def __init__(self, disks: Readable, overlay: Disks) -> None:
        """`overlay` starts out as zeros. Its sizes are the view's, so a disk of size 0 is left out."""
        self._disks, self._overlay = disks, overlay
        self._lock = threading.RLock()
        self._kept = Blocks()
        self._scope = all_blocks(overlay.sizes)
        self._failure: OSError | None = None
        self.closed = False

    @property
    def sizes(self) -> Sequence[int]:
        return self._overlay.sizes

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
                patch = batch.read(self)
                self._overlay.apply(Patch(table_of(row for row in rows(patch.table) if row.kind == DATA), patch.data))
                self._kept |= batch.blocks

    def fill(self, progress: Callable[[int, int], None] = lambda _done, _total: None) -> None:
        """Copies every remaining block into the overlay, which is then a complete image."""
        blocks, done_bytes = data_blocks(self), 0
        for batch in batches(blocks, self):
            self.preserve(batch.blocks)
            done_bytes += bytes_in(batch.blocks)
            progress(done_bytes, bytes_in(blocks))

    def apply(self, patch: Patch) -> None:
        """Changes the view alone."""
        patch = patch.within(self.sizes)
        ragged = [
            Extent(edge, 1, row.disk)
            for row in rows(patch.table)
            for edge in (row.offset, row.offset + row.length)
            if edge % BLOCK_BYTES
        ]
        with self._lock:
            self.preserve(blocks_in(ragged))
            self._overlay.apply(patch)
            self._kept |= blocks_of(patch.table)

    def read(self, table: bytes) -> memoryview:
        with self._lock:
            self._check()
            data, at = self._disks.read(table), 0
            for row in rows(table) if self._kept else ():
                if row.kind != DATA:
                    continue
                for kept in extents_of(blocks_in([row]) & self._kept, self.sizes):
                    start, end = max(kept.offset, row.offset), min(kept.offset + kept.length, row.offset + row.length)
                    piece = self._overlay.read(table_of([Extent(start, end - start, row.disk)]))
                    data[at + start - row.offset : at + end - row.offset] = piece
                at += row.length
            return data

    def seek(self, disk: int, offset: int, *, hole: bool) -> int:
        """May report a hole as data, but never data as a hole."""
        size = self.sizes[disk]
        with self._lock:
            self._check()
            below = min(self._disks.seek(disk, offset, hole=hole), size)
            if not hole:
                return min(below, self._overlay.seek(disk, offset, hole=False))
            while (above := self._overlay.seek(disk, below, hole=True) if below < size else size) > below:
                below = min(self._disks.seek(disk, above, hole=True), size)
            return below

    def close(self) -> None:
        with self._lock:
            if not self.closed:
                self.closed = True
                self.spoil(OSError(errno.EBADF, "the view is closed"))
                self._overlay.close()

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
