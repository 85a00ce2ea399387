"""Sets of 4 KiB blocks across a volume's disks, as compressed bitmaps, and reading them in bounded batches."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from pyroaring import BitMap64

from volrep.agent.store.damage import DamagedBlocks
from volrep.agent.store.disks import Readable, data_extents
from volrep.agent.store.keyvalue import Damaged
from volrep.kernel_shim.native import Buffer
from volrep.kernel_shim.patches import (
    BLOCK_BYTES,
    DISK_SHIFT,
    ROW,
    ZERO,
    Extent,
    Patch,
    squeeze,
    table_from_blocks,
    table_of,
    table_to_blocks,
)

Blocks = BitMap64

BATCH_BLOCKS = 1024
LONGEST_HOLE_BLOCKS = 1 << 17
_SHORTEST_HOLE_BLOCKS = 256


@dataclass(frozen=True, slots=True)
class OldBlocks(Patch):
    """Blocks that were read from a backup's disks. Those that were `damaged` are there too, as they were found."""

    damaged: Blocks

    def over(self, damaged: Blocks) -> Blocks:
        """The damaged blocks of an image once this lies over it."""
        return (damaged - blocks_of(self.table) if damaged else damaged) | self.damaged


@dataclass(frozen=True)
class Batch:
    """Some blocks of a set, and their table: DATA rows to be read, or one ZERO row for a hole."""

    blocks: Blocks
    table: bytes

    def read(self, disks: Readable) -> Patch:
        return squeeze(self.table, disks.read(self.table))

    def salvage(self, disks: Readable) -> OldBlocks:
        """As `read`, but blocks that fail their checksums are named rather than raised."""
        try:
            data, damaged = disks.read(self.table), Blocks()
        except DamagedBlocks as error:
            data, damaged = error.data, error.blocks
        patch = squeeze(self.table, data)
        return OldBlocks(patch.table, patch.data, damaged)


def blocks_of(table: Buffer, stride: int = ROW.size) -> Blocks:
    singles, runs = table_to_blocks(table, stride)
    blocks = Blocks()
    blocks.update(singles)
    for first, end in runs:
        blocks.add_range(first, end)
    return blocks


def blocks_in(extents: Iterable[Extent]) -> Blocks:
    blocks = Blocks()
    for offset, length, disk, _ in extents:
        base = disk << DISK_SHIFT
        blocks.add_range(base + offset // BLOCK_BYTES, base - (offset + length) // -BLOCK_BYTES)
    return blocks


def all_blocks(sizes: Sequence[int]) -> Blocks:
    return blocks_in(Extent(0, size, disk) for disk, size in enumerate(sizes))


def data_blocks(disks: Readable) -> Blocks:
    return blocks_in(extent for disk in range(len(disks.sizes)) for extent in data_extents(disks, disk))


def extents_of(blocks: Blocks, sizes: Sequence[int]) -> Iterator[Extent]:
    """The runs of the set, in order."""
    for first, end in runs_of(blocks):
        disk, offset = _place(first)
        if offset < sizes[disk]:
            yield Extent(offset, min((end - first) * BLOCK_BYTES, sizes[disk] - offset), disk)


def runs_of(blocks: Blocks) -> Iterator[tuple[int, int]]:
    """Each run as its first block and the one after its last."""
    first = _next(blocks, 0)
    while first is not None:
        yield first, (end := first + _run_length(blocks, first, 1 << DISK_SHIFT))
        first = _next(blocks, end)


def next_batch(blocks: Blocks, disks: Readable, start: int = 0, limit: int = BATCH_BLOCKS) -> Batch:
    """From block `start` on, wrapping around. The set must not be empty."""
    first = _next(blocks, start)
    first = blocks.min() if first is None else first
    if hole_blocks := _hole_at(blocks, disks, first):
        disk, offset = _place(first)
        hole = Extent(offset, _run_length(blocks, first, hole_blocks) * BLOCK_BYTES, disk, ZERO)
        return Batch(blocks_in([hole]), table_of([hole]))
    # Asking where the next hole begins would walk every extent of a dense file, for each batch.
    stride = -(-_SHORTEST_HOLE_BLOCKS // 4)
    steps = range(stride, _run_length(blocks, first, limit), stride)
    limit = next((step for step in steps if _hole_at(blocks, disks, first + step)), limit)
    table = table_from_blocks(taken := array("Q", islice(blocks.iter_equal_or_larger(first), limit)), disks.sizes)
    return Batch(Blocks(taken), table)


def batch_of(blocks: Blocks, sizes: Sequence[int]) -> Batch:
    """All of a small set as DATA rows, without the blocks that lie past the ends of the disks."""
    table = table_from_blocks(array("Q", blocks), sizes)
    return Batch(blocks_of(table), table)


def batches(blocks: Blocks, disks: Readable) -> Iterator[Batch]:
    start = 0
    while _next(blocks, start) is not None:
        batch = next_batch(blocks, disks, start)
        yield batch
        start = batch.blocks.max() + 1


def in_batches(blocks: Blocks) -> Iterator[Blocks]:
    """As `batches`, but holes are not told from data."""
    start = 0
    while _next(blocks, start) is not None:
        yield (batch := Blocks(array("Q", islice(blocks.iter_equal_or_larger(start), BATCH_BLOCKS))))
        start = batch.max() + 1


def first_of(blocks: Blocks, count: int, start: int = 0) -> Blocks:
    """Up to `count` of the set, from block `start` on, or from its beginning if none is that late."""
    skipped = blocks.rank(start - 1) if blocks and 0 < start <= blocks.max() else 0
    within = Blocks()
    for disk in range((blocks.max() >> DISK_SHIFT) + 1 if blocks else 0):
        # One range across two disks would take a container for every 256 MiB between them.
        first = max(skipped, blocks.rank((disk << DISK_SHIFT) - 1) if disk else 0)
        end = min(skipped + count, blocks.rank((disk + 1 << DISK_SHIFT) - 1))
        if first < end:
            within.add_range(blocks[first], blocks[end - 1] + 1)
    return blocks & within


def bytes_in(blocks: Blocks) -> int:
    return len(blocks) * BLOCK_BYTES


def freeze(blocks: Blocks) -> bytes:
    if not blocks:
        return b""
    blocks.run_optimize()
    return blocks.serialize()


def thaw(frozen: bytes) -> Blocks:
    try:
        return Blocks.deserialize(frozen) if frozen else Blocks()
    except ValueError as error:
        raise Damaged("a set of blocks cannot be read") from error


def _hole_at(blocks: Blocks, disks: Readable, first: int) -> int:
    """The length of the hole at this block, or 0 unless enough of it is in the set to be worth a batch."""
    disk, offset = _place(first)
    if not blocks.contains_range(first, first + _SHORTEST_HOLE_BLOCKS) or offset >= disks.sizes[disk]:
        return 0
    hole_blocks = (disks.seek(disk, offset, hole=False) - offset) // BLOCK_BYTES
    return min(hole_blocks, LONGEST_HOLE_BLOCKS) if hole_blocks >= _SHORTEST_HOLE_BLOCKS else 0


def _place(block: int) -> tuple[int, int]:
    return block >> DISK_SHIFT, (block & (1 << DISK_SHIFT) - 1) * BLOCK_BYTES


def _next(blocks: Blocks, start: int) -> int | None:
    # pyroaring never frees an iterator that begins past the last block.
    return next(blocks.iter_equal_or_larger(start)) if blocks and start <= blocks.max() else None


def _run_length(blocks: Blocks, first: int, limit: int) -> int:
    """The number of consecutive blocks in the set from `first`, up to `limit`, found by a galloping search."""
    length, stride = 1, 1
    while stride:
        if length + stride <= limit and blocks.contains_range(first + length, first + length + stride):
            length, stride = length + stride, stride * 2
        else:
            stride //= 2
    return length
