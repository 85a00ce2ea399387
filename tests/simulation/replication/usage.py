"""The applications on the heads, and the record of what they were told. It uses no code of the heads."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count

from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.head_server import FLUSH, READ, WRITE
from simulation.replication.linearizability import NEVER, flaw_in
from simulation.replication.machine import Violation

_TAG, _STAMP_BYTES = b"head", 8
_MOST_SUSPENDED = 16


@dataclass(eq=False)
class Era:
    """The streams between two events that may lose acknowledged writes. `direct` is its last write that was direct.

    Requests from before its `first` may have been carried out in the era before.
    """

    ios: list = field(default_factory=list)
    direct: tuple | None = None
    first: int = 0


@dataclass(eq=False)
class Files:
    """A node's frontends from when they open until they close, whether they are direct or forward.

    `owed` has, by stream, the last write that no later answer may lack. `peers` were the heads when this node last was
    one. The files `may_fail` after an event that promises nothing else.
    """

    node: object
    peers: list
    era: Era | None = None
    owed: dict = field(default_factory=dict)
    may_fail: bool = False
    is_struck_off: bool = False
    successor: str | None = None


class Io:
    """One request. A write fills its blocks with its `number`, and has `moments` at which a primary made it."""

    def __init__(self, usage, files, op, disk=0, block=0, blocks=0):
        self._usage, self.files, self.op, self.is_read = usage, files, op, op == READ
        self.disk, self.offset, self.length = disk, block * BLOCK_BYTES, blocks * BLOCK_BYTES
        self.number, self.ended, self.is_waiting, self.has_failed = usage.tick(), NEVER, True, False
        self.data = (_TAG + self.number.to_bytes(4)) * (self.length // _STAMP_BYTES) if op == WRITE else b""
        self.moments, self.values, self.waiters, self.owed = [], [], [], list(files.owed.values())

    @property
    def blocks(self):
        return [(self.disk, at // BLOCK_BYTES) for at in range(self.offset, self.offset + self.length, BLOCK_BYTES)]

    def complete(self, data, witness):
        self.values = [_value_of(data[at:]) for at in range(0, len(data), BLOCK_BYTES)]
        self.is_waiting, self.ended = False, self._usage.tick()
        self._usage.answered(self, witness)

    def complete_from_copy(self, data, witness):
        """The witness is older than the request, so only the data can be judged."""
        self.owed = []
        self.complete(data, witness)

    def fail(self):
        self.is_waiting, self.has_failed = False, True
        self._usage.failed(self)


def _value_of(data):
    return int.from_bytes(data[len(_TAG) : _STAMP_BYTES]) if data.startswith(_TAG) else 0


class Usage:
    """`files` are by node. It judges only requests made through it, so do not mix it with `World.write`."""

    def __init__(self, world):
        self._world, self.tick, self.files = world, count(1).__next__, {}
        self._writes, self._witnesses, self._eras = {}, [], []
        self._era_of, self._lossless, self._settled = {}, set(), set()

    # What the applications do. Each returns None if the node has no frontends, or the request cannot be made now.

    def read(self, node, block, blocks=1, disk=0):
        return self._submit(node, READ, disk, block, blocks)

    def write(self, node, block, blocks=1, disk=0):
        return self._submit(node, WRITE, disk, block, blocks)

    def flush(self, node):
        return self._submit(node, FLUSH)

    # What the world tells it.

    def opened(self, node):
        descriptor = self._world.descriptor
        files = self.files[node] = Files(node, descriptor.head_nodes)
        files.is_struck_off = files.may_fail = node.name not in descriptor.head_nodes
        files.may_fail |= bool(node.session) and self._is_outdated(node)

    def closed(self, node):
        self.files.pop(node, None)

    def proposed(self, before, after):
        is_handed = after.fork.planned or before.handed_over_by == after.primary
        is_through = (before.settings.writers, before.settings.mode, before.settings.failover) == (
            "many",
            "sync",
            "auto",
        )
        if (is_handed or is_through) and not after.fork.forced and after.fork.point is None:
            self._lossless.add(after.primary_term)

    def learnt(self, before, after):
        is_lossy = before.primary_term != after.primary_term and after.primary_term not in self._lossless
        for node, files in self.files.items():
            files.is_struck_off = node.name not in after.head_nodes
            files.peers = files.peers if files.is_struck_off else after.head_nodes
            files.may_fail |= files.is_struck_off or is_lossy

    def stream_begins(self, node, moment):
        """Returns its era."""
        term = earlier = node.term
        while earlier.name not in self._era_of and earlier.name in self._lossless and earlier.previous:
            earlier = earlier.previous
        era = self._era_of.get(earlier.name)
        is_torn = earlier is term and term.name not in self._settled
        if era is None or is_torn or (era.direct and not moment.includes(era.direct)):
            self._eras.append(era := Era())
            for files in self.files.values():
                files.may_fail = True
        self._era_of[term.name] = era
        self._settled.discard(term.name)
        return era

    def disk_failed(self, node):
        """Only the scenarios, which have no other fault to blame, demand that applications notice nothing."""
        for files in self.files.values():
            files.may_fail |= node.keeper is not None

    def writes_lost(self, node):
        """Returns the era that begins."""
        self._eras.append(era := Era(first=self.tick()))
        self._era_of[node.term.name] = era
        for files in self.files.values():
            files.owed = {}
        return era

    def stream_settled(self, node):
        self._settled.add(node.term.name)

    def suspension_ends(self, node, keeper):
        """The direct requests that waited go to the session, are served, or fail."""
        waiting, keeper.suspended = keeper.suspended, []
        for io, has_met_error in waiting:
            if node.session:
                node.session.forwarder.submit(io)
            elif has_met_error or keeper.capture.suspension or not keeper.takes_writes:
                io.fail()
            else:
                self._serve_directly(node, io)

    def witness(self, keeper):
        self._witnesses.append((keeper.era, keeper.moment))
        return len(self._witnesses) - 1

    def apply(self, node, disk, offset, data):
        """A primary makes a write."""
        keeper, io = node.keeper, self._writes[_value_of(data)]
        writer = io.files
        if any(keeper.moment.includes(moment) for moment in io.moments):
            raise Violation(f"{node.name} makes write {io.number} of {writer.node.name} a second time")
        if writer.successor and writer.era is keeper.era:
            raise Violation(f"{writer.node.name} writes after {writer.successor}, which has taken its place")
        for other in self.files.values():
            if other.is_struck_off and other.era is keeper.era and writer.node.name not in other.peers:
                other.successor = None if other is writer else writer.node.name
        is_done = keeper.change(disk, offset, len(data), data)
        io.moments += [keeper.moment] * is_done
        self._world.trace("write", io.number, "is made on", node.name, "head", keeper.capture.head)
        return is_done

    # The judgments.

    def answered(self, io, witness):
        (era, moment), files, world = self._witnesses[witness], io.files, self._world
        world.trace("request", io.number, "of", files.node.name, "returns", io.values)
        world.scheduler.wake_all(io.waiters)
        files.era = era
        era.ios += [io] * (io.number > era.first)
        if not all(map(moment.includes, io.owed)):
            raise Violation(f"{files.node.name} goes on against an image that lacks an acknowledged write")
        if io.op == WRITE:
            if not (made := next((made for made in io.moments if moment.includes(made)), None)):
                raise Violation(f"write {io.number} of {files.node.name} is acknowledged, and was never made")
            for other in self.files.values():
                if other.era is era and (other is files or not other.is_struck_off):
                    other.owed[made.stream] = max(made, other.owed.get(made.stream, made), key=lambda m: m.number)

    def failed(self, io):
        world, node = self._world, io.files.node
        world.note("request fails", node.name, io.number)
        world.scheduler.wake_all(io.waiters)
        if not io.files.may_fail and not (node.running and node.running.agent.stopping.is_set()):
            cause = node.session.tunnel.failure if node.session else "the write path is fenced"
            world.scheduler.fail(Violation(f"a request fails on {node.name}, and no write was at risk: {cause}"))

    def check_linearizable(self):
        for era in self._eras:
            writes, reads = defaultdict(lambda: {0: (-2, -1)}), defaultdict(list)
            for io in era.ios:
                for block, value in zip(io.blocks, io.values or [io.number] * len(io.blocks), strict=True):
                    if write := self._writes.get(value):
                        writes[block][value] = write.number, write.ended
                    reads[block] += [(value, io.number, io.ended)] * io.is_read
            for block, found in reads.items():
                if flaw := flaw_in(writes[block], found):
                    raise Violation(f"block {block} is not linearizable: {flaw}")

    def _is_outdated(self, node):
        """Whether its session has been overtaken, before it had frontends, by an event that may end it."""
        descriptor, stream = self._world.descriptor, node.session.forwarder.progress().stream
        keeper = self._world.leader.keeper
        is_current = keeper is not None and stream in (0, keeper.capture.stream)
        return descriptor.heads.get(node.name) != node.session.attachment or not is_current

    def _submit(self, node, op, *place):
        files, session, keeper = self.files.get(node), node.session, node.keeper
        if not files or node.is_paused or (session and (session.is_paused or not session.forwarder.has_room)):
            return None
        is_stopped = not session and (keeper.capture.is_fenced or keeper.capture.suspension)
        if not session and ((not is_stopped and not keeper.takes_writes) or len(keeper.suspended) >= _MOST_SUSPENDED):
            return None
        io = Io(self, files, op, *place)
        self._world.trace(node.name, "asks", io.number, {READ: "read", WRITE: "write", FLUSH: "flush"}[op], *place)
        if op == WRITE:
            self._writes[io.number] = io
        if session:
            session.forwarder.submit(io)
        else:
            self._serve_directly(node, io)
        return io

    def _read_when_healed(self, node, keeper, io):
        keeper.reads.await_readable(io)
        if node.keeper is keeper and keeper.is_offered:
            self._serve_directly(node, io, has_waited=True)
        elif node.session and node.session.is_offered and self.files.get(node) is io.files:
            node.session.forwarder.submit(io)
        else:
            io.fail()

    def _serve_directly(self, node, io, *, has_waited=False):
        keeper, capture = node.keeper, node.keeper.capture
        is_turned_away = capture.is_fenced or capture.suspension
        has_failed = is_turned_away or (io.op == WRITE and not self.apply(node, io.disk, io.offset, io.data))
        if io.is_read and not has_failed and not keeper.reads.is_readable(io):
            if has_waited:
                io.fail()
            else:
                self._world.scheduler.spawn(node.keeper_process, "read", self._read_when_healed, node, keeper, io)
            return
        if io.op == FLUSH and not has_failed:
            keeper.flush()
            has_failed = capture.suspension
        if has_failed:
            keeper.suspended.append((io, not is_turned_away)) if capture.is_suspended else io.fail()
            return
        if io.op == WRITE:
            keeper.era.direct = keeper.moment
        data = node.files[io.disk].data[io.offset : io.offset + io.length] if io.is_read else b""
        io.complete(data, self.witness(keeper))
