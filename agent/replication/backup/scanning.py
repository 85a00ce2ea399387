"""Passes over a whole copy: building the checksums that it lacks, and checking it and its history by itself.

Each goes in short steps, so that the stream goes on between them.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from volrep.agent.replication.backup import checking
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.blocks import LONGEST_HOLE_BLOCKS, Batch, Blocks, OldBlocks, all_blocks, next_batch, runs_of
from volrep.agent.store.checked_disks import BUILT
from volrep.agent.store.copy_on_write import DIVERGED, FALLBACK
from volrep.agent.store.damage import Damaged
from volrep.agent.store.history import History, Point
from volrep.kernel_shim.checksums import KNOWN
from volrep.kernel_shim.patches import BLOCK_BYTES, DISK_SHIFT, data_bytes_of

Step = Callable[[str, int, int], AbstractContextManager[object]]
"""Holds the replica's lock for one step. It is given an activity, and the bytes that are done of a total."""


@dataclass
class Findings:
    """`built_bytes` had no checksum, so they were only read. `points` are those that cannot be recovered whole.

    `damaged_images` are the names of the other stores of old blocks whose image cannot.
    """

    sizes: list[int] = field(default_factory=list)
    damaged: Blocks = field(default_factory=Blocks)
    unreadable: Blocks = field(default_factory=Blocks)
    built_bytes: int = 0
    points: list[Point] = field(default_factory=list)
    damaged_images: list[str] = field(default_factory=list)


class Builder:
    """Gives an unconfirmed checksum to each block that has none. How far it has come is saved with the copy's state."""

    def __init__(self, replica: Replica) -> None:
        self._replica, self._missing, self._resumes_at = replica, Blocks(), (0, 0)

    @property
    def has_work(self) -> bool:
        """A resync settles the checksums of what it compares or sends, so it goes first."""
        return self._replica.checked.build_from != BUILT and self._replica.is_up_to_date()

    def step(self) -> int:
        """Returns the bytes that it read. The caller holds the replica's lock. Raises `OSError`."""
        replica, checked = self._replica, self._replica.checked
        salt, start, read_bytes = checked.table.salt, checked.build_from, 0
        if not self.has_work:
            return 0
        if not self._missing or self._resumes_at != (salt, start):
            start = self._survey(start)
        else:
            batch = next_batch(self._missing, replica.disks)
            _examine(replica, batch, Findings())
            self._missing -= batch.blocks
            start, read_bytes = batch.blocks.max() + 1, data_bytes_of(batch.table)
        checked.note_built(salt, start)
        self._resumes_at = salt, start
        return read_bytes

    def _survey(self, start: int) -> int:
        """Looks at the next stretch of the table, and returns the block to go on from."""
        checked, sizes, disk = self._replica.checked, self._replica.state.sizes, start >> DISK_SHIFT
        self._missing = Blocks()
        if disk >= len(sizes):
            return BUILT
        end = min(start + LONGEST_HOLE_BLOCKS, (disk << DISK_SHIFT) - sizes[disk] // -BLOCK_BYTES)
        if start >= end:
            return disk + 1 << DISK_SHIFT
        self._missing = Blocks().union(*(missing for missing, _ in checked.table.survey(start, end))) - checked.damaged
        return self._missing.min() if self._missing else end


def scan(replica: Replica, step: Step) -> Findings:
    """Checks the image past the page cache, and all old blocks that are kept. Raises `OSError`."""
    found = Findings(list(replica.state.sizes))
    blocks = all_blocks(found.sizes)
    total_bytes = len(blocks) * BLOCK_BYTES
    while blocks:
        with step("checking the copy", total_bytes - len(blocks) * BLOCK_BYTES, total_bytes):
            _examine(replica, batch := next_batch(blocks, replica.checked), found)
        blocks -= batch.blocks
    on_disks, cow = found.damaged | found.unreadable, replica.cow

    def read_kept(name: str, damaged: Blocks) -> Blocks | None:
        patches = kept.patches(replica.disks.sizes) if (kept := cow.kept.get(name)) else iter(())
        return _lay_over(damaged, patches, lambda: cow.kept.get(name) is kept, step)

    latest = read_kept(FALLBACK, on_disks)
    if latest is None or latest - on_disks:
        found.damaged_images.append(FALLBACK)
    if DIVERGED in cow.kept and read_kept(DIVERGED, on_disks) != Blocks():
        found.damaged_images.append(DIVERGED)
    for history in filter(None, (cow.history, cow.kept_points)):
        found.points += _damaged_points(replica, history, latest, step)
    return found


def _examine(replica: Replica, batch: Batch, found: Findings) -> None:
    if data_bytes_of(batch.table):
        checked = checking.check(replica, batch.blocks)
        found.damaged |= checked.damaged
        found.unreadable |= checked.unreadable
        found.built_bytes += len(checked.missing) * BLOCK_BYTES
    elif replica.is_up_to_date():  # a hole
        table = replica.checked.table
        for missing, _ in list(table.survey(batch.blocks.min(), batch.blocks.max() + 1)):
            for first, end in runs_of(missing - replica.checked.damaged):
                table.put_zeros(first, end, KNOWN)


def _damaged_points(replica: Replica, history: History, damaged: Blocks | None, step: Step) -> list[Point]:
    """Goes back from the latest image, in which `damaged` are bad, or all is if that is None."""

    def is_kept() -> bool:
        is_open = history in (replica.cow.history, replica.cow.kept_points)
        return is_open and history.has_point(point.number)

    lost = []
    for point in history.points[::-1]:
        if damaged is not None:
            damaged = _lay_over(damaged, history.step_patches(point, replica.disks.sizes), is_kept, step)
        if (damaged is None or damaged & all_blocks(point.sizes)) and is_kept():
            lost.append(point)
    return lost[::-1]


def _lay_over(damaged: Blocks, patches: Iterator[OldBlocks], is_kept: Callable[[], bool], step: Step) -> Blocks | None:
    """The bad blocks of an image once the patches lie over it, or None if they cannot be read."""
    while True:
        with step("checking the history", 0, 0):
            try:
                if not is_kept() or (patch := next(patches, None)) is None:
                    return damaged
            except Damaged:
                return None
        damaged = patch.over(damaged)
