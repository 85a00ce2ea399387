"""The primary's side of a volume: the log, the backups, and what must be on disk when.

The intent map covers every write that is not durably in the log or in a dirty map. So intent bits are cleared only
after the images are synced and the state is saved, and chunks of the log are deleted only in the transaction that saves
the dirty maps into which they were folded.
"""

import contextlib
import errno
import threading
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

from volrep.agent.base.errors import describe
from volrep.agent.cluster.positions import IntentVersion
from volrep.agent.replication.counters import CounterSource, Inherited
from volrep.agent.replication.messages import Label, Origin
from volrep.agent.replication.past import Past
from volrep.agent.replication.primary.folding import fold_slice
from volrep.agent.replication.primary.known_rot import KnownRot
from volrep.agent.replication.primary.progress import BackupProgress, DirtyMap, ProgressRecord
from volrep.agent.replication.primary.source_state import ARCHIVE_PREFIX, MAP_PREFIX, PROBE_KEY, STATE_KEY, SourceState
from volrep.agent.store import formats
from volrep.agent.store.blocks import blocks_in
from volrep.agent.store.disks import Disks
from volrep.agent.store.keyvalue import Store
from volrep.agent.store.log import Capture, DamagedChunk, Log, LostRecords
from volrep.kernel_shim.records import HEADER


@dataclass(frozen=True)
class Policy:
    """`window` and `compression` are None for auto."""

    log_bytes: int = 1 << 30
    window: int | None = None
    compression: int | None = None
    slice_bytes: int = 4 << 20
    linger_ns: int = 80_000_000
    spill_after_ns: int = 1_000_000_000
    large_map_bytes: int = 64 << 20


class Source:
    """`lock` protects the backups' progress and is never held across a disk write. See `recovery.open_source`."""

    def __init__(
        self, store: Store, disks: Disks, capture: Capture, log: Log, state: SourceState, policy: Policy,
        wall_clock_ns: Callable[[], int],
    ) -> None:  # fmt: skip
        self.disks, self.capture, self.log, self.policy = disks, capture, log, policy
        self.lineage, self.past, self.labels = state.lineage, state.known_past(), state.labels
        self.counters: CounterSource = Inherited(state.counters, capture.head)
        self.lock, self.rot = threading.RLock(), KnownRot(state.rot)
        self.backups: dict[str, BackupProgress] = {}
        self.guests: list[BackupProgress] = []
        self.hurry_until = self.generation = 0
        self.is_saved = False
        self.error: str | None = None
        self._store, self.wall_clock_ns = store, wall_clock_ns
        self._draining = threading.RLock()
        self._fingerprints, self._saves = state.fingerprints, state.saves
        self._saved_maps: dict[str, tuple[BackupProgress, int] | None] = {}
        self._damaged_until = 0
        self._swept_at: int | None = None
        self._no_spill_until_ns = 0
        self._syncing = False
        for node, record in state.backups.items():
            self.backups[node] = BackupProgress(record, formats.load(store, MAP_PREFIX + node.encode(), DirtyMap))
            self._saved_maps[node] = (self.backups[node], 0)

    def intent_version(self) -> IntentVersion:
        return IntentVersion(self.capture.stream, self.capture.intent_serial, self._saves)

    def origin(self) -> Origin:
        streams = (*(ancestor.stream for ancestor in self.lineage.ancestors), self.lineage.stream)
        return Origin(self.generation, streams, self.past)

    def set_backups(self, nodes: Collection[str]) -> None:
        with self.lock:
            archives = {key: progress for key, progress in self.backups.items() if key.startswith(ARCHIVE_PREFIX)}
            self.backups = {node: self.backups.get(node) or self.stranger() for node in nodes} | archives

    def set_archive(self, archive: str | None) -> None:
        """An archive's progress is kept like a backup's, under a key that no node has."""
        with self.lock:
            others = {key: progress for key, progress in self.backups.items() if not key.startswith(ARCHIVE_PREFIX)}
            key = f"{ARCHIVE_PREFIX}{archive}"
            self.backups = others | {key: self.backups.get(key) or self.stranger()} if archive else others

    @property
    def backup_count(self) -> int:
        return sum(not key.startswith(ARCHIVE_PREFIX) for key in self.backups)

    def stranger(self) -> BackupProgress:
        """Progress for a backup whose copy is unknown. Hold `lock` until it is in `backups` or `guests`."""
        return BackupProgress(ProgressRecord(self.fresh_replay_from(), behind_since_ns=self.capture.now_ns()))

    def fresh_replay_from(self) -> int:
        """The offset from which the log covers every future write.

        It includes a GAP record at the head, because that may stand for writes that are still to come.
        """
        head = self.capture.settled_head()
        return head - HEADER.size if self.capture.hole_end == head > self.capture.tail else head

    def label(self, name: str) -> int:
        with self.lock:
            self.hurry_until = offset = self.capture.head
            self.labels = [*self.labels, Label(name, offset)]
        self.save()
        return offset

    def report_damage(self, end: int) -> None:
        self._damaged_until = max(self._damaged_until, end)

    def report_unreadable(self, damage: DamagedChunk) -> None:
        if not isinstance(damage, LostRecords):  # those are folded like any other hole in the ring
            self.report_damage(damage.end)

    def distrust(self) -> None:
        """Has every block compared, because the images were changed without going through the stream.

        That change is not synced and has no intent bits. It could reach a backup and then be lost here in a power cut,
        so every intent bit is set. No copy so far is in the past of the changed image.
        """
        with self._draining:
            # The GAP outlives this agent, and the next one must not take it for an overflow.
            self._begin_past_at(self.capture.head + 1)
            with contextlib.suppress(OSError):
                self.save()
            self.capture.report_gap(everywhere=True)
            self.report_damage(head := self.capture.settled_head())
            self._begin_past_at(head)
            self.fold(self._damaged_until)
            self.save()

    def drain_ring(self) -> None:
        """Keeps the ring from filling. Call whenever it holds anything, and at least every few milliseconds of load."""
        with self._draining:
            if not self._fold_holes():
                return
            capture = self.capture
            if capture.head - capture.tail >= capture.ring_bytes // 2:
                self._spill(capture.head - capture.ring_bytes // 4)
            # A step at a time, as the younger records of a stream that is moving will soon be acknowledged.
            head = capture.head
            while capture.tail < head and self._has_waited(capture.tail):
                if not self._spill(min(head, capture.tail + 2 * self.policy.slice_bytes)):
                    break
            if self.log.doomed_bytes >= 4 * self.policy.slice_bytes or self.log.stored_bytes > self.policy.log_bytes:
                self._attempt(lambda: self._make_room(0))

    def release(self) -> None:
        """Frees what every backup has acknowledged, unless another thread is draining the ring and will do so."""
        if self._draining.acquire(blocking=False):
            try:
                with self.lock:
                    self._trim()
            finally:
                self._draining.release()

    def grow(self, sizes: Sequence[int], announce: Callable[[], None]) -> None:
        """`announce` puts the growth into the stream."""
        self.disks.grow(sizes)
        announce()
        self.sync_disks()
        self.save()

    def checkpoint(self) -> None:
        """Clears the intent bits of regions that were idle since the previous call. May take as long as a sync."""
        if self.error:
            self._attempt(self._probe)
        if not self.capture.has_intent_bits() and not self.log.doomed_bytes and not self._maps_changed():
            return
        clear = self._swept_at is not None and self.capture.has_intent_bits(idle_only=True)
        if clear:
            self.sync_disks(can_wait=True)
            with self._draining:
                if not self._spill(max(self._swept_at or 0, self.capture.hole_end)):
                    return
        self.save()
        self._swept_at = self.capture.sweep(clear)

    def settle(self) -> None:
        """Clears every intent bit, so that the next start compares nothing. Writes must have stopped."""
        self._swept_at = self.capture.sweep(False)
        self.sync_disks()
        with self._draining:
            if not self._spill(self.capture.head):
                raise OSError(errno.EIO, "the disk has failed")
        self.save()
        self.capture.sweep(True)

    def sync_disks(self, *, can_wait: bool = False) -> None:
        """Syncs the images.

        A failed sync may drop dirty pages, and the kernel reports it only once. So the state first records that a sync
        is under way, and an agent that restarts in that state assumes that it failed. Unless `can_wait`, the sync goes
        ahead even if the state cannot be saved.
        """
        self._syncing = True
        try:
            with contextlib.nullcontext() if can_wait else contextlib.suppress(OSError):
                self.save()
            try:
                self.disks.sync()
            except OSError as error:
                self.capture.suspend_after(error.errno or errno.EIO)
                self.capture.report_gap()
                raise
        finally:
            self._syncing = False
        with contextlib.suppress(OSError):  # a sampled block is bad; with the old ones, a start only compares more
            self._fingerprints = self.disks.fingerprints()

    def save(self) -> None:
        with self._draining:
            with self.lock:
                backups = dict(self.backups)
                versions = {node: (progress, progress.map_version) for node, progress in backups.items()}
                changed = [node for node in backups if self._saved_maps.get(node) != versions[node]]
                put = {MAP_PREFIX + node.encode(): formats.encode(backups[node].dirty_map()) for node in changed}
                put[STATE_KEY] = formats.encode(self._state())
            gone = [MAP_PREFIX + node.encode() for node in self._saved_maps if node not in backups]
            self._store.commit(put, [*gone, *self.log.doomed_keys(), PROBE_KEY])
            self._saved_maps, self.is_saved, self._saves = dict(versions), True, self._saves + 1
            self.log.forget_doomed()

    def fold(self, end: int, chosen: Callable[[BackupProgress], bool] = lambda _: True) -> None:
        """Moves what the chosen backups still need of the log before `end` into their dirty maps."""
        with self._draining:
            while True:
                with self.lock:
                    behind = [
                        progress
                        for progress in self._all_progress()
                        if progress.record.replay_from < end and chosen(progress)
                    ]
                    self._trim()
                    if not behind:
                        return
                    start = min(progress.record.replay_from for progress in behind)
                folded = fold_slice(self.log, self.capture, start, self._damaged_until, self.disks.sizes)
                if folded is None:
                    self._fold_gap(start)
                    continue
                with self.lock:
                    for progress in behind:
                        if start <= progress.record.replay_from < folded.end:
                            progress.fall_back(folded.end, folded.time_ns, dirty=folded.dirty, suspect=folded.suspect)
                    self._trim()  # damage may span a GAP, which must be released before any block is read again

    def _has_waited(self, position: int) -> bool:
        time_ns = self.log.time_at(position)
        return time_ns is not None and self.capture.now_ns() - time_ns >= self.policy.spill_after_ns

    def _begin_past_at(self, offset: int) -> None:
        with self.lock:
            self.past = Past().continued_by(self.capture.stream, offset)
            for progress in self.backups.values():
                progress.forget_verdict()

    def _fold_gap(self, start: int) -> None:
        """Folds the GAP record at `start` into the dirty maps.

        A GAP stands for every write until the ring is released past it, so the intent bits are read only after that.
        """
        self.fold(start)
        with self.lock:
            behind = [progress for progress in self._all_progress() if progress.record.replay_from <= start]
            if any(progress.record.replay_from < start for progress in behind):
                return  # a backup has just connected further back, and must be folded up to here first
            end, time_ns = start + HEADER.size, self.capture.now_ns()
            self.log.trim(end)
            self.capture.settled_head()
            suspect = blocks_in(self.capture.intent_regions())
            for progress in behind:
                progress.fall_back(end, time_ns, suspect=suspect)
            self.labels = [label for label in self.labels if label.offset > end]

    def _fold_holes(self) -> bool:
        """Does nothing and returns False while the volume is suspended.

        The last hole is then the failure itself. The writes before it must still reach the backups from the log, as the
        image may never be read again. A suspension begins before its hole appears, so the two are read the other way.
        """
        end = max(self.capture.hole_end, self._damaged_until)
        if self.capture.is_suspended:
            return False
        self.fold(end)
        return True

    def _spill(self, end: int) -> bool:
        """Frees the ring up to `end`, by storing its records in the log or else folding them into the dirty maps.

        Returns False if a suspension has cut that short.
        """
        while self.capture.tail < end:
            step = min(end, self.capture.tail + 2 * self.policy.slice_bytes)
            if not self._fold_holes():
                return False
            self.fold(step, self._prefers_map)
            if self.capture.tail >= step:
                continue
            is_backing_off = self.capture.now_ns() < self._no_spill_until_ns
            if is_backing_off or not self._attempt(lambda: self._store_slice(end)):
                self.fold(step)
        return True

    def _store_slice(self, end: int) -> None:
        """Stores the next slice. It may exceed its limit by one write, so room is made for its actual size."""
        chunks = self.log.next_chunks(end, min(2 * self.policy.slice_bytes, self.policy.log_bytes // 4))
        self._make_room(sum(map(len, chunks.values())))
        self.log.store(chunks)

    def _probe(self) -> None:
        """Tests whether a failed disk works again. A stream that keeps up writes no log, so nothing else would tell."""
        self._store.commit({PROBE_KEY: bytes(self.policy.slice_bytes)})
        self.save()

    def _make_room(self, wanted_bytes: int) -> None:
        limit = self.policy.log_bytes - wanted_bytes
        if self.log.stored_bytes - self.log.doomed_bytes > limit:
            self.fold(min(self.capture.tail - limit + self.policy.log_bytes // 4, self.capture.head))
        if self.log.doomed_bytes and (not wanted_bytes or self.log.stored_bytes > limit):
            self.save()

    def _prefers_map(self, progress: BackupProgress) -> bool:
        """Logging for a backup that will not replay the log any time soon is wasted work."""
        far_behind = not progress.connected or progress.owed_bytes > self.policy.large_map_bytes
        return progress.record.resyncing and far_behind

    def _attempt(self, action: Callable[[], None]) -> bool:
        """Runs a write to the log, and returns whether it succeeded.

        A full or failing disk must not stop replication, so the caller falls back on the dirty maps in memory.
        """
        try:
            action()
        except DamagedChunk as damage:
            self.report_unreadable(damage)
            return False
        except OSError as error:
            self.error = f"the log cannot be written ({describe(error)})"
            self._no_spill_until_ns = self.capture.now_ns() + 5 * self.policy.spill_after_ns
            return False
        self.error = None
        return True

    def _trim(self) -> None:
        self.log.trim(
            min((progress.record.replay_from for progress in self._all_progress()), default=self.capture.head)
        )
        self.labels = [label for label in self.labels if label.offset >= self.log.start]

    def _all_progress(self) -> Iterable[BackupProgress]:
        return [*self.backups.values(), *self.guests]

    def _maps_changed(self) -> bool:
        with self.lock:
            versions = {node: (progress, progress.map_version) for node, progress in self.backups.items()}
            return self._saved_maps != versions

    def _state(self) -> SourceState:
        return SourceState(
            self.lineage,
            self.log.start,
            self.capture.tail,
            {node: progress.record for node, progress in self.backups.items()},
            self.labels,
            self.capture.intent_serial,
            self._fingerprints,
            self.capture.now_ns(),
            self.wall_clock_ns(),
            self._syncing,
            self.past,
            self._saves + 1,
            counters=self.counters.at(self.capture.head),
            rot=self.rot.digests,
        )
