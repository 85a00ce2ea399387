"""The nodes of one volume, the network between them, and the records by which they are judged."""

from collections import Counter
from contextlib import ExitStack
from itertools import count
from random import Random
from types import SimpleNamespace

from volrep.agent.cluster.records import Descriptor
from volrep.agent.keeper import tunnel
from volrep.agent.net import mesh
from volrep.agent.node import node as real_node
from volrep.agent.operations import export
from volrep.agent.replication.backup.moments import Moment
from volrep.agent.replication.fanout.routed_parts import Committed, Recall
from volrep.agent.replication.fanout.sender import Rerouted
from volrep.agent.replication.primary.source import Source
from volrep.agent.volume import host, image_transfer, link
from volrep.agent.volume.backup import relay
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.primary import head_link
from volrep.agent.volume.primary.primary import LOG_STORE
from volrep.kernel_shim import head_table
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.agent import VOLUME, WITNESS, metadata_stores
from simulation.replication.commands import Operator
from simulation.replication.copies import Copy
from simulation.replication.descent import Descent
from simulation.replication.machine import SECOND, Clock, Machine, Violation
from simulation.replication.network import Network
from simulation.replication.node import Node
from simulation.replication.oracle import Oracle, digest_of
from simulation.replication.patching import TIME, replace, simulated
from simulation.replication.plan import random_plan
from simulation.replication.scale import scaled_down
from simulation.replication.scheduler import Scheduler
from simulation.replication.services import Netlink
from simulation.replication.sockets import FakePump
from simulation.replication.storage import FakeDisks, File
from simulation.replication.terms import Terms
from simulation.replication.thrift import Thrift
from simulation.replication.tracing import briefly, message_in
from simulation.replication.usage import Usage

_NOTED = {Recall: "recall", Committed: "tail commits"}


class World:
    """Use it in a `with` block, for as long as which the agent's modules are patched.

    `disturbances` counts mishaps and commands. `loses` says which frames are lost. The application makes up to
    `spare_writes` in the middle of the agent's methods.
    """

    def __init__(self, seed, plan=None, trace=None):
        self.random, self.clock, self.oracle, self.events = Random(seed), Clock(), Oracle(), Counter()
        self.plan = plan = plan or random_plan(self.random)
        self.descent = Descent()
        self.new_id, self._trace, self._undo = count(1).__next__, trace, ExitStack()
        self.meddling, self.spare_writes, self.disturbances, self.loses = plan.meddling, 0, 0, None
        self.healed_ns, self.clones = self.clock.now_ns, {}
        names = "abcd"[: plan.backups + 1]
        settings = plan.settings | ({"history": "1h"} if plan.keeping.history_ns else {})
        self.terms = Terms(self.oracle, Descriptor("id", VOLUME, plan.sizes, "a", [*names[1:]], 1, 0, settings))
        self.thrift, self.operator = Thrift(self), Operator(self)
        self.usage, self.has_had_heads, self.uses_heads = Usage(self), False, False
        self._names = names + WITNESS * plan.witnesses

    def __enter__(self):
        with ExitStack() as undo:
            undo.enter_context(simulated(self._trace and self.trace))
            for place in (*scaled_down(self.plan), *self._fakes()):
                replace(undo, *place)
            stores = metadata_stores(self._names, self.descriptor)
            self.scheduler = Scheduler(self.clock, self.random)
            self.scheduler.driver.process.machine = Machine(self.clock, self.random)
            self.network = Network(self.scheduler, self._names, self.plan.delay_ns, self.plan.room_bytes)
            self.network.admits = self._admits
            self.nodes = {name: Node(self, name, self._first_images(name), stores[name]) for name in self._names}
            self.holders = [node for node in self.nodes.values() if node.record]
            for node in self.nodes.values():
                node.start()
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_):
        with self._undo:
            self._trace = None
            self.scheduler.close()

    @property
    def descriptor(self):
        """The latest that any node knows to be committed."""
        return self.terms.descriptor

    @property
    def leader(self):
        return self.nodes[self.descriptor.primary]

    @property
    def running_node(self):
        return (self.nodes | self.clones)[self.scheduler.current.process.name]

    def note(self, event, *details):
        self.events[event] += 1
        self.trace(event, *details)

    def trace(self, *words):
        if self._trace:
            self._trace(f"{self.clock.now_ns / SECOND - 1000:11.6f}", *map(briefly, words))

    def run(self, seconds, until=None):
        """Lets the agents work, and checks each copy whenever it has changed. Returns whether `until` came true."""

        def after_turn():
            for node in holders:
                if node.machine.has_changed:
                    self._check(node)
            return until and until()

        holders = self.holders
        has_come = self.scheduler.run(int(seconds * SECOND), after_turn)
        descriptor = self.descriptor
        for name in descriptor.current if descriptor.rules.sync and not self.terms.is_split else ():
            if (copy := self.nodes[name].copy) and copy.lacks(self.terms.latest.flushed):
                raise Violation(f"{name} is current, but lacks a flushed write")
        return has_come

    def write(self, node, *, tiny=False):
        if not node.keeper or node.is_paused:
            return False
        random, sizes = self.random, node.keeper.capture.sizes
        disk = random.randrange(len(sizes))
        first = self.plan.region_bytes * (disk == 0)
        grain = random.choice([1, 512, BLOCK_BYTES, BLOCK_BYTES])
        offset = random.randrange(first, sizes[disk]) // grain * grain
        length = random.randint(1, 30) if tiny else grain * random.randint(1, 3 if grain > 512 else 12)
        length, kind = min(length * random.choice([1, 1, 1, 4]), sizes[disk] - offset), random.random()
        data = None if kind < 0.12 else bytes(length) if kind < 0.16 else (random.randbytes(7) * length)[:length]
        if is_done := node.keeper.write(disk, offset, length, data):
            self.trace("write", node.name, disk, offset, length, "head", node.keeper.capture.head)
        return is_done

    def proposed(self, node, before, after):
        if after.primary_term != before.primary_term and after.fork:
            copy = node.copy_at_hand
            point = next((point for point in copy.points if point.number == after.fork.point), None) if copy else None
            images = point and copy.offered(Moment(point))
            self.terms.proposed(before, after, digest_of(images) if images else None)
            node.custody.may_rewind |= after.fork.point is not None
            self.thrift.primary_changes(before, after.fork)
            if copy and copy.replica.state.resyncing:
                self.note("failover in a catch-up")
            self.operator.proposed(before, after)
            self.usage.proposed(before, after)

    def learnt(self, descriptor):
        if descriptor != (before := self.descriptor):
            self.trace("descriptor", descriptor)
        self.operator.committed(descriptor, begins_term=self.terms.learnt(descriptor))
        if self.descriptor != before:
            self.has_had_heads |= bool(descriptor.heads)
            self.usage.learnt(before, descriptor)

    def _check(self, node):
        if node.copy:
            if node.copy.is_at_hand:
                node.copy.check()
        elif (primary := node.primary) and not primary.source._draining.locked():
            node.machine.has_changed, records = False, node.folder.stores.get(LOG_STORE, {})
            stored_bytes = sum(len(value or b"") for key, value in records.items() if b"log/" in key)
            if stored_bytes > self.plan.policy.log_bytes + self.plan.ring_bytes:
                raise Violation("the log has outgrown its limit")

    def _admits(self, end, frame):
        if end.purpose == mesh.PURPOSE and not self._trace and not self.loses:
            return True
        message = message_in(end, frame)
        if self.loses and self.loses(message):
            return False
        if message and not (isinstance(message, mesh.Note) and message.topic == "metadata"):
            self.trace(end.port.name, "to", end.peer, message)
        if event := "part relayed" if message and end.purpose == relay.PURPOSE else _NOTED.get(type(message)):
            self.events[event] += 1
        if end.purpose == link.PURPOSE and end.has_dialled:
            self.thrift.sent(self.nodes[end.port.id], end.peer, message)
        elif end.purpose == image_transfer.PURPOSE and end.has_dialled and self.scheduler.current.name == "step":
            self.thrift.pulls()
        return True

    def _fakes(self):
        """What the agent reaches without its host. An export's descriptors are `File` objects here."""

        def overlay_in(fds, sizes):
            files = [File() if fd == -1 else fd for fd in fds]
            for file, fd, size in zip(files, fds, sizes, strict=True):
                file.data[:] = bytes(0 if fd == -1 else size)
            return FakeDisks(self.running_node.machine, files)

        def watched_label(source, name):
            with source.lock:
                self.oracle.marks[name] = self.oracle.digests_at(source.capture)
            self.operator.took_effect(("mark", name))
            return label(source, name)

        def watched_opening(backup, *arguments, **options):
            open_backup(backup, *arguments, **options)
            self.running_node.copy = Copy(self.running_node, backup.replica)

        def watched_closing(backup):
            self.running_node.copy = None
            close_backup(backup)

        label, open_backup, close_backup = Source.label, Backup.__init__, Backup.close
        files = SimpleNamespace(fsync=lambda _: None, fstat=lambda file: SimpleNamespace(st_size=len(file.data)))
        return [
            (export, "overlay_in", overlay_in),
            (export, "os", files),
            (host, "netlink", Netlink(self)),
            (real_node, "return_free_memory", lambda: None),
            (head_link, "Pump", FakePump),
            (head_link, "end_when_silent", lambda _: None),
            (head_table, "time", TIME),
            (tunnel, "Pump", FakePump),
            (tunnel, "join_data_path", lambda: None),
            (Backup, "__init__", watched_opening),
            (Backup, "close", watched_closing),
            (Source, "label", watched_label),
            (Rerouted, "__init__", lambda _: self.note("rerouted")),
        ]

    def _first_images(self, name):
        """The primary's have data and holes. A backup's are empty, or have been adopted with something in them."""
        random, files = self.random, []
        is_empty = name != "a" and random.random() < 0.7
        for size in self.plan.sizes if name != WITNESS else ():
            blocks = [random.choice([b"\0", b"\0", b"\1", b"\2"]) * BLOCK_BYTES for _ in range(0, size, BLOCK_BYTES)]
            files.append(File(b"" if is_empty else b"".join(blocks)[:size], self.new_id()))
        return files
