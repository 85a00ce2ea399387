"""A backup's disks with their checksums: a write derives them from its own bytes, and a read is checked against them.

A block that fails is *damaged*, and stays so until it is written whole or is shown to be right. The sums may be ahead
of the image or behind it after a crash, but only in blocks that a replay or a resync then writes again or compares.
"""

import contextlib
import logging
import threading
from array import array
from collections.abc import Callable, Sequence

import msgspec

from volrep.agent.store.blocks import BATCH_BLOCKS, Blocks, OldBlocks, blocks_in, blocks_of, freeze, in_batches, thaw
from volrep.agent.store.checksum_table import ChecksumTable
from volrep.agent.store.damage import DamagedBlocks, describe_damage
from volrep.agent.store.disks import Disks, Fingerprint
from volrep.agent.store.folder import Folder
from volrep.kernel_shim.checksums import (
    CONFIRMED,
    KNOWN,
    Words,
    partial_blocks,
    patch_blocks,
    select,
    sums_of,
    sums_of_patch,
    words,
)
from volrep.kernel_shim.native import Buffer
from volrep.kernel_shim.patches import (
    BLOCK_BYTES,
    DATA,
    DISK_SHIFT,
    Extent,
    Patch,
    data_bytes_of,
    rows,
    table_from_blocks,
)

CHECKSUMS = "checksums"
BUILT = -1

_MOST_RESTORED_BLOCKS = 8 * BATCH_BLOCKS
_NO_BLOCKS = freeze(Blocks())
_log = logging.getLogger(__name__)


class ChecksumState(msgspec.Struct, frozen=True):
    """Saved with the copy's state. A release without checksums drops it when it writes the copy, which voids the table.

    Every block before `build_from` has been given a sum.
    """

    salt: int = 0
    serial: int = 0
    build_from: int = 0
    damaged: bytes = b""


class CheckedDisks:
    """Any thread may read blocks that are not being written. All else needs the replica's lock.

    `volume_sizes` gives the sizes of the volume, which a device may exceed. `remember` saves `state()` durably.
    While `is_replaying`, a write may meet a block that a crash has torn. `unsettled` blocks may be torn too, and their
    replay is still to come. `unreadable` blocks gave a read error when they were last checked.
    """

    def __init__(
        self, disks: Disks, folder: Folder, saved: ChecksumState, volume_sizes: Callable[[], Sequence[int]],
        remember: Callable[[], None],
    ) -> None:  # fmt: skip
        self.raw, self._volume_sizes, self._remember = disks, volume_sizes, remember
        self.table = ChecksumTable(lambda: folder.open_file(CHECKSUMS), len(disks.sizes), saved.salt, saved.serial)
        self.damaged, self.unreadable, self.unsettled = thaw(saved.damaged), Blocks(), Blocks()
        self.is_replaying = False
        self._overwritten, self._marking = Blocks(), threading.Lock()
        self._built = saved.salt, saved.build_from
        self._sound_hole = range(0)

    @property
    def sizes(self) -> Sequence[int]:
        return self.raw.sizes

    @property
    def build_from(self) -> int:
        salt, block = self._built
        return block if salt == self.table.salt else 0

    def note_built(self, salt: int, block: int) -> None:
        self._built = salt, block

    def state(self) -> ChecksumState:
        """A damaged block that was overwritten stays listed until the image has been synced."""
        damaged = freeze(self.damaged | self._overwritten) if self.damaged or self._overwritten else _NO_BLOCKS
        return ChecksumState(self.table.salt, self.table.serial, self.build_from, damaged)

    def settle(self, saved: ChecksumState) -> None:
        """Call when the image is durable, and save `state()` afterwards."""
        self.table.sync(saved.serial + 1)
        self._overwritten = Blocks()

    def unsettle(self, saved: ChecksumState) -> None:
        """Call when a sync of the image has failed. What was read or written since the last one proves nothing."""
        with self._marking:
            self.damaged, self._overwritten = thaw(saved.damaged), Blocks()

    def mark_damaged(self, blocks: Blocks) -> None:
        with self._marking:
            found, self.damaged = blocks - self.damaged, self.damaged | blocks
        if found:
            _log.error("a copy is damaged: %s", describe_damage(found))

    def mark_sound(self, blocks: Blocks) -> None:
        with self._marking:
            self._overwritten |= self.damaged & blocks
            self.damaged, self.unreadable = self.damaged - blocks, self.unreadable - blocks

    def read(self, table: bytes) -> memoryview:
        """Raises `DamagedBlocks`, also for a known one that the page cache still has as it should be."""
        wanted = [row for row in rows(table) if row.kind == DATA]
        blocks = blocks_in(wanted)
        if not blocks:
            return self.raw.read(table)
        keys = blocks.to_array()
        covering = table_from_blocks(keys, self.sizes)
        contents = padded(covering, data := self.raw.read(covering))
        if covering != table:
            data = memoryview(bytearray().join(_piece(contents, blocks, row) for row in wanted))
        sums = self.table.get(keys)
        if failing := Blocks(select(keys, sums, KNOWN, sums_of(contents, 0))) - self.unsettled:
            self.mark_damaged(failing)
        if damaged := failing | (self.damaged & blocks):
            raise DamagedBlocks(damaged, data)
        if self.build_from == BUILT and not all(sums):
            self.note_built(self.table.salt, 0)
        return data

    def seek(self, disk: int, offset: int, *, hole: bool) -> int:
        """A hole where there should be data counts as data, so that it is read and fails."""
        found, base = self.raw.seek(disk, offset, hole=hole), disk << DISK_SHIFT
        first = base + offset // BLOCK_BYTES
        if hole:
            is_lost = found == offset < self.sizes[disk] and self._first_lost(first, first + 1) is not None
            return min((first - base + 1) * BLOCK_BYTES, self.sizes[disk]) if is_lost else found
        lost = self._first_lost(first, base - found // -BLOCK_BYTES) if found > offset else None
        return found if lost is None else min(found, max(offset, (lost - base) * BLOCK_BYTES))

    def apply(self, patch: Patch) -> None:
        old = patch if isinstance(patch, OldBlocks) else None
        flags = KNOWN if old else KNOWN | CONFIRMED
        if old and old.damaged:
            self.mark_damaged(old.damaged)
            self._remember()
        if len(patch.data):
            self._sound_hole = range(0)
        self._apply(patch, flags, old.damaged if old else None)

    def check_partly_written(self, patch: Patch) -> None:
        """Call before staging it. A replay could not tell rot in these blocks from a write that a crash has torn."""
        if partial := partial_blocks(patch.table):
            for batch in in_batches(Blocks(partial)):
                with contextlib.suppress(DamagedBlocks):
                    self.read(table_from_blocks(batch.to_array(), self.sizes))

    def contents_after(self, patch: Patch, keys: Words) -> memoryview:
        """These blocks, end to end, as the patch would leave them. It must write all that the volume has of each."""
        if patch.table == table_from_blocks(keys, self.sizes):
            return padded(patch.table, patch.data)
        contents = memoryview(bytearray(len(keys) * BLOCK_BYTES))
        for block in Blocks(partial_blocks(patch.table)) & Blocks(keys):
            table, at = table_from_blocks(array("Q", [block]), self.sizes), keys.index(block) * BLOCK_BYTES
            contents[at : at + BLOCK_BYTES] = padded(table, self.raw.read_uncached(table)[0])
        patch_blocks(patch, keys, contents)
        return contents

    def restorable(self, patch: Patch) -> tuple[Blocks, Patch]:
        """The damaged and unreadable blocks to which the patch gives what their checksums say, with those contents."""
        wanted, found, pieces = ((self.damaged | self.unreadable) & blocks_of(patch.table)).to_array(), Blocks(), []
        for at in range(0, len(wanted), BATCH_BLOCKS):
            if len(found) >= _MOST_RESTORED_BLOCKS:
                break
            contents, sums = self.contents_after(patch, keys := wanted[at : at + BATCH_BLOCKS]), self.table.get(keys)
            for index, (block, actual) in enumerate(zip(keys, sums_of(contents, KNOWN), strict=True)):
                if sums[index] & ~CONFIRMED == actual:
                    length = data_bytes_of(table_from_blocks(keys[index : index + 1], self.sizes))
                    pieces.append(bytes(contents[index * BLOCK_BYTES :][:length]))
                    found.add(block)
        return found, Patch(table_from_blocks(found.to_array(), self.sizes), b"".join(pieces))

    def note_holes(self, from_sizes: Sequence[int]) -> None:
        """The disks are new from these sizes on, so a hole there is what the volume holds."""
        for disk, (start, end) in enumerate(zip(from_sizes, self.sizes, strict=True)):
            if start < end and self.raw.seek(disk, start, hole=False) >= end:
                base = disk << DISK_SHIFT
                self.table.put_zeros(base - start // -BLOCK_BYTES, base - end // -BLOCK_BYTES, KNOWN | CONFIRMED)

    def forget_last_blocks(self) -> None:
        """For other images with the same volume in them. On a device, its last block may end in anything."""
        ends = enumerate(self._volume_sizes())
        if last := blocks_in(Extent(size - 1, 1, disk) for disk, size in ends if size % BLOCK_BYTES):
            self.table.put(last.to_array(), words(len(last)))
            self.note_built(self.table.salt, 0)

    def grow(self, sizes: Sequence[int]) -> None:
        before = list(self.sizes)
        self.raw.grow(sizes)
        self.note_holes(before)

    def cut_back(self, sizes: Sequence[int]) -> None:
        """Only a copy that is about to be primary shrinks, so the sums are simply given up."""
        self.table.clear()
        self._remember()
        self.raw.cut_back(sizes)

    def read_uncached(self, table: bytes) -> tuple[memoryview, list[Extent]]:
        return self.raw.read_uncached(table)

    def sync(self) -> None:
        self.raw.sync()

    def start_writeback(self) -> None:
        self.raw.start_writeback()

    def fingerprints(self) -> list[Fingerprint]:
        return self.raw.fingerprints()

    def close(self) -> None:
        self.raw.close()

    def _apply(self, patch: Patch, flags: int, spoilt: Blocks | None) -> None:
        made, failing = sums_of_patch(patch, flags), Blocks()
        if partial := partial_blocks(patch.table):
            for batch in in_batches(Blocks(partial)):
                made.blocks.extend(keys := batch.to_array())
                made.sums.extend(self._sums_after(patch, keys, flags, failing))
            if failing:
                self.mark_damaged(failing)
                self._remember()  # the write is about to destroy the evidence
        self.raw.apply(patch)
        for first, end in made.zero_runs:
            self.table.put_zeros(first, end, flags)
        self.table.put(made.blocks, made.sums, at_once=bool(partial))
        if spoilt:
            self.table.put(spoilt.to_array(), words(len(spoilt)))
        if self.damaged or self.unreadable:
            self.mark_sound(blocks_of(patch.table) - failing - (spoilt or Blocks()))

    def _sums_after(self, patch: Patch, keys: Words, flags: int, failing: Blocks) -> Words:
        """For blocks that the patch writes in part. The rest of each is as trustworthy as the block was before.

        Those that were damaged get no sum, and are added to `failing`.
        """
        table = table_from_blocks(keys, self.sizes)
        contents, before = padded(table, self.raw.read(table)), self.table.get(keys)
        differing = Blocks(select(keys, before, KNOWN, sums_of(contents, 0)))
        patch_blocks(patch, keys, contents)
        sums, whole = sums_of(contents, KNOWN), self._whole_last_blocks(patch, keys)
        damaged = self.damaged if self.is_replaying else self.damaged | differing
        for index, block in enumerate(keys):
            if block in whole:
                sums[index] |= flags
            elif block in damaged:
                sums[index] = 0
                failing.add(block)
            elif block not in differing:
                sums[index] |= before[index] & flags
        return sums

    def _whole_last_blocks(self, patch: Patch, keys: Words) -> set[int]:
        """The short blocks at the ends of the disks of which the patch writes all that there is."""
        ends = {
            (disk << DISK_SHIFT) + size // BLOCK_BYTES: (disk, size - size % BLOCK_BYTES, size)
            for sizes in (self.sizes, self._volume_sizes())
            for disk, size in enumerate(sizes)
            if size % BLOCK_BYTES
        }
        return {
            block
            for block, (disk, start, end) in ends.items()
            if block in keys
            for row in rows(patch.table)
            if row.disk == disk and row.offset <= start and row.offset + row.length >= end
        }

    def _first_lost(self, first: int, end: int) -> int | None:
        """The first block of a hole that should not read as zeros. A long hole is asked about again and again."""
        known = self.damaged & Blocks(range(first, end)) if self.damaged else Blocks()
        end = known.min() if known else end
        if not (first in self._sound_hole and end - 1 in self._sound_hole):
            for _, filled in self.table.survey(first, end):
                if filled:
                    return filled.min()
            self._sound_hole = range(first, end)
        return end if known else None


def padded(table: bytes, data: Buffer) -> memoryview:
    """What was read for a table of blocks, with the short ones at the ends of the disks filled up."""
    if not any(row.length % BLOCK_BYTES for row in rows(table)):
        return memoryview(data)
    pieces = (bytes(piece or b"") + bytes(-row.length % BLOCK_BYTES) for row, piece in Patch(table, data).pieces())
    return memoryview(bytearray().join(pieces))


def _piece(contents: memoryview, blocks: Blocks, row: Extent) -> memoryview:
    index = blocks.rank((row.disk << DISK_SHIFT) + row.offset // BLOCK_BYTES) - 1
    start = index * BLOCK_BYTES + row.offset % BLOCK_BYTES
    return contents[start : start + row.length]
