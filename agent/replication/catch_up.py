"""The copying phase of a catch-up: sends a follower's dirty blocks and compares its suspect ones.

The image is read while it is being written. That is enough, because whatever is written from the
follower's floor on is replayed or becomes dirty again before the backup commits.
"""

import threading
from collections import deque

from volrep.agent.replication.compare import Comparison
from volrep.agent.replication.follower import Follower
from volrep.agent.replication.messages import Answer, Probe, ProtocolError
from volrep.agent.store.blocks import BATCH_BLOCKS, Blocks, bytes_in, next_batch
from volrep.agent.store.disks import Readable
from volrep.kernel_shim.patches import BLOCK_BYTES, Patch

_PROBES_IN_FLIGHT = 3


class Copier:
    """Serves one link. A block leaves the dirty map only when the backup has it durably."""

    def __init__(self, disks: Readable, follower: Follower, lock: "threading.RLock", slice_bytes: int) -> None:
        self._disks, self._follower, self._lock = disks, follower, lock
        self._batch_blocks = max(1, min(BATCH_BLOCKS, slice_bytes // BLOCK_BYTES))
        self._next_dirty = self._next_suspect = self.last_batch_bytes = 0
        self._unacknowledged: deque[tuple[int, Blocks]] = deque()
        self._comparisons: deque[Comparison] = deque()

    def is_done(self) -> bool:
        """The caller holds the lock."""
        return not (self._follower.dirty or self._follower.suspect or self._comparisons)

    def next(self, part_number: int) -> Patch | Probe | None:
        """A patch must go out as the part with this number."""
        follower = self._follower
        with self._lock:
            # Each mend costs the backup a sync, so scattered differences wait until they fill one or all are found.
            if len(follower.dirty) >= (self._batch_blocks if follower.suspect else 1):
                batch = next_batch(follower.dirty, self._disks, self._next_dirty, self._batch_blocks)
                follower.dirty -= batch.blocks
                follower.dirty_in_flight |= batch.blocks
                follower.suspect -= batch.blocks
                self._unacknowledged.append((part_number, batch.blocks))
                self._next_dirty, comparing = batch.blocks.max() + 1, False
            elif follower.suspect and len(self._comparisons) < _PROBES_IN_FLIGHT:
                batch = next_batch(follower.suspect, self._disks, self._next_suspect, self._batch_blocks)
                follower.suspect -= batch.blocks
                follower.suspect_in_flight |= batch.blocks
                self._next_suspect, comparing = batch.blocks.max() + 1, True
            else:
                return None
        self.last_batch_bytes = bytes_in(batch.blocks)
        if not comparing:
            return batch.read(self._disks)
        self._comparisons.append(Comparison(batch, self._disks.read(batch.table), list(self._disks.sizes)))
        return self._comparisons[-1].probe

    def answered(self, answer: Answer) -> None:
        if not self._comparisons:
            raise ProtocolError("an answer came without a question")
        differences = self._comparisons[0].differences(answer)
        self._comparisons.popleft()
        with self._lock:
            self._follower.dirty |= differences
            self._follower.suspect_in_flight = Blocks().union(*(waiting.blocks for waiting in self._comparisons))
            self._follower.map_version += 1

    def acknowledged(self, parts: int) -> None:
        """The caller holds the lock."""
        if self._unacknowledged and self._unacknowledged[0][0] <= parts:
            while self._unacknowledged and self._unacknowledged[0][0] <= parts:
                self._unacknowledged.popleft()
            self._follower.dirty_in_flight = Blocks().union(*(blocks for _, blocks in self._unacknowledged))
            self._follower.map_version += 1

    def close(self) -> None:
        follower = self._follower
        with self._lock:
            follower.dirty |= follower.dirty_in_flight
            follower.suspect |= follower.suspect_in_flight
            follower.dirty_in_flight, follower.suspect_in_flight = Blocks(), Blocks()
