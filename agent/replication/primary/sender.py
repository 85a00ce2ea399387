"""The primary's end of one link to one backup: decides what to send next, and handles the replies.

    streaming --(the backup falls back to its map)--> copying --> replaying --> committing --> streaming
                                                         ^------------' (falls back again)

Copying, replaying and committing make up a resync. Replaying sends the log from the backup's `replay_from` to a head
that was read after the last block was copied. Only then is the backup's image consistent again, and it commits.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from volrep.agent.cluster.positions import Position, ReplicaStatus
from volrep.agent.replication.compression import Compression
from volrep.agent.replication.messages import (
    Ack,
    Commit,
    Echo,
    Group,
    KeepPoint,
    Label,
    Probe,
    ProtocolError,
    ResyncPart,
    ToBackup,
    ToPrimary,
)
from volrep.agent.replication.primary.copier import Copier
from volrep.agent.replication.primary.greeting import greet
from volrep.agent.replication.primary.groups import Cutter, Part, due_at_ns, group_of, is_backlog
from volrep.agent.replication.primary.progress import BackupProgress
from volrep.agent.replication.primary.source import Source
from volrep.agent.replication.primary.verification import Verification
from volrep.agent.store.log import DamagedChunk, Trimmed
from volrep.agent.store.packing import Packed
from volrep.kernel_shim.patches import Patch


class Reassess(Exception):
    """What was decided when the backup connected no longer holds. The link must start again."""


@dataclass
class Tally:
    """Byte counts for one backup.

    Applications wrote `covered_bytes` in the groups that were sent, and coalescing reduced them to `coalesced_bytes`.
    Resyncs sent or compared `copied_bytes`. Compression reduced all outgoing data from `unpacked_bytes` to
    `packed_bytes`.
    """

    covered_bytes: int = 0
    coalesced_bytes: int = 0
    copied_bytes: int = 0
    unpacked_bytes: int = 0
    packed_bytes: int = 0


class Sender:
    """One thread calls `next` and `receive`. Others may pass in an `Ack`, set `verification` and raise `echo_wanted`.

    An `Ack` that comes by way of a tail may overtake an earlier one.
    """

    def __init__(
        self, source: Source, progress: BackupProgress, status: ReplicaStatus, tally: Tally | None = None
    ) -> None:
        self.compression = Compression()
        self.verification: Verification | None = None
        self.echo_wanted = self.echoed = 0
        self.has_progressed = False
        self._tally = tally or Tally()
        self.due_ns: int | None = None
        self._source, self._progress, self._copy_id = source, progress, status.copy_id
        self._cutter = Cutter(source.log)
        self._copier = Copier(source.disks, progress, source.lock, source.policy.slice_bytes, source.rot)
        self._group: Iterator[Part] = iter(())
        self._parts = self._parts_at_commit = status.parts
        self._replays: deque[tuple[int, int]] = deque()
        self._labelled: list[Label] = []
        self._commit_at: int | None = None
        self._commit: Commit | None = None
        self._commits = self._echoes = 0
        self._commit_sizes: list[int] = []
        self._past = source.past
        greet(source, progress, status)
        with source.lock:
            self.cursor, self._setbacks = progress.record.replay_from, progress.setbacks
            progress.connected = True
            if not progress.record.resyncing:
                # An empty group restates the backup's position in this stream, as all backups must name it alike.
                self._group = iter([Part(self.cursor, self.cursor, 0, True, 0, Patch(b"", b""), 0, 0)])

    def next(self) -> ToBackup | None:
        """None means nothing to send until there are writes or a reply, or the clock reaches `due_ns`.

        Raises `Reassess`.
        """
        self.due_ns = None
        if self._commit:
            return None
        with self._source.lock:
            progress = self._progress
            self.check_past()
            if progress.is_held:
                return None
            if progress.setbacks != self._setbacks:
                self._setbacks, self._group, self._commit_at = progress.setbacks, iter(()), None
                self.cursor = max(self.cursor, progress.record.replay_from)
            resyncing, copied, head = progress.record.resyncing, self._copier.is_done(), self._source.capture.head
            labels = [label for label in self._source.labels if label.offset >= self.cursor]
        try:
            if not resyncing:
                return self._stream(head, [label for label in labels if label not in self._labelled])
            if self.verification:
                self.verification.interrupted = True
            if self._source.capture.is_suspended:  # the image may have lost writes that the backup still has
                return None
            return self._replay() if copied else self._copy()
        except Trimmed:
            self._group = iter(())
        except DamagedChunk as damage:
            self._group = iter(())
            self._source.report_unreadable(damage)
        return None

    @property
    def is_outdated(self) -> bool:
        """Whether the image has been changed behind volrep's back since the backup connected."""
        return self._source.past is not self._past and self._progress not in self._source.guests

    def check_past(self) -> None:
        if self.is_outdated:
            raise Reassess

    def receive(self, message: ToPrimary) -> None:
        progress = self._progress
        if isinstance(message, Ack):
            with self._source.lock:
                before = progress.record.replay_from, progress.record.parts
                self._acknowledged(message)
                self.has_progressed |= before != (progress.record.replay_from, progress.record.parts)
        elif isinstance(message, Echo):
            self.echoed = message.number
        elif self.verification and self.verification.awaits_answer():
            self.verification.answered(message)
        else:
            self._copier.answered(message)
        self.has_progressed |= progress.applied == self._source.capture.head

    def take_plain_ack(self, ack: Ack | None) -> bool:
        """Takes it if it only moves a streaming backup on, so that `next` has nothing new to send. For any thread."""
        progress = self._progress
        with self._source.lock:
            is_streaming = not (progress.record.resyncing or self._commit or self.verification)
            if not ack or not is_streaming or (ack.parts, ack.commits) != (self._parts_at_commit, self._commits):
                return False
            if not ack.durable or ack.durable.offset > self.cursor:
                return False
            self.receive(ack)
            return True

    def close(self) -> None:
        if self.verification:
            self.verification.interrupted = True
        with self._source.lock:
            self._copier.close()
            self._progress.connected = False

    def _stream(self, head: int, labels: list[Label]) -> ToBackup | None:
        if part := next(self._group, None):
            return self._as_group(part)
        if labels and labels[0].offset == self.cursor:
            self._labelled = [*(label for label in self._labelled if label.offset == self.cursor), labels[0]]
            return labels[0]
        stops = [label.offset for label in labels[:1]]
        if self.verification and (check := self.verification.upcoming(self._source)) is not None:
            if check == self.cursor:
                return self.verification.take()
            stops.append(check)
        if self._echoes < self.echo_wanted:
            self._echoes = self.echo_wanted
            return Echo(self._echoes)
        wanted = min(stops, default=head)
        if self.cursor >= (limit := self._limit_alone(wanted)):
            return None
        if not stops and limit == wanted and (due_ns := due_at_ns(self._source, self.cursor, limit)):
            self.due_ns = due_ns
            return None
        self._group = self._cutter.cut(self.cursor, limit, self._source.policy.window, hasty=self.compression.is_hasty)
        return self._as_group(part) if (part := next(self._group, None)) else None

    def _limit_alone(self, limit: int) -> int:
        """The furthest offset at which the next group may end. A subclass lowers it to meet the fan-out set."""
        return limit

    def _as_group(self, part: Part) -> Group:
        self._count(part)
        source = self._source
        patch = self._pack(part.patch)
        sizes = list(source.disks.sizes)
        origin = source.origin() if part.start == part.end else None
        return group_of(source, part, sizes, patch, origin)

    def _copy(self) -> ResyncPart | Probe | None:
        step = self._copier.next(self._parts + 1)
        self._tally.copied_bytes += self._copier.last_batch_bytes if step else 0
        return self._as_resync_part(step) if isinstance(step, Patch) else step

    def _replay(self) -> ResyncPart | Commit | None:
        source = self._source
        if self._commit_at is None:
            self._commit_at, self._commit_sizes = source.capture.settled_head(), list(source.disks.sizes)
        if self.cursor < self._commit_at:
            if not (part := next(self._group, None)):
                self._group = self._cutter.cut(self.cursor, self._commit_at, None)
                if not (part := next(self._group, None)):
                    return None
            self._count(part)
            if part.last:
                self._replays.append((self._parts + 1, part.end))
            return self._as_resync_part(part.patch)
        position = Position(source.capture.stream, self.cursor)
        time_ns = source.log.time_at(self.cursor) or source.capture.now_ns()
        version, counters = source.intent_version(), source.counters.at(self.cursor)
        self._commit = Commit(position, time_ns, version, self._commit_sizes, source.origin(), counters)
        return self._commit

    def _as_resync_part(self, patch: Patch) -> ResyncPart:
        source, verdict = self._source, self._progress.record.verdict
        self.check_past()  # after the verdict was read, as a change of the image ends both
        self._parts += 1
        keep_point = verdict.keep_point if verdict else None
        if not keep_point and self._progress.record.keeps_point:
            keep_point = KeepPoint.IF_ROOM
        return ResyncPart(source.intent_version(), list(source.disks.sizes), self._pack(patch), keep_point)

    def _pack(self, patch: Patch) -> Packed:
        source = self._source
        behind_bytes = source.capture.head - self.cursor + self._progress.owed_bytes
        backlog, is_awaited = is_backlog(source, behind_bytes), source.capture.flush_wanted >= self.cursor > 0
        packed = self.compression.pack(patch, source.policy.compression, backlog=backlog, is_awaited=is_awaited)
        self._tally.unpacked_bytes += len(patch.data)
        self._tally.packed_bytes += len(packed.data)
        return packed

    def _count(self, part: Part) -> None:
        self._tally.coalesced_bytes += part.data_bytes
        if part.last:
            self._tally.covered_bytes += part.written_bytes
            self.cursor = part.end

    def _acknowledged(self, ack: Ack) -> None:
        progress, record = self._progress, self._progress.record
        if ack.parts > self._parts or ack.commits > self._commits + bool(self._commit):
            raise ProtocolError("the backup acknowledged more than was sent")
        if ack.parts > self._parts_at_commit:
            record.copy_id, record.parts = self._copy_id, ack.parts
            self._copier.acknowledged(ack.parts)
            while self._replays and self._replays[0][0] <= ack.parts:
                record.replay_from = max(record.replay_from, self._replays.popleft()[1])
        if self._commit and ack.commits > self._commits:
            self._committed(self._commit)
        elif ack.durable and ack.durable.stream == self._source.capture.stream:
            since = record.since
            if not since or since.stream != ack.durable.stream or since.offset < ack.durable.offset:
                if ack.durable.offset > self.cursor:
                    raise ProtocolError("the backup acknowledged more than was sent")
                record.since, record.replay_from = ack.durable, max(record.replay_from, ack.durable.offset)
        if ack.applied and not record.resyncing:
            progress.applied = max(progress.applied or 0, ack.applied.offset)

    def _committed(self, commit: Commit) -> None:
        record = self._progress.record
        record.since, record.replay_from = commit.position, max(record.replay_from, commit.position.offset)
        record.parts, record.promotable, record.verdict = None, True, None
        record.resyncing = self._progress.setbacks != self._setbacks
        record.keeps_point &= record.resyncing
        record.behind_since_ns = commit.time_ns if record.resyncing else None
        self._progress.map_version += 1
        self._commit, self._commit_at, self._commits = None, None, self._commits + 1
        self._parts_at_commit = self._parts
