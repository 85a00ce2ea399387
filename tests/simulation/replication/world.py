"""The nodes of one volume, the links between them, and their descriptor, which is one linearizable register."""

from collections import Counter
from contextlib import suppress
from itertools import count
from random import Random

from msgspec.structs import replace

from volrep.agent.cluster.records import Descriptor
from volrep.agent.replication.messages import Commit, Probe
from volrep.agent.store.blocks import blocks_of
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.links import Link
from simulation.replication.machine import SECOND, Clock, Violation
from simulation.replication.node import Node
from simulation.replication.oracle import Oracle
from simulation.replication.plan import random_plan
from simulation.replication.storage import File
from simulation.replication.tracing import briefly

_TICK_NS = 5 * SECOND


class World:
    """While it `is_thrifty`, nothing has happened that would excuse a comparison of the whole volume.
    While it `is_unbroken`, every backup has got every write as a group of one stream.
    `promised` has the images with which a generation may begin, where that is known.
    `reports` are on their way to a tail, and may outlast the link that they are about."""

    def __init__(self, seed, plan=None, trace=None):
        self.random, self.clock, self.oracle = Random(seed), Clock(), Oracle()
        self.plan = plan = plan or random_plan(self.random)
        self.events, self.promised, self.first_images, self.leases = Counter(), {}, {}, []
        self.reports = []
        self.is_thrifty = self.is_unbroken = self._is_meddling = False
        self.new_id, self._trace, self._ticked_ns = count(1000, 1000).__next__, trace, 0
        names = "abcd"[: plan.backups + 1]
        self.descriptor = Descriptor("id", "volume", plan.sizes, "a", list(names[1:]), stored_settings=plan.settings)
        self.nodes = {name: Node(self, name, self._first_images(name)) for name in names}
        for node in self.nodes.values():
            node.start()
        self.let_threads_meddle()

    def let_threads_meddle(self):
        for node in self.nodes.values():
            node.machine.meddle = (lambda node=node: self._meddle(node)) if self.plan.meddling else None

    @property
    def leader(self):
        return self.nodes[self.descriptor.primary]

    def note(self, event, *details):
        self.events[event] += 1
        self.trace(event, *details)

    def trace(self, *words):
        if self._trace:
            self._trace(f"{self.clock.now_ns / SECOND:11.6f}", *map(briefly, words))

    def swap(self, descriptor=None, **changes):
        self.descriptor = replace(descriptor or self.descriptor, revision=self.descriptor.revision + 1, **changes)
        self.trace("descriptor", self.descriptor)

    def write(self, node, *, tiny=False):
        if not node.keeper or node.is_frozen:
            return
        random, sizes = self.random, node.keeper.capture.sizes
        disk = random.randrange(len(sizes))
        first = self.plan.region_bytes * (disk == 0)
        grain = random.choice([1, 512, BLOCK_BYTES, BLOCK_BYTES])
        offset = random.randrange(first, sizes[disk]) // grain * grain
        length = random.randint(1, 30) if tiny else grain * random.randint(1, 3 if grain > 512 else 12)
        length, kind = min(length * random.choice([1, 1, 1, 4]), sizes[disk] - offset), random.random()
        data = None if kind < 0.12 else bytes(length) if kind < 0.16 else (random.randbytes(7) * length)[:length]
        if node.keeper.write(disk, offset, length, data):
            self.trace("write", node.name, disk, offset, length, "head", node.keeper.capture.head)

    def connect(self, node, name):
        primary, peer = node.primary, self.nodes[name]
        if not peer.is_up or peer.is_frozen or peer.task:
            return
        peer.learn(primary.descriptor)
        peer.run(peer.reconcile)
        if peer.known.generation > primary.descriptor.generation:
            node.learn(peer.known)
        elif peer.backup and peer.backup.descriptor.primary_term == primary.descriptor.primary_term:
            primary.links[name] = link = Link()
            peer.run(peer.backup.accept, link, primary.descriptor)

    def exchange(self, node, name, amount=lambda: 1000):
        """Moves some messages along one link, in each direction."""
        primary, peer = node.primary, self.nodes[name]
        if name not in primary.links:
            self.connect(node, name)
        node.run(primary.on_link, name, primary.send, amount())
        if peer.backup:
            peer.run(peer.backup.receive, amount())
        if peer.backup:
            peer.backup.pass_on(amount())
        if self.reports:
            self.deliver_reports(amount())
        if node.primary:
            node.run(primary.on_link, name, primary.take_replies, amount())
        if node.primary:
            node.run(primary.source.release)

    def deliver_reports(self, count):
        for _ in range(min(count, len(self.reports))):
            name, tail, primary_term, held = self.reports.pop(self.random.randrange(len(self.reports)))
            backup = not self.nodes[tail].is_frozen and self.nodes[tail].backup
            if backup and backup.relay and backup.relay.primary_term == primary_term:
                backup.relay.acks.tail.hear(name, held)

    def ask_for_leases(self, node):
        primary = node.primary
        if primary.in_sync.rules.lease:
            asked = (node, primary.descriptor.primary_term, primary.capture.stream, node.machine.boot_ns())
            self.leases += [(self.nodes[name], False, *asked) for name in primary.descriptor.backups]

    def deliver_lease(self, index):
        """A request comes back as a grant."""
        peer, is_granted, node, primary_term, stream, asked_at_ns = self.leases.pop(index)
        if is_granted and node.primary and node.primary.capture.stream == stream:
            node.primary.in_sync.granted(peer.name, asked_at_ns)
            node.primary.tell_shim()
        elif (
            not is_granted
            and peer.backup
            and not peer.backup.is_sealed
            and peer.backup.descriptor.primary_term == primary_term
        ):
            peer.backup.lease.renew(peer.machine.boot_ns())
            self.leases.append((peer, True, node, primary_term, stream, asked_at_ns))

    def pass_time(self, duration_ns):
        self.clock.now_ns += duration_ns
        if self.clock.now_ns - self._ticked_ns >= _TICK_NS:
            self._ticked_ns = self.clock.now_ns
            for node in self.nodes.values():
                self.tick(node)

    def tick(self, node):
        self.trace("tick", node.name)
        if node.primary:
            node.run(node.primary.source.checkpoint)
        elif node.backup and not node.task:
            node.run(node.backup.tidy)

    def check(self):
        descriptor = self.descriptor
        for node in self.nodes.values():
            if not (backup := node.backup):
                continue
            if node.machine.has_changed:
                backup.check()
                node.machine.has_changed = False
            if node.name in descriptor.current and descriptor.rules.sync and backup.digest and not node.has_rot:
                self.oracle.check_holds_flushes(node.name, descriptor.generation, backup.digest)

    def become_thrifty(self):
        """The copies are the same. Once the primary has saved that, nothing should make it forget."""
        self.tick(self.leader)
        self.is_thrifty = self.is_unbroken = True

    def change_primary(self, name, fork):
        """A third copy is spared a whole comparison only as far as the retained groups reach."""
        is_spared = self.plan.backups == 1 or (self.is_unbroken and self.plan.keeping.retained_bytes > 1 << 20)
        self.is_thrifty &= is_spared and fork.point is None and self._has_everyone_rejoined()
        self.is_unbroken = False
        self.swap(self.descriptor.succeeded_by(name, fork))

    def _has_everyone_rejoined(self):
        keeper, backups = self.leader.keeper, [self.nodes[name].backup for name in self.descriptor.backups]
        positions = [backup and backup.replica.state.position for backup in backups]
        return self.descriptor.generation == 1 or all(
            keeper and position and position.stream == keeper.capture.stream for position in positions
        )

    def catching_up(self, node, message):
        """A resync from a superseded primary takes its successor, or a third copy, away from the fork."""
        self.is_unbroken = False
        self.is_thrifty &= node is self.leader
        if self.is_thrifty and not isinstance(message, Commit):
            table = message.table if isinstance(message, Probe) else message.patch.checked_table(message.sizes)
            if 0 in blocks_of(table):
                raise Violation("a block that was never written is being compared or sent")

    def _meddle(self, node):
        """Lets another thread run in the middle of a method, unless it would wait for a lock."""
        if self._is_meddling or not node.keeper or node.keeper.has_unreported_change:
            return
        if self.random.random() >= self.plan.meddling:
            return
        self._is_meddling = True
        try:
            primary, choice = node.primary, self.random.randrange(6)
            if choice < 2 or not primary or not primary.links or primary.source.lock._is_owned():
                self.write(node)
                return
            name, is_draining = self.random.choice(list(primary.links)), primary.source._draining._is_owned()
            self.trace("meddling", choice, name)
            if choice < 4 and primary.fanout.lock._is_owned():
                self.write(node)
            elif choice == 2:
                primary.on_link(name, primary.send, 2)
            elif choice == 3 and (primary.links[name].sender or not is_draining):
                primary.on_link(name, primary.take_replies, 3)
            elif choice == 4 and not is_draining:
                primary.source.release()
            elif not is_draining:
                with suppress(OSError):
                    primary.drain_ring()
        finally:
            self._is_meddling = False

    def _first_images(self, name):
        """The primary's have data and holes. A backup's are empty, or have been adopted with something in them."""
        random, files = self.random, []
        is_empty = name != "a" and random.random() < 0.7
        for size in self.plan.sizes:
            blocks = [random.choice([b"\0", b"\0", b"\1", b"\2"]) * BLOCK_BYTES for _ in range(0, size, BLOCK_BYTES)]
            files.append(File(b"" if is_empty else b"".join(blocks)[:size], self.new_id()))
        return files
