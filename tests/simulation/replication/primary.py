"""What `agent/volume/primary.py`, `uplink.py` and `warden.py` do with their threads, one call at a time."""

import msgspec

from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.replication.fanout.fanout_set import FanoutSet
from volrep.agent.replication.fanout.routed_parts import Committed, Recall, Receipt
from volrep.agent.replication.fanout.sender import Rerouted, RoutedSender
from volrep.agent.replication.messages import Commit, Probe, ResyncPart, ToPrimary
from volrep.agent.replication.primary import recovery
from volrep.agent.replication.primary.in_sync import InSyncSet, Reach
from volrep.agent.replication.primary.sender import Tally
from volrep.agent.store.keyvalue import Damaged

from simulation.replication.capture import FakeCapture, Geometry, IntentFile
from simulation.replication.keeper import Keeper
from simulation.replication.machine import Violation
from simulation.replication.storage import FakeDisks

LOG = "log"

_UPWARD = msgspec.msgpack.Decoder(ToPrimary | Receipt | ReplicaStatus)


class Primary:
    def __init__(self, node):
        self._node, self._world = node, node.world
        self.descriptor, self.links = node.local.descriptor, {}
        if node.keeper is None:
            self._open_in_keeper()
        self.capture = node.keeper.capture
        self.disks = FakeDisks(node.machine, node.files, self.capture.sizes, node.keeper.pages_dropped)
        try:
            self.source = self._open_source()
        except Damaged:
            node.folder.delete(LOG)
            self.source = self._open_source()
        if not self.source.is_saved:
            self.source.save()
        self.in_sync = InSyncSet(self.descriptor.rules, self.descriptor.backups, node.machine.boot_ns())
        self.fanout = FanoutSet(self.source, lambda: None)
        self.listed, self.swap = self.descriptor, None

    def follow(self, descriptor):
        self.descriptor = descriptor
        self.fanout.router.topology, self.fanout.router.sites = descriptor.settings.topology, {"c": "far", "d": "far"}
        self.source.set_backups(descriptor.backups)
        self.in_sync.change_rules(descriptor.rules)
        self.tell_shim()

    def grow(self, sizes):
        wanted = list(map(max, sizes, self.capture.sizes))
        if wanted != self.capture.sizes:
            # Files that have grown without the state knowing it look like anyone else's work.
            was_thrifty, self._world.is_thrifty = self._world.is_thrifty, False
            self.source.grow(wanted, lambda: self._node.keeper.grow(wanted))
            self._world.is_thrifty = was_thrifty
        self._node.save(sizes=wanted)

    def is_streaming(self, name):
        link = self.links.get(name)
        return bool(link and link.sender) and not self.source.backups[name].record.resyncing

    def has_applied(self, name, offset):
        return self.is_streaming(name) and (self.source.backups[name].applied or 0) >= offset

    def send(self, name, count):
        link = self.links[name]
        while count and link.sender and (message := link.sender.next_routed()):
            if isinstance(message, ResyncPart | Probe | Commit) and self.source.backups[name].record.resyncing:
                self._world.catching_up(self._node, message)
            if isinstance(message, Recall):
                self._world.note("recall")
            self._world.trace("to", name, message)
            link.send(message)
            count -= 1

    def take_replies(self, name, count):
        link = self.links[name]
        for _ in range(min(count, len(link.up))):
            self._world.trace("from", name, message := _UPWARD.decode(link.up.popleft()))
            if isinstance(message, Committed):
                self._world.note("tail commits")
            if isinstance(message, ReplicaStatus):
                progress = self.source.backups[name]
                link.sender = RoutedSender(self.source, progress, message, Tally(), self.fanout, name)
            else:
                link.sender.receive_routed(message)
        if link.is_closed and not link.up:
            self.hang_up(name)

    def on_link(self, name, action, count):
        """An uplink's thread: trouble with a disk ends its link."""
        link = self.links.get(name)
        if not link or link.is_busy:
            return
        link.is_busy = True
        try:
            action(name, count)
        except OSError:
            self.hang_up(name)
        except Rerouted:
            self._world.note("rerouted", name)
            self.hang_up(name)
        finally:
            link.is_busy = False
        self.tell_shim()

    def hang_up(self, name):
        if link := self.links.pop(name, None):
            link.is_closed = True
            if link.sender:
                link.sender.close()

    def drain_ring(self):
        self.source.drain_ring()
        stored_bytes = sum(len(value or b"") for key, value in self._node.folder.stores[LOG].items() if b"log/" in key)
        if stored_bytes > self.source.policy.log_bytes + self.capture.ring_bytes:
            raise Violation("the log has outgrown its limit")

    def tell_shim(self):
        self.capture.held, self.capture.lease_until_ns = self.in_sync.held(self._reach()), self.in_sync.lease_until_ns()
        self.in_sync.published(self.capture.head)
        self._node.keeper.finish_flushes()

    def propose(self):
        """Begins a swap of the current backups, if one is due."""
        self.listed = max(self.listed, self.descriptor, key=lambda descriptor: descriptor.revision)
        wanted = self.in_sync.propose(self.listed.current, self._reach(), self._node.machine.boot_ns())
        self.tell_shim()
        if wanted is not None:
            self.swap = (wanted, self.in_sync.rules, self.listed.revision)

    def finish_swap(self, *, lands, is_heard):
        (wanted, rules, revision), self.swap, found = self.swap, None, self._world.descriptor
        if (
            not lands
            or found.primary_term != self.descriptor.primary_term
            or found.rules != rules
            or found.revision != revision
        ):
            return
        self._world.swap(current=wanted)
        if is_heard:
            self.listed = self._world.descriptor
            if self.in_sync.rules == rules:
                self.in_sync.swapped(wanted)
            self.tell_shim()

    def _reach(self):
        reach = {}
        for name, progress in self.source.backups.items():
            since = progress.record.since
            durable = since.offset if since and since.stream == self.capture.stream else 0
            reach[name] = Reach(durable, self.is_streaming(name))
        return reach

    def _open_source(self):
        node = self._node
        store = node.folder.open(LOG)
        return recovery.open_source(store, self.disks, self.capture, self._world.plan.policy, node.machine.wall_ns)

    def _open_in_keeper(self):
        node, plan = self._node, self._world.plan
        try:
            state = recovery.saved_state(store := node.folder.open(LOG))
            start = recovery.next_stream_start(store, state)
        except Damaged:
            node.folder.delete(LOG)
            state, start = None, recovery.next_stream_start(node.folder.open(LOG), None)
        if state is None:
            node.intent = IntentFile()
        geometry = Geometry(plan.ring_bytes, plan.region_bytes, plan.regions_ahead, [len(f.data) for f in node.files])
        earliest_ns, stream = state.time_ns if state else 0, self._world.new_id()
        capture = FakeCapture(node.machine, node.intent, geometry, stream, start, earliest_ns, node.quiet_after_ns)
        node.keeper = Keeper(node, capture)
