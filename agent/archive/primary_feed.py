"""An archive as one more backup of a primary: it has a `BackupProgress`, and a `Sender` runs each of its rounds."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence

from volrep.agent.archive.feed import Change, FeedClosed, Gate, Moment, Question
from volrep.agent.cluster.positions import Position, ReplicaStatus
from volrep.agent.replication.messages import Ack, Commit, Label, Probe, ResyncPart
from volrep.agent.replication.primary.live_copy import all_differ
from volrep.agent.replication.primary.progress import BackupProgress
from volrep.agent.replication.primary.sender import Sender
from volrep.agent.replication.primary.source import Source
from volrep.agent.replication.primary.source_state import ARCHIVE_PREFIX
from volrep.agent.store.blocks import Blocks, bytes_in, data_blocks, next_batch
from volrep.agent.store.disks import Readable
from volrep.agent.store.packing import Packed, pack
from volrep.kernel_shim.patches import Patch

_REMEMBERED_MARKS = 64


class PrimaryFeed:
    """`wall_ns` turns stream time into wall time. `look_for_bypass` tells the source of any foreign write so far.

    While the progress has had just `exact_while` setbacks, the log alone leads on from the archive's last point.
    """

    def __init__(
        self, source: Source, archive: str, wall_ns: Callable[[int], int], look_for_bypass: Callable[[], None]
    ) -> None:
        self.source, self.wall_ns, self.look_for_bypass = source, wall_ns, look_for_bypass
        self.gate, self.expected_marks = Gate(), 0
        self._archive, self._counting = archive, threading.Lock()
        self._recorded: list[Label] = []
        self._is_confirmed = False
        self.exact_while: int | None = None
        source.set_archive(archive)

    @property
    def sizes(self) -> Sequence[int]:
        return self.source.disks.sizes

    def lag_seconds(self) -> float | None:
        if (progress := self._progress) is None:
            return 0.0
        record, capture = progress.record, self.source.capture
        if self._is_confirmed and not record.resyncing and record.replay_from >= capture.head and not self.labels_due():
            return None
        oldest_ns = record.behind_since_ns or self.source.log.time_at(record.replay_from)
        return max(0.0, (capture.now_ns() - oldest_ns) / 1e9) if oldest_ns else 0.0

    def obstacle(self, _archived: Position | None) -> str | None:
        return "the primary's disk fails" if self.source.capture.is_suspended else None

    def rest(self) -> None:
        with self.gate.passing():
            progress, head = self._progress, self.source.capture.head
            # Folding the hole of a suspension would take from the backups the log before it. See `Source._fold_holes`.
            if progress and not self.expected_marks and not self.obstacle(None) and progress.record.replay_from < head:
                self.source.fold(head, lambda other: other is progress)

    def begin(self, status: ReplicaStatus) -> "PrimaryRound":
        with self.gate.passing():
            self._is_confirmed = False
            self.source.set_archive(self._archive)
            self.rest()
            return PrimaryRound(self, self.source.backups[ARCHIVE_PREFIX + self._archive], status)

    def allocated_bytes(self) -> int:
        with self.gate.passing():
            return bytes_in(data_blocks(self.source.disks))

    @contextlib.contextmanager
    def expecting_mark(self) -> Iterator[None]:
        """The log is kept meanwhile, because a map of blocks cannot stop at the mark."""
        with self.gate.passing(), self._counting:
            self.expected_marks += 1
        try:
            yield
        finally:
            with self._counting:
                self.expected_marks -= 1

    def can_mark(self) -> bool:
        with self.source.lock:
            return (progress := self._progress) is not None and progress.setbacks == self.exact_while

    def has_recorded(self, label: str, offset: int) -> bool:
        return Label(label, offset) in self._recorded

    def labels_due(self) -> list[Label]:
        start = progress.record.replay_from if (progress := self._progress) else 0
        return [label for label in self.source.labels if label.offset >= start and label not in self._recorded]

    def note_commit(self, labels: list[Label]) -> None:
        older, recent = self._recorded[:-_REMEMBERED_MARKS], self._recorded[-_REMEMBERED_MARKS:]
        self._recorded = [*(label for label in older if label in self.source.labels), *recent, *labels]
        with self.source.lock:
            progress, self._is_confirmed = self._progress, True
            self.exact_while = progress.setbacks if progress and not progress.record.resyncing else None

    def forget(self) -> None:
        with self.gate.passing():
            self.source.set_archive(None)
            self.exact_while = None

    def close(self) -> None:
        self.gate.close()
        if progress := self._progress:
            with self.source.lock:  # a round that is under way can no longer put these back
                progress.dirty |= progress.dirty_in_flight
                progress.suspect |= progress.suspect_in_flight
                progress.dirty_in_flight, progress.suspect_in_flight, progress.connected = Blocks(), Blocks(), False

    @property
    def _progress(self) -> BackupProgress | None:
        return self.source.backups.get(ARCHIVE_PREFIX + self._archive)


class _ArchiveSender(Sender):
    """Leaves compression to the archive. A resync that has read nothing from the image stops at the first mark."""

    def __init__(self, feed: PrimaryFeed, progress: BackupProgress, status: ReplicaStatus) -> None:
        before, feed.exact_while = feed.exact_while, None
        super().__init__(feed.source, progress, status)
        # Greeting the archive is itself one setback.
        self._exact_while = feed.exact_while = None if before is None or progress.owed_bytes else before + 1
        self._labels_due, self.labels = feed.labels_due, list[Label]()

    def _replay(self) -> ResyncPart | Commit | None:
        if self._commit_at is None:
            head = self._source.capture.settled_head()
            with self._source.lock:
                due = self._labels_due() if self._progress.setbacks == self._exact_while else []
            self._commit_at = min([head, *(label.offset for label in due)])
            self._commit_sizes = list(self._source.disks.sizes)
            self.labels = [label for label in due if label.offset == self._commit_at]
        return super()._replay()

    def _pack(self, patch: Patch) -> Packed:
        return pack(patch, None)


class PrimaryRound:
    """Raises `Reassess` if the image turns out to have been written behind volrep's back."""

    def __init__(self, feed: PrimaryFeed, progress: BackupProgress, status: ReplicaStatus) -> None:
        self._feed, self._source, self._progress = feed, feed.source, progress
        self._sender = _ArchiveSender(feed, progress, status)
        self._next_suspect = 0

    def rewrite(self, choose: Callable[[Readable], Blocks]) -> bool:
        with self._feed.gate.passing():
            if self._feed.expected_marks or self._feed.labels_due():
                return False
            blocks = choose(self._source.disks)
            with self._source.lock:
                self._progress.fall_back(0, self._source.capture.now_ns(), dirty=blocks)
            return True

    def next(self) -> Change | Question | Moment | None:
        with self._feed.gate.passing():
            if question := self._question():
                return question
            message = self._sender.next()
            if isinstance(message, ResyncPart):
                return Change(message.patch.unpack(message.sizes), message.sizes, message.intent_version)
            if isinstance(message, Commit):
                self._feed.look_for_bypass()
                self._sender.check_past()
                time_ns, labels = self._feed.wall_ns(message.time_ns), [label.name for label in self._sender.labels]
                return Moment(message.position, time_ns, message.sizes, message.intent_version, labels)
            if isinstance(message, Probe):  # of blocks that have only just become suspect
                self._sender.receive(all_differ(message))
            return None

    def answer(self, differing: Blocks) -> None:
        with self._feed.gate.passing(), self._source.lock:
            self._progress.dirty |= differing
            self._progress.suspect_in_flight = Blocks()
            self._progress.map_version += 1

    def acknowledge(self, parts: int) -> None:
        with self._feed.gate.passing():
            self._sender.receive(Ack(None, None, parts, 0))
            self._source.release()

    def commit(self, parts: int) -> None:
        with self._feed.gate.passing():
            self._sender.receive(Ack(None, None, parts, 1))
            self._feed.note_commit(self._sender.labels)
            self._source.release()

    def close(self) -> None:
        with contextlib.suppress(FeedClosed), self._feed.gate.passing():
            self._sender.close()
            if self._progress.record.resyncing:
                self._feed.exact_while = None

    def _question(self) -> Question | None:
        """The archive's digests cannot answer a probe, so suspect blocks are settled before the sender's turn."""
        progress, disks = self._progress, self._source.disks
        with self._source.lock:
            if not progress.suspect:
                return None
            suspect_bytes, batch = bytes_in(progress.suspect), next_batch(progress.suspect, disks, self._next_suspect)
            progress.suspect -= batch.blocks
            progress.suspect_in_flight |= batch.blocks
        self._next_suspect = batch.blocks.max() + 1
        return Question(batch.read(disks), suspect_bytes)
