"""A head's slots against a primary's server, with the test as the link between them."""

import contextlib
import errno
import os
import random
import socket
import struct
import threading
import time

import pytest

from volrep.agent.net.pump import Pump
from volrep.kernel_shim.clean_blocks import CleanBlocks
from volrep.kernel_shim.forwarder import Forwarder
from volrep.kernel_shim.head_table import HeadServer, HeadTable
from volrep.kernel_shim.native import ffi, lib
from volrep.kernel_shim.nbd_frontend import NbdFrontend, listen
from volrep.kernel_shim.nbd_handshake import Export
from volrep.kernel_shim.patches import Extent, table_of

from .rig import in_background, is_held
from support.machine import MIB, eventually, run

SIZE = 8 * MIB
REQUEST, REPLY = struct.Struct("<QQQII"), struct.Struct("<QqQII")


class Head:
    """Calls return errnos, as the rig's do."""

    def __init__(self, rig, table, seat):
        self.rig, self.table, self.seat = rig, table, seat
        self.forwarder, self.server, self.link, self.thread = Forwarder([SIZE]), None, None, None
        self.device = self.forwarder.device(0)
        table.seat(seat, f"node{seat}", 100 + seat, 0, 0)
        rig.callback(self.close)

    def dial(self):
        """The test carries the bytes."""
        self.hang_up()
        self.link, theirs = socket.socketpair()
        self.link.settimeout(30)
        self.server = HeadServer(theirs, self.rig.capture, self.table, self.seat)
        self.forwarder.relink(self.rig.ring.stream)

    def connect(self):
        def carry():
            with contextlib.suppress(OSError):
                Pump().run(self.forwarder, self.link)

        self.dial()
        self.link.setblocking(False)
        self.thread = threading.Thread(target=carry, daemon=True)
        self.thread.start()
        return self

    def hang_up(self):
        if self.server:
            self.server.stop()
            if self.thread:
                self.thread.join(30)
            self.link.close()
        self.server = self.thread = None

    def close(self):
        self.hang_up()
        self.forwarder.fail()

    def await_request(self):
        eventually(lambda: self.forwarder.progress().waiting_since_ns)

    def pull(self):
        buffer = memoryview(bytearray(2 * MIB))
        return bytes(buffer[: self.forwarder.recv_into(buffer)])

    def lose_reply_to(self, action, *arguments):
        """The primary carries the request out, and the head never hears."""
        pending = in_background(action, *arguments)
        self.await_request()
        self.dial()
        self.link.sendall(self.pull())
        self.link.recv(REPLY.size, socket.MSG_WAITALL)
        return pending

    def write(self, offset, data):
        return -self.device.write(self.device.self, ffi.from_buffer(data), offset, len(data))

    def zero(self, offset, length):
        return -self.device.zero(self.device.self, offset, length, 0)

    def flush(self):
        return -self.device.flush(self.device.self)

    def read(self, offset, length, nowait=0):
        buffer = bytearray(length)
        return -self.device.read(self.device.self, ffi.from_buffer(buffer), offset, length, nowait) or bytes(buffer)


@pytest.fixture
def rig(make_rig):
    return make_rig(SIZE, ring_bytes=64 * MIB)


@pytest.fixture
def table():
    with open(os.memfd_create("heads"), "rb") as memory:
        return HeadTable(memory.fileno())


@pytest.fixture
def head(rig, table):
    return Head(rig, table, 0)


def test_requests_of_many_threads_survive_a_link_that_keeps_breaking(rig, head):
    """Each thread has a region of its own, so it knows what it must read."""

    def work(number):
        choices, region = random.Random(number), SIZE // 4
        model, start = bytearray(region), number * region
        for _ in range(60):
            length = choices.choice([1, 512, 4096, 70_000, MIB + 1])
            offset = choices.randrange(region - length)
            data = choices.randbytes(length) if choices.random() < 0.8 else None
            assert (head.write(start + offset, data) if data else head.zero(start + offset, length)) == 0
            model[offset : offset + length] = data or bytes(length)
            offset = choices.randrange(region - length)
            assert head.read(start + offset, length) == model[offset : offset + length]
        return bytes(model), head.flush()

    workers, links = [in_background(work, number) for number in range(4)], 0
    while not all(worker.done() for worker in workers):
        answered = head.connect().forwarder.progress().answered_counter
        links += 1
        while head.forwarder.progress().answered_counter < answered + 5 and not all(w.done() for w in workers):
            time.sleep(0.001)
    assert [worker.result()[1] for worker in workers] == [0] * 4
    assert rig.image() == b"".join(worker.result()[0] for worker in workers)
    assert links > 1
    rig.assert_ring_rebuilds_images()


def test_a_repeated_write_does_not_undo_another_heads_later_one(rig, table, head):
    pending = head.lose_reply_to(head.write, 0, b"first")
    assert Head(rig, table, 1).connect().write(0, b"later") == 0
    head.connect()
    assert pending.result(30) == 0
    assert head.read(0, 5) == b"later"
    assert [record.data for record in rig.take()] == [b"first", b"later"]


def test_a_repeat_of_a_failed_write_fails_too(rig, head):
    with rig.replaced(rig.fds[0], rig.paths[0], os.O_RDONLY):
        pending = head.lose_reply_to(head.write, 0, b"lost")
    head.connect()
    assert pending.result(30) == errno.EIO
    assert head.write(0, b"next") == 0


def test_the_counter_is_exact_at_each_position_or_unknown(rig, table, head):
    head.connect()
    seen = []
    for number in range(lib.VR_JOURNAL_ENTRIES + 40):
        assert head.write(0, b"x" * (1 + number)) == 0
        seen.append((rig.ring.head, head.forwarder.progress().sent_counter))
        assert rig.write(4096, b"not from a head") == 0
    for (end, counter), (_, before) in zip(seen[-lib.VR_SLOTS :], seen[-lib.VR_SLOTS - 1 :], strict=False):
        assert [table.counters_at(0, at)[0] for at in (end - 1, end, end + 64)] == [before, counter, counter]
    assert table.counters_at(0, seen[0][0])[0] is None


def test_a_fenced_primary_hangs_up_and_the_request_waits_for_the_next(rig, table, head):
    head.connect()
    assert head.write(0, b"old") == 0
    rig.ring.fence()
    for pending in (in_background(head.write, 0, b"new"), in_background(head.read, 4096, 1)):
        assert is_held(pending)
    head.thread.join(30)
    assert not head.thread.is_alive() and rig.image(0, 3) == b"old"
    rig.ring.fence(False)
    head.connect()
    assert pending.result(30) == b"\0" and head.read(0, 3) == b"new"


def test_reads_wait_for_the_lease(rig, head):
    rig.ring.grant_lease(1)
    pending = in_background(head.connect().read, 0, 1)
    assert is_held(pending)
    rig.ring.grant_lease(None)
    assert pending.result(30) == b"\0"


@pytest.mark.parametrize("write_through", [False, True])
def test_with_write_through_nobody_sees_what_the_backups_lack(rig, table, head, write_through):
    table.set_write_through(write_through)
    rig.ring.hold_flushes(rig.ring.head)
    written = in_background(head.connect().write, 0, b"new")
    eventually(lambda: rig.image(0, 3) == b"new")
    read = in_background(Head(rig, table, 1).connect().read, 0, 3)
    if write_through:
        assert is_held(written) and is_held(read) and rig.ring.flush_wanted == rig.ring.head
    else:
        assert (written.result(30), read.result(30)) == (0, b"new")
    flushed = in_background(head.flush)
    assert is_held(flushed)
    rig.ring.hold_flushes(rig.ring.head)
    assert (written.result(30), read.result(30), flushed.result(30)) == (0, b"new", 0)


def test_a_failed_session_ends_every_request(head):
    waiting = [in_background(head.write, 0, b"x") for _ in range(lib.VR_SLOTS + 3)]
    head.await_request()
    head.forwarder.fail()
    assert {pending.result(30) for pending in waiting} == {errno.EIO}
    assert (head.read(0, 1), head.flush()) == (errno.EIO, errno.EIO)


@pytest.mark.parametrize(
    "reply", [(2, 0, 0, 4, 0), (1, 0, 0, 5, 0), (1, 0, 0, 0, 0), (1, 7, 0, 4, 0), (1, -5000, 0, 0, 0), (1, -5, 0, 4, 0)]
)
def test_a_reply_that_does_not_fit_its_request_is_not_taken(head, reply):
    pending = in_background(head.read, 0, 4)
    head.await_request()
    head.pull()
    with pytest.raises(OSError, match="Protocol"):
        head.forwarder.send(REPLY.pack(*reply) + b"wrong")
    head.connect()
    assert pending.result(30) == bytes(4)


@pytest.mark.parametrize(
    "request_", [(1, 0, 1, 1, lib.VR_OP_READ), (1, 0, MIB + 1, 0, lib.VR_OP_READ), (1, 0, 2**63, 0, lib.VR_OP_WRITE),
                 (1, 0, 0, 0, 99)]
)  # fmt: skip
def test_a_malformed_request_ends_the_link(rig, head, request_):
    head.dial()
    head.link.sendall(REQUEST.pack(*request_))
    assert head.link.recv(100) == b""
    assert rig.take() == []


def test_a_request_past_the_end_is_refused(head):
    head.forwarder.grow([2 * SIZE])
    assert (head.connect().write(SIZE - 1, b"xx"), head.read(SIZE, 1)) == (errno.ENOSPC, errno.EINVAL)


def test_nbd_clients_with_deep_queues_read_what_they_wrote(rig, head, folder):
    head.connect()
    frontend = NbdFrontend(listen(str(folder / "head")), lambda: {"v": Export(SIZE)}, lambda _: (head.device, int))
    rig.callback(frontend.close)
    uri = f"nbd+unix:///v?socket={folder / 'head'}"
    run("fio", "--name=j", "--ioengine=nbd", f"--uri={uri}", "--rw=randwrite", "--bsrange=512-2m", "--iodepth=48",
        f"--size={SIZE}", "--loops=3", "--verify=crc32c", "--verify_state_save=0")  # fmt: skip
    run("nbdcopy", "--request-size=4096", uri, folder / "copy")
    assert (folder / "copy").read_bytes() == rig.image()
    rig.assert_ring_rebuilds_images()


class TestCleanReads:
    """The copy differs from the primary's image, which shows where each read came from."""

    @pytest.fixture
    def clean(self, rig, table, head, folder):
        (folder / "copy").write_bytes(b"c" * SIZE)
        assert rig.write(0, b"p" * SIZE) == 0
        with open(folder / "copy", "rb") as copy:
            head.forwarder.read_copy_from([copy.fileno()])
        clean = CleanBlocks(head.forwarder.copy_memory)
        clean.open(rig.ring.stream, rig.ring.head)
        rig.ring.grant_lease(2**62)
        table.set_write_through(True)
        table.allow_reads(0, True)
        head.connect()
        self.await_local(head, 0)
        return clean

    @staticmethod
    def await_local(head, offset):
        eventually(lambda: head.read(offset, 1) == b"c")

    def test_a_block_is_dirty_until_it_is_committed_and_applied(self, rig, head, clean):
        end = rig.ring.head + 64
        clean.note_part(table_of([Extent(MIB, 1, 0)]), end)
        clean.note_staged(end)
        self.await_local(head, 0)
        assert head.read(MIB - 1, 2) == b"pp"
        clean.note_applied(end)
        assert [head.read(MIB, 1) for _ in range(3)] == [b"p"] * 3, "other backups may lack it"
        assert rig.write(MIB, b"p") == 0 and rig.ring.head == end
        self.await_local(head, MIB)

    def test_a_committed_block_that_is_not_applied_is_dirty(self, rig, head, clean):
        assert rig.write(MIB, b"p") == 0
        clean.note_part(table_of([Extent(MIB, 1, 0)]), rig.ring.head)
        clean.note_staged(rig.ring.head)
        assert [head.read(MIB, 1) for _ in range(3)] == [b"p"] * 3

    def test_a_copy_that_is_behind_the_commit_point_is_not_read(self, rig, head, clean):
        assert head.write(MIB, b"p") == 0
        assert [head.read(0, 1) for _ in range(3)] == [b"p"] * 3

    @pytest.mark.parametrize("change", ["closed", "another stream"])
    def test_a_copy_that_has_left_the_stream_is_not_read(self, rig, head, clean, change):
        clean.close() if change == "closed" else clean.open(rig.ring.stream + 1, rig.ring.head)
        assert [head.read(0, 1) for _ in range(3)] == [b"p"] * 3

    def test_no_write_completes_until_a_struck_heads_lease_has_ended(self, rig, table, head, clean):
        other = Head(rig, table, 1).connect()
        head.flush()
        head.hang_up()
        table.allow_reads(0, False)
        assert other.write(0, b"n") == 0
        assert head.read(0, 1, nowait=1) == errno.EREMOTE
