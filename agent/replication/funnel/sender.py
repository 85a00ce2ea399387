"""A sender that rides with the convoy while it can, and goes alone while it must."""

from volrep.agent.replication.compression import Compression
from volrep.agent.replication.follower import Follower
from volrep.agent.replication.funnel.convoy import Convoy
from volrep.agent.replication.funnel.parcels import Expect, Recall, Receipt
from volrep.agent.replication.funnel.riders import Parcel, Rider
from volrep.agent.replication.funnel.routes import PRIMARY
from volrep.agent.replication.messages import Echo, Label, Standing, ToBackup, ToPrimary
from volrep.agent.replication.sender import Sender, Tally
from volrep.agent.replication.source import Source


class Rerouted(Exception):
    """Parcels that the backup expects may never come. The link must start again."""


class RoutedSender(Sender):
    """While `is_watchful`, call `next_routed` every so often even if nothing has happened."""

    def __init__(
        self, source: Source, follower: Follower, standing: Standing, tally: Tally, convoy: Convoy, node: str
    ) -> None:
        super().__init__(source, follower, standing, tally)
        self._convoy, self._node = convoy, node
        self._rider: Rider | None = None
        self._is_meeting = False
        self._timed_echo: tuple[int, int] | None = None
        self.echo_wanted = 1  # the first echo has no data ahead of it, so it measures the round trip

    @property
    def via(self) -> str | None:
        rider = self._rider
        return rider.via or None if rider and rider.aboard else None

    @property
    def is_tail(self) -> bool:
        return self._rider is not None and self._rider.aboard and self._convoy.tail == self._node

    @property
    def is_watchful(self) -> bool:
        return self._is_meeting or (self._rider is not None and self._convoy.is_busy())

    @property
    def compression_in_use(self) -> Compression:
        return self._convoy.compression if self._rider else self.compression

    def check(self) -> None:
        """For when the link has no room. Raises `Rerouted`."""
        if self._rider and self._rider.dropped:
            raise Rerouted

    def next_routed(self) -> ToBackup | Expect | Recall | bytearray | None:
        """As `next`. A parcel comes as a whole frame."""
        if self._rider is None:
            message = self.next()
            if isinstance(message, Echo) and not self._timed_echo:
                self._timed_echo = message.number, self._source.capture.now_ns()
            if message or self._rider is None:
                return message
        with self._convoy.lock:
            return self._ride(self._rider)

    def receive_routed(self, message: ToPrimary | Receipt) -> None:
        convoy = self._convoy
        if isinstance(message, Receipt):
            with convoy.lock:
                if self._rider and not self._rider.dropped:
                    convoy.receive(self._rider, message)
            return
        if isinstance(message, Echo) and self._timed_echo and self._timed_echo[0] == message.number:
            convoy.router.round_trips_ns[self._node] = self._source.capture.now_ns() - self._timed_echo[1]
        self.receive(message)

    def close(self) -> None:
        with self._convoy.lock:
            self._convoy.leave(self._node)
        super().close()

    def _limit_alone(self, limit: int) -> int:
        convoy = self._convoy
        with convoy.lock:
            if self._wants_company():
                self._rider = convoy.board(self._node, self.cursor, self.receive)
            meeting = convoy.approach(self._node, self.cursor) if self._wants_company() and not self._rider else None
        self._is_meeting = meeting is not None
        return self.cursor if self._rider else min(limit, meeting or limit)

    def _wants_company(self) -> bool:
        follower = self._follower
        undisturbed = follower.setbacks == self._setbacks and not follower.record.mending and not self.verification
        return undisturbed and len(self._source.followers) > 1 and self._convoy.router.topology != "star"

    def _ride(self, rider: Rider) -> ToBackup | Expect | Recall | bytearray | None:
        convoy = self._convoy
        rider.aboard = rider.aboard and self._wants_company()
        convoy.advance()
        self.due_ns = convoy.due_ns
        self.check()
        if self._echoes < self.echo_wanted and not any(isinstance(item, Label) for item in rider.queue):
            self._echoes = self.echo_wanted
            return Echo(self._echoes)
        if rider.queue:
            item = rider.queue.popleft()
            return self._as_frame(item) if isinstance(item, Parcel) else item
        if not rider.aboard and not rider.untaken:
            convoy.leave(self._node)
            self._rider = None
            return self.next()
        return None

    def _as_frame(self, parcel: Parcel) -> Expect | bytearray:
        self._count(parcel.part)
        self._tally.unpacked_bytes += parcel.part.data_bytes
        self._tally.packed_bytes += parcel.packed_bytes
        return parcel.frame if parcel.route[self._node] == PRIMARY else Expect(parcel.number)
