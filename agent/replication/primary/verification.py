"""Comparing a streaming backup with the primary, exactly, while both are being written.

Each batch is read from the disk, past its cache, then the writes made during the read are laid over it from the
log. That gives the batch as it was at one position, and its probe goes into the stream at just that
position. So no block is skipped and no write raises a false alarm.
"""

from collections import deque

import msgspec

from volrep.agent.replication.messages import Answer, Probe
from volrep.agent.replication.primary.overlay import roll_forward
from volrep.agent.replication.primary.source import Source
from volrep.agent.replication.resync.compare import Comparison
from volrep.agent.store.blocks import BATCH_BLOCKS, Blocks, blocks_in, bytes_in, next_batch

_PROBES_IN_FLIGHT = 3


class Verification:
    """One pass over `blocks`. If the backup stops streaming, it is `interrupted`, and `unchecked` is left to do.

    `differences` include the blocks that either side cannot read, and those that fail the backup's checksums.
    """

    def __init__(self, blocks: Blocks, batch_blocks: int = BATCH_BLOCKS) -> None:
        self.unchecked = blocks.copy()
        self.differences = Blocks()
        self.interrupted = False
        self._unread, self._batch_blocks = blocks.copy(), batch_blocks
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
            start, limit = source.capture.head, max(1, min(self._batch_blocks, source.policy.slice_bytes >> 12))
            batch = next_batch(self._unread, source.disks, limit=limit)
            (data, unreadable), end = source.disks.read_uncached(batch.table), source.capture.settled_head()
            if not roll_forward(source, batch, data, start, end):
                return None
            self._upcoming = end, Comparison(batch, data, list(source.disks.sizes))
            self.differences |= blocks_in(unreadable)
            self._unread -= batch.blocks
        return self._upcoming[0] if self._upcoming else None

    def take(self) -> Probe | None:
        if self._upcoming is None:
            return None
        self._sent.append(self._upcoming[1])
        self._upcoming = None
        return msgspec.structs.replace(self._sent[-1].probe, verifies=True)

    def awaits_answer(self) -> bool:
        return bool(self._sent)

    def answered(self, answer: Answer) -> None:
        self.differences |= self._sent[0].differences(answer)
        self.unchecked -= self._sent[0].blocks
        self._sent.popleft()
