"""Copy on write: the old contents of blocks, kept durably before the image is overwritten.

The image with these patches laid over it is the image as it was when keeping began. A backup keeps such a set during a
resync, for each step of its history, and for writes that a new primary lacks.
"""

from collections.abc import Callable, Iterator, Sequence

import msgspec

from volrep.agent.store import formats
from volrep.agent.store.blocks import Blocks, OldBlocks, all_blocks, batches, freeze, thaw
from volrep.agent.store.disks import Readable
from volrep.agent.store.keyvalue import Damaged, Store
from volrep.agent.store.packing import Malformed, Packed, pack
from volrep.kernel_shim.patches import BLOCK_BYTES, DISK_SHIFT

Records = dict[bytes, bytes]

_COMMIT_BYTES = 8 << 20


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

    def patches(self, sizes: Sequence[int]) -> Iterator[OldBlocks]:
        """The kept blocks, as patches that do not overlap. Blocks past the end of a truncated disk are left out."""
        unbounded = [BLOCK_BYTES << DISK_SHIFT] * len(sizes)
        for number in range(self._count):
            try:
                packed = formats.require(self._store, formats.numbered(self._data_prefix, number), _Record)
                patch = packed.unpack(unbounded).within(sizes)
                damaged = thaw(packed.damaged) & all_blocks(sizes) if packed.damaged else Blocks()
                yield OldBlocks(patch.table, patch.data, damaged)
            except Malformed as error:
                raise Damaged(f"some kept blocks cannot be read: {error}") from error

    def _record(self, prefix: bytes, number: int) -> bytes:
        if (record := self._store.get(formats.numbered(prefix, number))) is None:
            raise Damaged("some kept blocks are missing")
        return bytes(record)

    def _commit(self, records: Records, added: Blocks, commit: Callable[[Records], None] | None) -> None:
        (commit or self._store.commit)(records)
        self._count += len(records) // 2
        self.blocks |= added
