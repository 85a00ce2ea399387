"""Keeping restores short, by sending again what would take longer to piece together. No I/O but seeks.

Every 64 records, the time to restore the last point is estimated. If a new **base** would halve it, all data is sent
again. Otherwise, if that would halve the time for the packs of those records alone, their blocks are: a **merge**.
Either is spread over the next points, which carry it along with their own changes. Then the chain drops the old packs.
"""

from dataclasses import dataclass

from volrep.agent.archive.records import Chain, Rebase
from volrep.agent.store.blocks import Blocks, blocks_in, bytes_in, first_of
from volrep.agent.store.disks import Readable
from volrep.kernel_shim.patches import BLOCK_BYTES, DISK_SHIFT, Extent

_WORTHWHILE_FACTOR = 2


@dataclass(frozen=True)
class Merge:
    """Once its `blocks` have been sent again, the chain no longer depends on the `old` packs."""

    old: Chain
    blocks: Blocks

    def then(self, packs: Chain, blocks: Blocks) -> "Merge":
        return Merge(self.old.then(packs), self.blocks | blocks)


@dataclass(frozen=True)
class Costs:
    """What a request and a separate write cost a restore, as the bytes that it could have restored in that time.

    Every record lists every span, so past `many_spans` each chance to merge is taken, and past `most_spans` a base.
    """

    pack_bytes: int = 512 << 10
    row_bytes: int = 2 << 10
    many_spans: int = 32
    most_spans: int = 128

    def of(self, chain: Chain) -> int:
        return chain.data_bytes + chain.count * self.pack_bytes + chain.rows * self.row_bytes

    def choose(self, chain: Chain, recent: Merge, live_bytes: int) -> Rebase | Merge | None:
        """`recent` are the packs since the last choice. Merges follow each other in one run, so they add no span."""
        rows = min(recent.old.rows, len(recent.blocks))
        unmerged, merged = self.of(recent.old), bytes_in(recent.blocks) + self.pack_bytes + rows * self.row_bytes
        is_merged = unmerged >= _WORTHWHILE_FACTOR * merged or len(chain.spans) > self.many_spans
        cost = self.of(chain) - (max(0, unmerged - merged) if is_merged else 0)
        if cost >= _WORTHWHILE_FACTOR * (live_bytes + self.pack_bytes) or len(chain.spans) > self.most_spans:
            return Rebase(chain)
        return recent if is_merged and recent.old.spans else None


def advance(work: Rebase | Merge, disks: Readable, budget_bytes: int) -> tuple[Blocks, Rebase | Merge | None]:
    """The next blocks to send, and the work that is left after them."""
    if isinstance(work, Merge):
        blocks = first_of(work.blocks, max(1, budget_bytes // BLOCK_BYTES))
        return blocks, Merge(work.old, left) if (left := work.blocks - blocks) else None
    extents, disk, offset = (
        list[Extent](),
        work.cursor >> DISK_SHIFT,
        (work.cursor & (1 << DISK_SHIFT) - 1) * BLOCK_BYTES,
    )
    while disk < len(disks.sizes):
        size = disks.sizes[disk]
        if offset >= size or (offset := disks.seek(disk, offset, hole=False)) >= size:
            disk, offset = disk + 1, 0
            continue
        offset -= offset % BLOCK_BYTES
        if budget_bytes <= 0:
            return blocks_in(extents), Rebase(work.old, disk << DISK_SHIFT | offset // BLOCK_BYTES)
        length = max(1, min(disks.seek(disk, offset, hole=True) - offset, budget_bytes))
        length += -length % BLOCK_BYTES
        extents.append(Extent(offset, length, disk))
        offset, budget_bytes = offset + length, budget_bytes - length
    return blocks_in(extents), None
