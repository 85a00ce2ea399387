"""What stands in for `head_server.c`, function for function. The table, and reading its journals, are the real ones."""

import errno
import os
from typing import NamedTuple

from msgspec import msgpack

from volrep.kernel_shim.native import lib

from simulation.replication.capture import FAILED
from simulation.replication.machine import SECOND

PING, READ, WRITE, FLUSH = lib.VR_OP_PING, lib.VR_OP_READ, lib.VR_OP_WRITE, lib.VR_OP_FLUSH

_BUSY = 2**64 - 1
_READ_LEASE_NS, _RECHECK_SECONDS = SECOND // 2, 0.02


class Request(NamedTuple):
    counter: int
    op: int
    disk: int = 0
    offset: int = 0
    length: int = 0
    data: bytes = b""


class Reply(NamedTuple):
    """`witness` is for the oracle alone, and names the image that was served."""

    counter: int
    result: int
    data: bytes
    position: int = 0
    read_lease_ns: int = 0
    witness: int = 0


def in_shared_memory(kind):
    fd = os.memfd_create("simulated")
    try:
        return kind(fd)
    finally:
        os.close(fd)


class FakeHeadServer:
    def __init__(self, node, connection, seat):
        self._node, self._keeper, self._connection = node, node.keeper, connection
        self._capture, self._now_ns, self._scheduler = node.keeper.capture, node.machine.boot_ns, node.world.scheduler
        self._heads = node.keeper.head_table.memory
        self._head, self._is_stopping, self._flushed = self._heads.heads[seat], False, None
        self._task = self._scheduler.spawn(node.keeper_process, "head server", self._serve)

    def stop(self):
        self._is_stopping = True
        self._connection.close()
        self._scheduler.wake_all(self._keeper.gated)
        if not self._task.is_done:
            self._scheduler.wait_for_owner(self._task, self._task.joiners)

    def _serve(self):
        while (frames := self._connection.take()) is not None:
            if not frames:
                self._scheduler.wait_in(self._connection.waiters)
            elif not self._serve_input([Request(*fields) for frame in frames for fields in msgpack.decode(frame)]):
                break
        if self._head.heard_at_ns == _BUSY:
            self._head.heard_at_ns = self._now_ns()
        self._connection.close()

    def _serve_input(self, requests):
        replies = []
        for request in requests:
            self._head.heard_at_ns = _BUSY
            if not self._await_permission(0):
                return False
            replies.append(self._serve_request(request))
            if replies[-1].result > 0:
                return False
            if self._scheduler.random.random() < self._node.world.meddling:
                self._scheduler.block(self._scheduler.random.choice([0, 0.0005, 0.005]))
        return self._send_replies(replies)

    def _serve_request(self, request):
        result, data, keeper = 0, b"", self._keeper
        if request.op == WRITE:
            result = self._change(request)
        elif request.op == READ and not keeper.reads.await_readable(request):
            result = -errno.EIO
        elif request.op == READ:
            data = bytes(self._node.files[request.disk].data[request.offset : request.offset + request.length])
        elif request.op == FLUSH:
            self._flushed = self._capture.head, keeper.moment
            result = 0 if keeper.sync() else -errno.EIO
        return Reply(request.counter, result, data)

    def _change(self, request):
        head, size = self._head, lib.VR_JOURNAL_ENTRIES
        if request.counter <= (head.journal[(head.entries - 1) % size].counter if head.entries else head.first_counter):
            self._node.world.note("repeat", self._node.name, request.counter)
            return -errno.EIO if request.counter <= head.failed_counter else 0
        if not (is_done := self._node.world.usage.apply(self._node, request.disk, request.offset, request.data)):
            if self._capture.suspension:
                return 1
            head.failed_counter = request.counter
        head.journal[head.entries % size] = request.counter, self._capture.head
        head.entries += 1
        return 0 if is_done else -errno.EIO

    def _await_permission(self, position):
        self._keeper.ask_backups(position)
        while not self._capture.is_fenced and not self._is_stopping and self._capture.suspension != FAILED:
            is_early = self._now_ns() < self._heads.replies_wait_until_ns
            if self._capture.permits(position) and not is_early:
                return True
            self._scheduler.wait_in(self._keeper.gated, _RECHECK_SECONDS if is_early else None)
        return False

    def _give_read_lease(self):
        head, now_ns = self._head, self._now_ns()
        until_ns = min(now_ns + _READ_LEASE_NS, self._capture.lease_until_ns or 0)
        if until_ns <= now_ns or not head.may_read:
            return 0
        head.reads_until_ns = max(head.reads_until_ns, until_ns)
        return until_ns - now_ns

    def _send_replies(self, replies):
        world, write_through, position = self._node.world, self._heads.write_through, self._capture.head
        (flushed, moment), self._flushed = self._flushed or (0, None), None
        witness = world.usage.witness(self._keeper)
        if not self._await_permission(position if write_through else flushed):
            return False
        if moment and not any(reply.result for reply in replies):
            world.terms.flushed(self._node.term, moment)
        stamps = position, self._give_read_lease() if write_through else 0, witness
        self._head.heard_at_ns = self._now_ns()
        self._connection.put(msgpack.encode([(*reply[:3], *stamps) for reply in replies]))
        return True
