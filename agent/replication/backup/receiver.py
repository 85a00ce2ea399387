"""The backup's end of one link: takes messages in order, and says what has become durable and what is applied."""

from collections.abc import Callable, Sequence
from itertools import groupby

from volrep.agent.base.names import MAX_NAME_LENGTH
from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.replication.backup import applying, checking
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.messages import Ack, Commit, Group, Label, Probe, ResyncPart, ToBackup, ToPrimary
from volrep.agent.replication.succession import NewPrimary, checksummed_position, follow, status_of

_RESYNC_CHECKPOINT_SHARE = 4


class Receiver:
    """Handles one link. `OSError` and `ProtocolError` end it, and the next link starts by recovering the replica.

    While it `is_terse`, it says that a group is applied only with its next acknowledgement, or at `acknowledge`.
    """

    def __init__(self, replica: Replica, primary: NewPrimary, reply: Callable[[ToPrimary], None]) -> None:
        self._replica, self._reply = replica, reply
        self._commits, self.is_terse = 0, False
        with replica.lock:
            replica.recover()
            as_of = checksummed_position(replica, primary)
            follow(replica, primary)
            if replica.state.resyncing and not replica.state.quiet:
                # Resync parts from an earlier link may be only in the page cache, and comparisons will rely on them.
                replica.parts += 1
                replica.checkpoint()
            self.status: ReplicaStatus = status_of(replica)
            self.status.as_of = as_of
        self._acknowledged = Ack(self.status.position, self.status.position, self.status.parts, 0)
        self._applied = self.status.position

    def receive(self, messages: Sequence[ToBackup]) -> None:
        """Handles messages in order. Consecutive groups are staged in one transaction."""
        with self._replica.lock:
            for are_groups, run in groupby(messages, lambda message: isinstance(message, Group)):
                if are_groups:
                    self._take_groups([message for message in run if isinstance(message, Group)])
                else:
                    for message in run:
                        self._take(message)

    def rest(self) -> None:
        """Syncs the image and acknowledges. Call it when the link is idle."""
        with self._replica.lock:
            self._replica.checkpoint()
            self._acknowledge()

    @property
    def owes_acknowledgement(self) -> bool:
        return self._applied != self._acknowledged.applied

    def acknowledge(self) -> None:
        with self._replica.lock:
            self._acknowledge(applied=False)

    def _take_groups(self, groups: list[Group]) -> None:
        staged = self._replica.stage(groups)
        self._acknowledge(applied=False)
        self._replica.apply(staged)
        self._applied = self._replica.state.position
        if not self.is_terse:
            self._acknowledge()

    def _take(self, message: ToBackup) -> None:
        replica = self._replica
        if isinstance(message, ResyncPart):
            patch = replica.unpack(message)
            applying.apply_part(replica, patch, message.sizes, message.intent_version, message.keep_point)
            if replica.unsynced_bytes >= replica.keeping.unsynced_bytes // _RESYNC_CHECKPOINT_SHARE:
                self.rest()
        elif isinstance(message, Commit):
            applying.commit(replica, message)
            self._commits += 1
            self._acknowledge()
        elif isinstance(message, Probe):
            replica.grow(message.sizes)
            found = checking.answer(replica, message)
            self._acknowledge()
            self._reply(found)
        elif isinstance(message, Label):
            replica.add_point(message.name[:MAX_NAME_LENGTH])
            if replica.watcher:
                replica.watcher.labelled(message.name)
        elif not isinstance(message, Group):
            self._acknowledge(applied=False)
            self._reply(message)

    def _acknowledge(self, *, applied: bool = True) -> None:
        state = self._replica.state
        self._applied = state.position if applied else self._applied
        ack = Ack(state.position, self._applied, state.parts, self._commits)
        if ack != self._acknowledged:
            self._acknowledged = ack
            self._reply(ack)
