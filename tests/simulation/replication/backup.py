"""What `agent/volume/backup.py` does with its threads, one call at a time, and the checks of what a backup offers."""

from volrep.agent.replication.backup import replica as replicas
from volrep.agent.replication.backup.moments import Moment, open_view, sizes_at
from volrep.agent.replication.backup.receiver import Receiver
from volrep.agent.replication.backup.replica import Replica, create_replica
from volrep.agent.replication.backup.replica_state import STATE_KEY, ReplicaState
from volrep.agent.replication.messages import ProtocolError
from volrep.agent.replication.primary.in_sync import GivenLease
from volrep.agent.store.blocks import data_blocks
from volrep.agent.store.copy_on_write import HISTORY
from volrep.agent.store.keyvalue import Damaged
from volrep.kernel_shim.patches import BLOCK_BYTES, Extent, table_of

from simulation.replication.links import Relay
from simulation.replication.machine import Violation
from simulation.replication.oracle import digest_of
from simulation.replication.storage import FakeDisks, File

LATEST = Moment()


def images_of(view):
    return [bytes(view.read(table_of([Extent(0, size, disk)] if size else []))) for disk, size in enumerate(view.sizes)]


def _differences(ours, theirs):
    """The blocks of `ours` that `theirs` does not have."""
    return {
        (disk, at)
        for disk, (image, other) in enumerate(zip(ours, theirs, strict=True))
        for at in range(0, len(image), BLOCK_BYTES)
        if not other[at : at + BLOCK_BYTES].ljust(BLOCK_BYTES, b"\0").startswith(image[at : at + BLOCK_BYTES])
    }


class Backup:
    def __init__(self, node):
        self._node, self._world = node, node.world
        self.descriptor, self.lease = node.local.descriptor, GivenLease(node.machine.boot_ns())
        self.relay = self._receiver = self.digest = None
        self.is_sealed, self.held_views = False, []
        self.disks = FakeDisks(node.machine, node.files)
        self.replica = self._open_replica()
        self._guarded(self.replica.recover)

    def follow(self, descriptor):
        if descriptor.primary_term != self.descriptor.primary_term:
            self.hang_up()
        self.descriptor = descriptor

    def accept(self, link, descriptor):
        def open_receiver():
            self._receiver = Receiver(self.replica, descriptor.primary_term, descriptor.fork, self.relay.acks.reply)
            link.reply(self._receiver.status)

        def to_tail(tail, held):
            self._world.reports.append((self._node.name, tail, descriptor.primary_term, held))

        self.hang_up()
        self.relay = Relay(self._node.name, link, descriptor.primary_term, to_tail)
        self._guarded(open_receiver)

    def receive(self, count):
        if relay := self.relay:
            relay.arrive(count)
            self._guarded(lambda: relay.deal_with(self._receiver.receive))
            if relay.link.is_closed and not relay.link.down:
                self.hang_up()

    def pass_on(self, count):
        relay = self.relay
        for name, frames in list(relay.onward.items()) if relay else ():
            child = self._world.nodes[name]
            if child.backup and child.backup.relay and child.backup.relay.primary_term == relay.primary_term:
                for _ in range(min(count, len(frames))):
                    child.backup.relay.arrive_from_relay(frames.popleft())
                    self._world.note("parcel relayed")
            elif not child.is_frozen:
                relay.lose_way_to(name)

    def rest(self):
        self._guarded(self._receiver.rest if self.relay else self.replica.checkpoint)

    def tidy(self):
        replica = self.replica
        if history := replica.cow.history:
            history.prune(replica.state.time_ns - replica.keeping.history_ns, replica.keeping.history_bytes)

    def hang_up(self):
        if self.relay:
            self.relay.link.is_closed, self.relay = True, None

    def view(self, moment):
        overlay = FakeDisks(self._node.machine, [File(bytes(size)) for size in sizes_at(self.replica, moment)])
        return open_view(self.replica, moment, overlay)

    def offered(self, moment=LATEST):
        """The images of a moment, or None if rot keeps them from being put together."""
        with self._world.clock.paused():
            try:
                view = self.view(moment)
            except Damaged:
                if not self._node.has_rot:
                    raise
                return None
            images = images_of(view)
            view.close()
            return images

    def check(self):
        node, state, oracle = self._node, self.replica.state, self._world.oracle
        if node.was_whole and not state.whole:
            raise Violation(f"{node.name} was seeded, and no longer offers an image")
        node.was_whole = state.whole and not node.has_rot
        self.digest = None
        if state.whole and (images := self.offered()):
            self.digest = digest_of(images)
            oracle.check_past(
                f"the image of {node.name}", self.digest, None if state.suspect or state.inexact else state.position
            )
        if node.set_aside:
            self._check_set_aside(*node.set_aside)

    def _check_set_aside(self, generation, images):
        """What the next primary did not begin with is set aside, unless this copy has it still."""
        node, inherited = self._node, self._world.first_images.get(generation)
        state = self.replica.state
        if state.diverged:
            if self.offered(Moment(diverged=True)) not in (images, None):
                raise Violation(f"what {node.name} set aside is not the image that it had as primary")
        elif inherited and not (node.has_rot or state.suspect or state.inexact):
            node.set_aside = None
            if _differences(images, inherited) & _differences(images, self.offered()):
                raise Violation(f"writes that {node.name} made as primary were dropped")

    def check_point(self, point):
        if images := self.offered(Moment(point)):
            oracle, digest = self._world.oracle, digest_of(images)
            oracle.check_past(f"point {point.number} of {self._node.name}", digest)
            if any(digest not in oracle.marks[label] for label in point.labels):
                raise Violation(f"a mark among {point.labels} is not the image that was marked")

    def check_held_views(self):
        with self._world.clock.paused():
            for view, expected in self.held_views:
                try:
                    if images_of(view) != expected:
                        raise Violation(f"a view on {self._node.name} has changed")
                except OSError:
                    if "disk errors" not in self._world.events:
                        raise

    def _guarded(self, action):
        try:
            action()
        except OSError:
            self.hang_up()
        except ProtocolError:
            if not self._node.has_rot:
                raise
            self.hang_up()

    def _open_replica(self):
        node, keeping = self._node, self._world.plan.keeping
        try:
            if node.folder.open(replicas.STORE).get(STATE_KEY) is not None:
                return Replica(node.folder, self.disks, keeping, node.machine.wall_ns)
        except Damaged:
            pass
        node.folder.delete(HISTORY)
        sizes = list(map(min, self.disks.sizes, self.descriptor.sizes))
        state = ReplicaState(self._world.new_id(), sizes, blank=not data_blocks(self.disks))
        create_replica(node.folder, self.disks, state)
        return Replica(node.folder, self.disks, keeping, node.machine.wall_ns)
