"""An agent's hold on the keeper's write path: the ring, the disks and the frontends."""

import copy
import errno
from operator import attrgetter

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.frontend_names import Frontend

from simulation.replication.capture import FAILED, FakeCapture, Geometry
from simulation.replication.keeper import Keeper
from simulation.replication.sockets import socket_pair
from simulation.replication.storage import FakeDisks


def _shared(name):
    return property(attrgetter(f"_capture.{name}"))


class FakeRing:
    """Once closed, it answers with the values that it had then, and what is set no longer reaches the keeper."""

    head, tail, hole_end = _shared("head"), _shared("tail"), _shared("hole_end")
    intent_serial, flush_wanted, is_fenced = _shared("intent_serial"), _shared("flush_wanted"), _shared("is_fenced")
    now_ns, settled_head, release = _shared("now_ns"), _shared("settled_head"), _shared("release")
    intent_regions, has_intent_bits = _shared("intent_regions"), _shared("has_intent_bits")
    is_suspended, suspend_after = _shared("is_suspended"), _shared("suspend_after")
    healed_bytes = property(attrgetter("_keeper.healed_bytes"))
    written_bytes, failed_io = property(attrgetter("_keeper.written_bytes")), property(attrgetter("_keeper.failed_io"))

    def __init__(self, keeper, scheduler):
        self._keeper, self._capture, self._scheduler = keeper, keeper.capture, scheduler
        self.stream, self.ring_bytes, self.opening = attrgetter("stream", "ring_bytes", "opening")(keeper.capture)
        self.poke, self.wake_senders = keeper.ring_bell, keeper.wake_senders
        self.report_gap = keeper.capture.report_gap

    @property
    def sizes(self):
        return list(self._capture.sizes)

    @property
    def suspended_until_ns(self):
        return self._capture.suspension if self.is_suspended else None

    @property
    def has_suspension(self):
        return bool(self._capture.suspension)

    def limit_healing(self, limit_ns):
        self._keeper.reads.limit_ns = limit_ns

    def unreadable(self):
        return self._keeper.reads.asked

    def answer_unreadable(self, number):
        self._keeper.reads.answer(number)

    def count_healed(self, length):
        self._keeper.healed_bytes += length

    def limit_suspension(self, limit_ns):
        self._capture.suspension_limit_ns = limit_ns

    def sound_head(self):
        self.settled_head()
        return self._capture.sound_head

    def fail_suspended(self):
        if self.is_suspended:
            self._tell("suspension", FAILED)

    def resume(self):
        self._tell("suspension", 0)

    def read(self, start, end):
        return self._if_open().read(start, end)

    def sweep(self, clear):
        return self._if_open().sweep(clear)

    def bell(self):
        self._scheduler.count_step()
        return self._keeper.bell

    def wait(self, bell, position, timeout_seconds, *, is_sender=False):
        keeper = self._keeper
        if position:
            keeper.wake_at = min(keeper.wake_at, position)
        if bell == keeper.bell and not (position and self.head >= position):
            waiters = keeper.senders if is_sender else keeper.waiters
            self._scheduler.wait_in(waiters, max(0, int(timeout_seconds * 1000)) / 1000)

    def hold_flushes(self, held):
        self._tell("held", held)

    def grant_lease(self, until_ns):
        self._tell("lease_until_ns", until_ns)

    def set_fence(self, fenced):
        self._tell("is_fenced", fenced)

    def fence(self, fenced=True):
        self.set_fence(fenced)
        return self.settled_head()

    def close(self):
        self._capture = copy.copy(self._capture)
        self.poke()

    def _tell(self, name, value):
        if getattr(self._capture, name) != value:
            setattr(self._capture, name, value)
            self._keeper.gate_changed()

    def _if_open(self):
        if self._capture is not self._keeper.capture:
            raise OSError(errno.EBADF, "the ring is closed")
        return self._capture


class FakeFrontends:
    threads = 1
    group_trouble = None

    def __init__(self, node):
        self.open, self.are_offered, self._node, self._keeper = [], node.keeper.is_offered, node, node.keeper
        node.is_covered |= not self.are_offered

    def take_over(self, other):
        self.open, self.are_offered, other.open, other.are_offered = other.open, True, [], False

    def offer(self, _sector_bytes):
        self._set_offered(True)
        self.open, self._node.was_served = [Frontend(nbd=f"disk{d}") for d in range(len(self._node.files))], True

    def find(self):
        return self.open

    def withdraw(self):
        self.open = []
        self._set_offered(False)
        self._node.is_covered = True

    def flush(self):
        keeper, machine = self._keeper, self._node.machine
        machine.step()
        keeper.flush()
        ours, deadline_ns = keeper.flushes[-1:], machine.boot_ns() + 10**10
        while (is_waiting := bool(ours) and ours[0] in keeper.flushes) and machine.boot_ns() < deadline_ns:
            self._node.world.scheduler.block(0.02)
        return not is_waiting

    def users(self, patience_seconds=1):
        services = self._node.services
        if self.are_offered and services.is_in_use:
            self._node.world.scheduler.block(patience_seconds)
        return ["the application"] if self.are_offered and services.is_in_use else []

    def set_group(self, _name):
        pass

    def set_sector_size(self, _sector_bytes):
        pass

    def refresh_sizes(self):
        pass

    def _set_offered(self, is_offered):
        self._node.machine.step()
        if is_offered != self._keeper.is_offered:
            usage = self._node.world.usage
            (usage.opened if is_offered else usage.closed)(self._node)
        self._keeper.is_offered = self.are_offered = is_offered
        self._keeper.gate_changed()
        self._node.machine.step()


class _PrimaryDisks(FakeDisks):
    def __init__(self, node):
        super().__init__(node.machine, node.files, node.keeper.capture.sizes, node.keeper.pages_dropped)
        self._node = node

    def grow(self, sizes):
        self._node.world.thrift.growing.add(self._node.name)
        for disk, size in enumerate(sizes):
            self._node.world.operator.took_effect(("size", disk, size))
        super().grow(sizes)


class FakeWritePath:
    def __init__(self, node, home, stream_start):
        self._node = node
        if node.keeper is None:
            self._open_in_keeper(home, stream_start())
        self.ring = self.capture = FakeRing(node.keeper, node.world.scheduler)
        self.disks, self.frontends = _PrimaryDisks(node), FakeFrontends(node)

    def set_log_size(self, _log_bytes):
        pass

    def announce_growth(self, sizes):
        self._node.keeper.grow(sizes)

    def rewrite(self, patch, since, *, sync):
        return self._node.ask_keeper(lambda: self._node.the_keeper.rewrite(self.ring.stream, patch, since, sync))

    def drop_cache(self):
        pass

    def open_head_table(self):
        return self._node.ask_keeper(lambda: self._node.the_keeper.head_table)

    def serve_head(self, seat):
        node, (ours, theirs) = self._node, socket_pair()
        node.sockets.append(ours)
        node.ask_keeper(lambda: node.the_keeper.serve_head(theirs, seat))
        return ours

    def drop_head(self, seat):
        self._node.ask_keeper(lambda: self._node.the_keeper.drop_head(seat))

    def check_in_place(self):
        pass

    def was_bypassed(self):
        keeper = self._node.keeper
        was_bypassed, keeper.was_bypassed = keeper.was_bypassed, False
        return was_bypassed

    def detach(self):
        self.ring.close()
        self.disks.close()

    def close(self, *, settled):
        self.detach()
        self._node.close_keeper(settled=settled)

    def _open_in_keeper(self, home, start):
        self._node.paths.open(home)
        node, plan, sizes = self._node, self._node.world.plan, [len(file.data) for file in self._node.files]
        node.machine.step()
        if any(size < expected for size, expected in zip(sizes, home.local.sizes, strict=True)):
            raise VolrepError("An image has been cut short, so it is not served.")
        geometry = Geometry(plan.ring_bytes, plan.region_bytes, plan.regions_ahead, sizes)
        stream = node.world.random.getrandbits(20) << 12 | node.world.new_id()
        capture = FakeCapture(
            node.machine, node.intent, geometry, stream, start.offset, start.earliest_ns, node.quiet_after_ns
        )
        node.keeper = Keeper(node, capture)
