"""Copy on write: the old contents of blocks, kept durably before the image is overwritten.

The image with these patches laid over it is the image as it was when keeping began. A backup keeps such a set during a
resync, for each step of its history, and for writes that a new primary lacks.
"""

from collections.abc import Callable, Iterator, Sequence

import msgspec

from volrep.agent.store import formats
from volrep.agent.store.blocks import (
    Blocks,
    OldBlocks,
    all_blocks,
    batches,
    blocks_in,
    blocks_of,
    extents_of,
    freeze,
    thaw,
)
from volrep.agent.store.disks import Readable
from volrep.agent.store.keyvalue import Damaged, Store
from volrep.agent.store.packing import Malformed, Packed, pack
from volrep.kernel_shim.patches import BLOCK_BYTES, DISK_SHIFT, MAX_DISKS, Extent, table_of

Records = dict[bytes, bytes]

_COMMIT_BYTES, _MERGED_BYTES = 8 << 20, 2 << 20
_UNBOUNDED = [BLOCK_BYTES << DISK_SHIFT] * MAX_DISKS


class _Record(Packed, frozen=True):
    """Only a record with blocks that failed their checksums has the last field, which earlier releases ignore."""

    damaged: bytes = b""


def encode_patch(patch: OldBlocks, level: int | None) -> bytes:
    packed = pack(patch, level)
    return formats.encode((*msgspec.structs.astuple(packed), freeze(patch.damaged)) if patch.damaged else packed)


class KeptBlocks:
    """Patch `n` lies under `<prefix>d<n>`, and the blocks that it holds under `<prefix>b<n>`."""

    def __init__(self, store: Store, prefix: bytes = b"", level: int | None = None) -> None:
        self._store, self._level = store, level
        self._blocks_prefix, self._data_prefix = prefix + b"b", prefix + b"d"
        self.blocks = Blocks()
        self._count = 0
        for key in store.keys(self._blocks_prefix):
            if formats.number_of(key) != self._count:
                raise Damaged("some kept blocks are missing")
            self.blocks |= thaw(store.get(key) or b"")
            self._count += 1

    def preserve(self, disks: Readable, blocks: Blocks, commit: Callable[[Records], None] | None = None) -> None:
        """Call before `blocks` are overwritten. Pass `commit` to add records of your own to each transaction."""
        records: Records = {}
        added = Blocks()
        for batch in batches(blocks - self.blocks, disks):
            number = self._count + len(records) // 2
            records[formats.numbered(self._blocks_prefix, number)] = freeze(batch.blocks)
            records[formats.numbered(self._data_prefix, number)] = encode_patch(batch.salvage(disks), self._level)
            added |= batch.blocks
            if sum(map(len, records.values())) >= _COMMIT_BYTES:
                self._commit(records, added, commit)
                records, added = {}, Blocks()
        if records:
            self._commit(records, added, commit)

    def copy_from(self, other: "KeptBlocks") -> int:
        """Fills this set, which must be empty, with the blocks of another. Returns the bytes stored. Not atomic."""
        stored_bytes = 0
        for number in range(other._count):
            blocks, data = (other._record(prefix, number) for prefix in (other._blocks_prefix, other._data_prefix))
            keys = formats.numbered(self._blocks_prefix, number), formats.numbered(self._data_prefix, number)
            self._commit(dict(zip(keys, (blocks, data), strict=True)), thaw(blocks), None)
            stored_bytes += len(blocks) + len(data)
        return stored_bytes

    def lacked_by(self, other: "KeptBlocks") -> Iterator[OldBlocks]:
        """The blocks that `other` does not have, with small patches joined. Each patch costs a bounded read, and may
        be empty."""
        joined, read_bytes = list[OldBlocks](), 0
        for number in range(self._count):
            blocks = thaw(self._record(self._blocks_prefix, number))
            read_bytes += BLOCK_BYTES
            if wanted := blocks - other.blocks:
                patch = self._patch(number, _UNBOUNDED)
                read_bytes += len(patch.table) + len(patch.data)
                joined.append(patch if wanted == blocks else _only(patch, wanted))
            if read_bytes >= _MERGED_BYTES or number == self._count - 1:
                damaged = Blocks().union(*(patch.damaged for patch in joined)) if joined else Blocks()
                yield OldBlocks(b"".join(p.table for p in joined), b"".join(p.data for p in joined), damaged)
                joined, read_bytes = [], 0

    def add(self, patch: OldBlocks, commit: Callable[[Records], None]) -> None:
        """Adds old blocks that are at hand, and that this set does not have."""
        if blocks := blocks_of(patch.table):
            keys = (formats.numbered(prefix, self._count) for prefix in (self._blocks_prefix, self._data_prefix))
            values = freeze(blocks), encode_patch(patch, self._level)
            self._commit(dict(zip(keys, values, strict=True)), blocks, commit)

    def patches(self, sizes: Sequence[int]) -> Iterator[OldBlocks]:
        """The kept blocks, as patches that do not overlap. Blocks past the end of a truncated disk are left out."""
        for number in range(self._count):
            whole = self._patch(number, _UNBOUNDED[: len(sizes)])
            patch = whole.within(sizes)
            yield OldBlocks(patch.table, patch.data, whole.damaged & all_blocks(sizes) if whole.damaged else Blocks())

    def _patch(self, number: int, sizes: Sequence[int]) -> OldBlocks:
        try:
            packed = formats.require(self._store, formats.numbered(self._data_prefix, number), _Record)
            patch = packed.unpack(sizes)
        except Malformed as error:
            raise Damaged(f"some kept blocks cannot be read: {error}") from error
        return OldBlocks(patch.table, patch.data, thaw(packed.damaged))

    def _record(self, prefix: bytes, number: int) -> bytes:
        if (record := self._store.get(formats.numbered(prefix, number))) is None:
            raise Damaged("some kept blocks are missing")
        return bytes(record)

    def _commit(self, records: Records, added: Blocks, commit: Callable[[Records], None] | None) -> None:
        (commit or self._store.commit)(records)
        self._count += len(records) // 2
        self.blocks |= added


def _only(patch: OldBlocks, blocks: Blocks) -> OldBlocks:
    extents, pieces = list[Extent](), list[memoryview]()
    for row, data in patch.pieces():
        for run in extents_of(blocks_in([row]) & blocks, _UNBOUNDED):
            start, end = max(run.offset, row.offset), min(run.offset + run.length, row.offset + row.length)
            extents.append(row._replace(offset=start, length=end - start))
            if data is not None:
                pieces.append(data[start - row.offset : end - row.offset])
    return OldBlocks(table_of(extents), b"".join(pieces), patch.damaged & blocks)
