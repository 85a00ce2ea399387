"""The copying phase of a resync: sends a backup's dirty blocks and compares its suspect ones.

The image is read while it is being written. That is safe, because every write from the backup's `replay_from` on is
replayed, or makes its blocks dirty again, before the backup commits.
"""

import contextlib
import threading
from collections import deque

import msgspec

from volrep.agent.replication.messages import Answer, Probe, ProtocolError
from volrep.agent.replication.primary.known_rot import KnownRot
from volrep.agent.replication.primary.progress import BackupProgress
from volrep.agent.replication.resync.compare import Comparison
from volrep.agent.store.blocks import BATCH_BLOCKS, Blocks, bytes_in, next_batch, thaw
from volrep.agent.store.disks import Readable
from volrep.agent.store.keyvalue import Damaged
from volrep.kernel_shim.patches import BLOCK_BYTES, Patch

_PROBES_IN_FLIGHT = 3


class Copier:
    """Serves one link. A block leaves the dirty map only when the backup has it durably."""

    def __init__(
        self, disks: Readable, progress: BackupProgress, lock: "threading.RLock", slice_bytes: int,
        rot: KnownRot | None = None,
    ) -> None:  # fmt: skip
        self._disks, self._progress, self._lock, self._rot = disks, progress, lock, rot or KnownRot({})
        self._batch_blocks = max(1, min(BATCH_BLOCKS, slice_bytes // BLOCK_BYTES))
        self._next_dirty = self._next_suspect = self.last_batch_bytes = 0
        self._unacknowledged: deque[tuple[int, Blocks]] = deque()
        self._comparisons: deque[Comparison] = deque()
        self._unwritten: deque[Blocks] = deque()  # one for each comparison

    def is_done(self) -> bool:
        """The caller holds the lock."""
        return not (self._progress.dirty or self._progress.suspect or self._comparisons)

    def next(self, part_number: int) -> Patch | Probe | None:
        """The next patch or probe, if any. The caller must send a patch as resync part `part_number`."""
        progress = self._progress
        with self._lock:
            # Each part costs the backup a sync, so scattered differences wait until they fill a part or all are found.
            if not progress.assessment and len(progress.dirty) >= (self._batch_blocks if progress.suspect else 1):
                batch = next_batch(progress.dirty, self._disks, self._next_dirty, self._batch_blocks)
                progress.dirty -= batch.blocks
                progress.dirty_in_flight |= batch.blocks
                progress.suspect -= batch.blocks
                self._unacknowledged.append((part_number, batch.blocks))
                self._next_dirty, comparing = batch.blocks.max() + 1, False
            elif progress.suspect and len(self._comparisons) < _PROBES_IN_FLIGHT:
                batch = next_batch(progress.suspect, self._disks, self._next_suspect, self._batch_blocks)
                progress.suspect -= batch.blocks
                progress.suspect_in_flight |= batch.blocks
                # Only once, because the backup makes new checksums of whatever it is asked about.
                unwritten = progress.unwritten & batch.blocks
                progress.unwritten -= unwritten
                self._next_suspect, comparing = batch.blocks.max() + 1, True
            else:
                return None
        self.last_batch_bytes = bytes_in(batch.blocks)
        if not comparing:
            return batch.read(self._disks)
        self._comparisons.append(Comparison(batch, self._disks.read(batch.table), list(self._disks.sizes)))
        self._unwritten.append(unwritten)
        return msgspec.structs.replace(self._comparisons[-1].probe, asks_sound=bool(unwritten))

    def answered(self, answer: Answer) -> None:
        if not self._comparisons:
            raise ProtocolError("an answer came without a question")
        comparison, assessment = self._comparisons[0], self._progress.assessment
        differences = comparison.differences(answer) - self._rot.among(comparison, answer)
        if self._unwritten[0]:
            with contextlib.suppress(Damaged):
                differences -= self._unwritten[0] & thaw(answer.sound)
        their_data = comparison.their_data(answer, differences) if assessment else Blocks()
        self._comparisons.popleft()
        self._unwritten.popleft()
        with self._lock:
            is_wanted = assessment is self._progress.assessment
            if assessment and is_wanted and (verdict := assessment.count(comparison.blocks, their_data, differences)):
                self._progress.decide(verdict)
            self._progress.dirty |= differences
            self._progress.suspect_in_flight = Blocks().union(*(waiting.blocks for waiting in self._comparisons))
            self._progress.map_version += 1

    def acknowledged(self, parts: int) -> None:
        """The caller holds the lock."""
        if self._unacknowledged and self._unacknowledged[0][0] <= parts:
            while self._unacknowledged and self._unacknowledged[0][0] <= parts:
                self._unacknowledged.popleft()
            self._progress.dirty_in_flight = Blocks().union(*(blocks for _, blocks in self._unacknowledged))
            self._progress.map_version += 1

    def close(self) -> None:
        progress = self._progress
        with self._lock:
            progress.dirty |= progress.dirty_in_flight
            progress.suspect |= progress.suspect_in_flight
            progress.dirty_in_flight, progress.suspect_in_flight = Blocks(), Blocks()
