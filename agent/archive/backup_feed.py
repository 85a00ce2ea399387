"""An archive that follows a backup's copy: it notes the blocks that the stream writes there, and reads them by views.

A view keeps the old contents of whatever is overwritten while it is open, so each covers at most `log-size` of blocks.
A larger backlog is first sent in such slices. Blocks that are written again meanwhile are noted again, and the view
that takes all that is left is the point.
"""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from volrep.agent.archive import backup_note
from volrep.agent.archive.backup_note import Note
from volrep.agent.archive.feed import Change, FeedClosed, Gate, Moment, Question
from volrep.agent.cluster.positions import Position, ReplicaStatus
from volrep.agent.replication.backup import moments
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.blocks import Batch, Blocks, all_blocks, batches, blocks_of, bytes_in, data_blocks, first_of
from volrep.agent.store.damage import Damaged
from volrep.agent.store.disks import Disks, Readable
from volrep.agent.store.folder import Folder
from volrep.agent.store.view import View
from volrep.kernel_shim.patches import BLOCK_BYTES, Patch

_NOTE_SECONDS = 2.0
_WAITING_MARKS, _REMEMBERED_MARKS = 4, 64


@dataclass
class _Slice:
    """`blocks` are those that have not been read yet. `since` is when the oldest write in a moment came."""

    view: View
    blocks: Blocks
    batches: Iterator[Batch]
    is_suspect: bool = False
    moment: Moment | None = None
    since: float | None = None


class BackupFeed:
    """The replica's lock protects all of this, and of its round.

    Provided that the archive's draft is `copy_id` with at least `parts`, the archive differs from the copy only in
    `dirty`, `suspect`, the `marks` and what the round has taken.
    """

    def __init__(
        self, replica: Replica, folder: Folder, scratch: Callable[[Sequence[int]], Disks], wall_ns: Callable[[int], int]
    ) -> None:
        self.replica, self.gate = replica, Gate()
        self.dirty, self.suspect, self.marks = Blocks(), Blocks(), deque[_Slice]()
        self.copy_id: int | None = None
        self.parts = 0
        self.round: BackupRound | None = None
        self.behind_since: float | None = time.monotonic()
        self.recorded: deque[tuple[str, int]] = deque(maxlen=_REMEMBERED_MARKS)
        self._folder, self._scratch, self._wall_ns = folder, scratch, wall_ns
        self._noted: object = None
        self._noted_at = 0.0
        with replica.lock:
            if found := backup_note.load(folder, replica):
                self.copy_id, self.parts, self.dirty, self.suspect = found
            replica.watcher = self

    @property
    def sizes(self) -> Sequence[int]:
        return self.replica.state.sizes

    def written(self, patch: Patch) -> None:
        if patch.table:
            self.dirty |= blocks_of(patch.table)
            self.behind_since = self.behind_since or time.monotonic()

    def labelled(self, label: str) -> None:
        """Unless all that the archive lacks fits one view, it misses the mark."""
        is_comparing = self.suspect or (self.round and self.round.is_comparing)
        is_ready = self.copy_id is not None and not is_comparing and not self.obstacle(None)
        if is_ready and len(self.dirty) <= self._slice_blocks and len(self.marks) < _WAITING_MARKS:
            with contextlib.suppress(OSError, Damaged):
                self.marks.append(self._last_slice([label]))

    def distrusted(self) -> None:
        self.suspect, self.behind_since = all_blocks(self.replica.disks.sizes), self.behind_since or time.monotonic()

    def lag_seconds(self) -> float | None:
        slices = [*self.marks, *([taken] if (running := self.round) and (taken := running.slice) else [])]
        times = [since for since in (self.behind_since, *(found.since for found in slices)) if since is not None]
        return time.monotonic() - min(times) if times else None

    def obstacle(self, archived: Position | None) -> str | None:
        state = self.replica.state
        if not state.position or not state.whole or state.resyncing or state.suspect or state.inexact:
            return "this backup is catching up"
        if state.touched:
            return "another process has written this copy"
        if archived and archived.stream == state.position.stream and archived.offset > state.position.offset:
            return "this backup is behind the archive's last point"
        return None

    def rest(self) -> None:
        if time.monotonic() >= self._noted_at + _NOTE_SECONDS:
            with self.gate.passing():
                self.save_note()

    def begin(self, status: ReplicaStatus) -> "BackupRound":
        with self.gate.passing():
            if status.copy_id != self.copy_id or status.parts < self.parts:
                self._start_anew(status)
            with self.replica.lock:
                self.round = BackupRound(self, status.parts)
                return self.round

    def allocated_bytes(self) -> int:
        with self.gate.passing():
            return bytes_in(data_blocks(self.replica.checked))

    def expecting_mark(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def can_mark(self) -> bool:
        is_comparing = self.suspect or ((running := self.round) and running.is_comparing)
        return self.copy_id is not None and not is_comparing and len(self.dirty) <= self._slice_blocks // 2

    def has_recorded(self, label: str, offset: int) -> bool:
        return (label, offset) in list(self.recorded)

    def forget(self) -> None:
        with self.gate.passing():
            with self.replica.lock:
                self.drop_marks()
                self.replica.watcher, self.copy_id, self.behind_since = None, None, time.monotonic()
                self.dirty, self.suspect = Blocks(), Blocks()
            backup_note.delete(self._folder)

    def close(self) -> None:
        self.gate.close()
        with self.replica.lock:
            if self.round:
                self.round.end()
            self.drop_marks()
            self.save_note()
            self.replica.watcher = None

    def next_slice(self, start: int) -> _Slice | None:
        """The caller holds the lock. `start` is where the last slice ended, so that no block waits for ever."""
        if self.marks:
            return self.marks.popleft()
        if self.obstacle(None) or not self.replica.is_up_to_date():
            return None
        if self.suspect:
            taken = self._slice(first_of(self.suspect, self._slice_blocks, start), is_suspect=True)
            self.suspect -= taken.blocks
        elif len(self.dirty) > self._slice_blocks:
            taken = self._slice(first_of(self.dirty, self._slice_blocks, start))
            self.dirty -= taken.blocks
        else:
            taken = self._last_slice([])
        return taken

    def drop_marks(self) -> None:
        while self.marks:
            self.put_back(self.marks.pop())

    def put_back(self, taken: _Slice) -> None:
        taken.view.close()
        (self.suspect if taken.is_suspect else self.dirty).update(taken.blocks)
        self.behind_since = min(self.behind_since or time.monotonic(), taken.since or time.monotonic())

    @property
    def _slice_blocks(self) -> int:
        return self.replica.keeping.unsynced_bytes // BLOCK_BYTES

    def _last_slice(self, labels: list[str]) -> _Slice:
        state, taken = self.replica.state, self._slice(self.dirty)
        position, time_ns = state.position or Position(0, 0), self._wall_ns(state.time_ns)
        taken.moment = Moment(position, time_ns, list(state.sizes), state.seen, labels)
        taken.since, self.behind_since, self.dirty = self.behind_since or time.monotonic(), None, Blocks()
        return taken

    def _slice(self, blocks: Blocks, *, is_suspect: bool = False) -> _Slice:
        view = moments.open_view(self.replica, moments.Moment(), self._scratch(self.sizes))
        view.narrow_to(blocks)
        return _Slice(view, blocks.copy(), batches(blocks & all_blocks(view.sizes), view), is_suspect)

    def _start_anew(self, status: ReplicaStatus) -> None:
        self.forget()  # durably, as the archive's count of parts may come to pass the note's again
        with self.replica.lock:
            self.replica.watcher = self
        lacking = data_blocks(self.replica.checked) if status.blank else all_blocks(self.replica.disks.sizes)
        with self.replica.lock:
            (self.dirty if status.blank else self.suspect).update(lacking)
            self.copy_id, self.parts = status.copy_id, status.parts

    def save_note(self) -> None:
        self._noted_at = time.monotonic()
        with self.replica.lock:
            state = self.replica.state
            version = (state.position, state.parts, self.copy_id, self.parts, len(self.suspect))
            if self.copy_id is None or version == self._noted or not self.replica.is_up_to_date():
                return
            dirty, suspect = self.round.taken() if self.round else (Blocks(), Blocks())
            dirty = dirty.union(self.dirty, *(mark.blocks for mark in self.marks))
            note = Note.of(state, self.copy_id, self.parts, dirty, suspect | self.suspect)
        if backup_note.save(self._folder, note):
            self._noted = version


class BackupRound:
    def __init__(self, feed: BackupFeed, parts: int) -> None:
        self.slice: _Slice | None = None
        self._feed, self._lock, self._parts = feed, feed.replica.lock, parts
        self._unacknowledged: deque[tuple[int, Blocks]] = deque()
        self._asked, self._cursor = Blocks(), 0

    @property
    def is_comparing(self) -> bool:
        return (taken := self.slice) is not None and taken.is_suspect

    def rewrite(self, choose: Callable[[Readable], Blocks]) -> bool:
        with self._feed.gate.passing():
            blocks = choose(self._feed.replica.checked)
            with self._lock:
                if self._feed.marks:
                    return False
                self._feed.dirty |= blocks
                return True

    def next(self) -> Change | Question | Moment | None:
        feed = self._feed
        with feed.gate.passing():
            feed.rest()
            while True:
                with self._lock:
                    taken = self.slice = self.slice or feed.next_slice(self._cursor)
                if taken is None:
                    return None
                if batch := next(taken.batches, None):
                    return self._read(taken, batch)
                taken.view.close()
                if taken.moment:
                    return taken.moment
                with self._lock:
                    self.slice = None

    def answer(self, differing: Blocks) -> None:
        with self._feed.gate.passing(), self._lock:
            self._feed.dirty |= differing
            self._asked = Blocks()

    def acknowledge(self, parts: int) -> None:
        with self._feed.gate.passing():
            with self._lock:
                self._feed.parts = parts
                while self._unacknowledged and self._unacknowledged[0][0] <= parts:
                    self._unacknowledged.popleft()
            self._feed.save_note()

    def commit(self, parts: int) -> None:
        with self._feed.gate.passing(), self._lock:
            self._feed.parts = parts
            if self.slice and (moment := self.slice.moment):
                self._feed.recorded.extend((label, moment.position.offset) for label in moment.labels)
            self.slice = self._feed.round = None

    def close(self) -> None:
        with contextlib.suppress(FeedClosed), self._feed.gate.passing(), self._lock:
            if self._feed.round is self:
                self.end()

    def taken(self) -> tuple[Blocks, Blocks]:
        """The dirty and the suspect blocks that this round has yet to settle."""
        dirty, suspect = Blocks().union(*(blocks for _, blocks in self._unacknowledged)), self._asked.copy()
        if self.slice:
            (suspect if self.slice.is_suspect else dirty).update(self.slice.blocks)
        return dirty, suspect

    def end(self) -> None:
        """Without a commit. The marks that wait were counting on this round's blocks."""
        feed, (dirty, suspect) = self._feed, self.taken()
        feed.dirty |= dirty
        feed.suspect |= suspect
        feed.behind_since = feed.behind_since or time.monotonic()
        if self.slice:
            feed.put_back(self.slice)
        feed.drop_marks()
        feed.round = None

    def _read(self, taken: _Slice, batch: Batch) -> Change | Question:
        patch, self._cursor = batch.read(taken.view), batch.blocks.max() + 1
        with self._lock:
            taken.blocks -= batch.blocks
            if taken.is_suspect:
                self._asked = batch.blocks
                return Question(patch, bytes_in(self._feed.suspect) + bytes_in(taken.blocks) + bytes_in(batch.blocks))
            self._parts += 1
            self._unacknowledged.append((self._parts, batch.blocks))
            return Change(patch, list(taken.view.sizes), self._feed.replica.state.seen)
