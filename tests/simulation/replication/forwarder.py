"""What stands in for `forwarder.c` and `vr_read_clean`, whose threads block. The buckets are the real ones."""

from collections import deque
from typing import NamedTuple

from msgspec import msgpack

from volrep.kernel_shim.clean_blocks import CleanBlocks
from volrep.kernel_shim.forwarder import Progress
from volrep.kernel_shim.native import lib

from simulation.replication.head_server import PING, WRITE, Reply, Request, in_shared_memory
from simulation.replication.machine import SECOND, Violation

_BUCKET_SHIFT, _DISK_STRIDE = 16, lib.VR_COPY_BUCKETS // lib.VR_MAX_DISKS + 1


class _Slot(NamedTuple):
    request: Request
    io: object
    asked_at_ns: int
    copy_epoch: int


class _Lease(NamedTuple):
    ends_ns: int = 0
    stream: int = 0
    committed: int = 0
    copy_epoch: int = 0
    witness: int = 0


class FakeForwarder:
    """To the pump it is an end of a connection. `images` are the node's own copy, if it may be read."""

    def __init__(self, node, stream=0, position=0):
        self.waiters, self.images, self.has_failed = [], [], False
        self.clean_blocks, self._slots, self._lease = in_shared_memory(CleanBlocks), deque(), _Lease()
        self._node, self._now_ns, self._copy = node, node.machine.boot_ns, self.clean_blocks._copy
        self._session = Progress(stream, position, 0, 0, self._now_ns(), 0)
        self._link_stream = self._sent = self._ping_at_ns = 0

    @property
    def is_busy(self):
        return any(slot.io for slot in self._slots)

    @property
    def has_room(self):
        return len(self._slots) < lib.VR_SLOTS

    def submit(self, io):
        if self.has_failed:
            io.fail()
        elif io.is_read and self._is_clean(io):
            self._node.world.note("clean read", self._node.name)
            io.complete_from_copy(self.images[io.disk].data[io.offset : io.offset + io.length], self._lease.witness)
        else:
            self._take_slot(io, io.op, io.disk, io.offset, io.length, io.data)
            self._node.world.scheduler.wake_all(self.waiters)

    def progress(self):
        return self._session._replace(waiting_since_ns=self._slots[0].asked_at_ns if self._slots else 0)

    def relink(self, stream):
        self._link_stream, self._sent, self._ping_at_ns = stream, 0, 0

    def take(self):
        if not self._slots and not self.has_failed and self._now_ns() >= self._ping_at_ns:
            self._take_slot(None, PING)
        requests, self._sent = [slot.request for slot in self._slots][self._sent :], len(self._slots)
        written = [request.counter for request in requests if request.op == WRITE]
        self._session = self._session._replace(sent_counter=max([self._session.sent_counter, *written]))
        return [msgpack.encode(requests)] if requests else []

    def put(self, frame):
        for reply in () if self.has_failed else map(Reply._make, msgpack.decode(frame)):
            if not self._sent or reply.counter != self._slots[0].request.counter:
                raise Violation(f"{self._node.name} gets a reply that is not due")
            self._sent -= 1
            self._complete(self._slots.popleft(), reply)

    def fail(self):
        slots, self._slots, self.has_failed, self._lease = self._slots, deque(), True, _Lease()
        for slot in slots:
            if slot.io:
                slot.io.fail()

    def _take_slot(self, io, *fields):
        request = Request(self._session.answered_counter + len(self._slots) + 1, *fields)
        self._slots.append(_Slot(request, io, self._now_ns(), self._copy.epoch))

    def _complete(self, slot, reply):
        self._session = self._session._replace(
            stream=self._link_stream, position=reply.position, answered_counter=reply.counter,
            contact_ns=slot.asked_at_ns,
        )  # fmt: skip
        self._ping_at_ns, ends_ns = slot.asked_at_ns + SECOND, slot.asked_at_ns + reply.read_lease_ns // 20 * 19
        self._lease = _Lease(ends_ns, self._link_stream, reply.position, slot.copy_epoch, reply.witness)
        if slot.io:
            slot.io.fail() if reply.result else slot.io.complete(reply.data, reply.witness)

    def _is_clean(self, io):
        copy, lease = self._copy, self._lease
        if not self.images or copy.stream != lease.stream or copy.staged < lease.committed:
            return False
        for chunk in range(io.offset >> _BUCKET_SHIFT, ((io.offset + io.length - 1) >> _BUCKET_SHIFT) + 1):
            if copy.buckets[(chunk + io.disk * _DISK_STRIDE) % lib.VR_COPY_BUCKETS] > min(
                lease.committed, copy.applied
            ):
                return False
        return lease.copy_epoch % 2 and copy.epoch == lease.copy_epoch and self._now_ns() < lease.ends_ns
