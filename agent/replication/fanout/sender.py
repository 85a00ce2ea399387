"""A sender that shares the fan-out set's parts when it can, and otherwise cuts its own groups."""

from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.replication.compression import Compression
from volrep.agent.replication.fanout.fanout_set import FanoutSet
from volrep.agent.replication.fanout.members import FanoutMember, RoutedPart
from volrep.agent.replication.fanout.routed_parts import Expect, Recall, Receipt
from volrep.agent.replication.fanout.routes import PRIMARY
from volrep.agent.replication.messages import Echo, Label, ToBackup, ToPrimary
from volrep.agent.replication.primary.progress import BackupProgress
from volrep.agent.replication.primary.sender import Sender, Tally
from volrep.agent.replication.primary.source import Source


class Rerouted(Exception):
    """Routed parts that the backup expects may never come. The link must start again."""


class RoutedSender(Sender):
    """While `is_watchful`, call `next_routed` every so often even if nothing has happened."""

    def __init__(
        self,
        source: Source,
        progress: BackupProgress,
        status: ReplicaStatus,
        tally: Tally,
        fanout: FanoutSet,
        node: str,
    ) -> None:
        super().__init__(source, progress, status, tally)
        self._fanout, self._node = fanout, node
        self._member: FanoutMember | None = None
        self._is_approaching = False
        self._timed_echo: tuple[int, int] | None = None
        self.echo_wanted = 1  # the first echo has no data ahead of it, so it measures the round trip

    @property
    def via(self) -> str | None:
        member = self._member
        return member.via or None if member and member.active else None

    @property
    def is_tail(self) -> bool:
        return self._member is not None and self._member.active and self._fanout.tail == self._node

    @property
    def is_watchful(self) -> bool:
        return self._is_approaching or (self._member is not None and self._fanout.is_busy())

    @property
    def compression_in_use(self) -> Compression:
        return self._fanout.compression if self._member else self.compression

    def check(self) -> None:
        """Raises `Rerouted` if the backup was dropped from the fan-out set. Call it while the link has no room."""
        if self._member and self._member.dropped:
            raise Rerouted

    def next_routed(self) -> ToBackup | Expect | Recall | bytearray | None:
        """Like `next`, but a routed part is returned as an encoded frame."""
        if self._member is None:
            message = self.next()
            if isinstance(message, Echo) and not self._timed_echo:
                self._timed_echo = message.number, self._source.capture.now_ns()
            if message or self._member is None:
                return message
        with self._fanout.lock:
            return self._next_shared(self._member)

    def receive_routed(self, message: ToPrimary | Receipt) -> None:
        fanout = self._fanout
        if isinstance(message, Receipt):
            with fanout.lock:
                if self._member and not self._member.dropped:
                    fanout.receive(self._member, message)
            return
        if isinstance(message, Echo) and self._timed_echo and self._timed_echo[0] == message.number:
            fanout.router.round_trips_ns[self._node] = self._source.capture.now_ns() - self._timed_echo[1]
        self.receive(message)

    def close(self) -> None:
        with self._fanout.lock:
            self._fanout.leave(self._node)
        super().close()

    def _limit_alone(self, limit: int) -> int:
        fanout = self._fanout
        with fanout.lock:
            if self._wants_fanout():
                self._member = fanout.join(self._node, self.cursor, self.receive)
            join_offset = (
                fanout.approach(self._node, self.cursor) if self._wants_fanout() and not self._member else None
            )
        self._is_approaching = join_offset is not None
        return self.cursor if self._member else min(limit, join_offset or limit)

    def _wants_fanout(self) -> bool:
        progress = self._progress
        undisturbed = progress.setbacks == self._setbacks and not progress.record.resyncing and not self.verification
        return undisturbed and self._source.backup_count > 1 and self._fanout.router.topology != "star"

    def _next_shared(self, member: FanoutMember) -> ToBackup | Expect | Recall | bytearray | None:
        fanout = self._fanout
        member.active = member.active and self._wants_fanout()
        fanout.advance()
        self.due_ns = fanout.due_ns if member.active else None
        self.check()
        if self._echoes < self.echo_wanted and not any(isinstance(item, Label) for item in member.queue):
            self._echoes = self.echo_wanted
            return Echo(self._echoes)
        if member.queue:
            item = member.queue.popleft()
            return self._as_frame(item) if isinstance(item, RoutedPart) else item
        if not member.active and not member.untaken:
            fanout.leave(self._node)
            self._member = None
            return self.next()
        return None

    def _as_frame(self, routed: RoutedPart) -> Expect | bytearray:
        self._count(routed.part)
        self._tally.unpacked_bytes += routed.part.data_bytes
        self._tally.packed_bytes += routed.packed_bytes
        return routed.frame if routed.route[self._node] == PRIMARY else Expect(routed.number)
