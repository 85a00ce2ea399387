"""Comparing a streaming backup with the primary, exactly, while both are being written.

Each batch is read from the live image, then the writes made during the read are laid over it from the
log. That gives the batch as it was at one position, and its probe goes into the stream at just that
position. So no block is skipped and no write raises a false alarm.
"""

from bisect import bisect_right
from collections import deque

from volrep.agent.replication.messages import Answer, Probe
from volrep.agent.replication.primary.groups import Cutter
from volrep.agent.replication.primary.source import Source
from volrep.agent.replication.resync.compare import Comparison
from volrep.agent.store.blocks import Batch, Blocks, blocks_of, bytes_in, next_batch
from volrep.kernel_shim.patches import DATA, Patch, rows

_PROBES_IN_FLIGHT = 3


class Verification:
    """One pass over `blocks`. If the backup stops streaming, it is `interrupted`, and `unchecked` is left to do."""

    def __init__(self, blocks: Blocks) -> None:
        self.unchecked = blocks.copy()
        self.differences = Blocks()
        self.interrupted = False
        self._unread = blocks
        self._upcoming: tuple[int, Comparison] | None = None
        self._sent: deque[Comparison] = deque()

    @property
    def unchecked_bytes(self) -> int:
        return bytes_in(self.unchecked)

    def is_over(self) -> bool:
        return not self._sent and (self.interrupted or not self.unchecked)

    def upcoming(self, source: Source) -> int | None:
        """The position at which the next probe must be sent."""
        if self.interrupted:
            return None
        while self._upcoming is None and self._unread and len(self._sent) < _PROBES_IN_FLIGHT:
            start = source.capture.head
            batch = next_batch(self._unread, source.disks, limit=max(1, min(1024, source.policy.slice_bytes >> 12)))
            data, end = source.disks.read(batch.table), source.capture.settled_head()
            if not _catch_up(source, batch, data, start, end):
                return None
            self._upcoming = end, Comparison(batch, data, list(source.disks.sizes))
            self._unread -= batch.blocks
        return self._upcoming[0] if self._upcoming else None

    def take(self) -> Probe | None:
        if self._upcoming is None:
            return None
        self._sent.append(self._upcoming[1])
        self._upcoming = None
        return self._sent[-1].probe

    def awaits_answer(self) -> bool:
        return bool(self._sent)

    def answered(self, answer: Answer) -> None:
        self.differences |= self._sent[0].differences(answer)
        self.unchecked -= self._sent[0].blocks
        self._sent.popleft()


def _catch_up(source: Source, batch: Batch, data: memoryview, start: int, end: int) -> bool:
    """Lays the writes between two positions over the batch. False if it has to be read again."""
    cutter = Cutter(source.log)
    while start < end:
        reached = start
        for part in cutter.cut(start, end, None):
            reached = part.end
            if blocks_of(part.patch.table).intersect(batch.blocks):
                if not data:  # a hole, which now has data in it
                    return False
                _overlay(batch.table, data, part.patch)
        if reached == start:
            return False
        start = reached
    return True


def _overlay(table: bytes, data: memoryview, patch: Patch) -> None:
    targets = [(row, piece) for row, piece in Patch(table, data).pieces() if row.kind == DATA and piece is not None]
    ends = [(row.disk, row.offset + row.length) for row in rows(table)]
    for change, new in patch.pieces():
        for row, piece in targets[bisect_right(ends, (change.disk, change.offset)) :]:
            first, last = max(row.offset, change.offset), min(row.offset + row.length, change.offset + change.length)
            if row.disk != change.disk or first >= last:
                break
            replacement = bytes(last - first) if new is None else new[first - change.offset : last - change.offset]
            piece[first - row.offset : last - row.offset] = replacement
