"""What a write does to the image and the ring, and the gates that can hold it back."""

import errno
import os
import random
import time

import pytest

from volrep.kernel_shim.capture import Capture
from volrep.kernel_shim.patches import DATA, ZERO
from volrep.kernel_shim.records import GAP, STALE

from .rig import Record, in_background, is_held
from support.machine import KIB, MIB, eventually


@pytest.mark.parametrize("direct", [False, True])
def test_overlapping_concurrent_writes_reach_ring_and_image_in_one_order(make_rig, direct):
    rig = make_rig(64 * KIB + 7, 32 * KIB, ring_bytes=32 * MIB, direct=direct)

    def scribble(seed):
        dice = random.Random(seed)
        for _ in range(300):
            disk, unit = dice.randrange(2), dice.choice([1, 512, 4096])
            length = dice.randint(1, 16 * KIB // unit) * unit
            offset = dice.randint(0, (rig.capture.sizes()[disk] - length) // unit) * unit
            zeroing = dice.random() < 0.2
            assert not (rig.zero(offset, length, disk) if zeroing else rig.write(offset, dice.randbytes(length), disk))

    for writer in [in_background(scribble, seed) for seed in range(4)]:
        writer.result(120)
    rig.assert_ring_rebuilds_images()


def test_records_wrap_around_the_ring(make_rig):
    rig = make_rig(MIB, ring_bytes=4096)
    for length in range(1, 3000, 37):
        assert rig.write(length, data := os.urandom(length)) == 0
        assert rig.take() == [Record(DATA, 0, length, length, data)]


def test_a_filling_ring_keeps_less_and_never_stops_a_write(make_rig):
    rig = make_rig(64 * MIB, ring_bytes=4096)
    for number in range(200):
        assert rig.write(number * 1000, bytes([number]) * 1000) == 0
    assert rig.write(40 * MIB, b"unrecorded") == 0
    assert rig.image(0, 200_000) == b"".join(bytes([number]) * 1000 for number in range(200))
    assert rig.ring.hole_end == rig.ring.head == 4096
    assert [record.kind for record in rig.take()] == [DATA] * 3 + [STALE] * 28 + [GAP]
    assert (0, 10) in rig.intent_regions()
    rig.write(0, b"room again")
    assert [record.kind for record in rig.take()] == [DATA]


def test_a_failed_write_is_reported_and_recorded_as_stale(make_rig):
    rig = make_rig(MIB)
    with rig.replaced(rig.fds[0], "/dev/full", os.O_WRONLY):
        assert rig.write(4096, b"lost") == errno.ENOSPC
    assert rig.take() == [Record(STALE, 0, 4096, 4)]


def test_a_failed_sync_is_reported_and_makes_the_written_regions_suspect(make_rig):
    rig = make_rig(MIB)
    rig.write(0, b"data")
    with rig.replaced(rig.fds[0], "/dev/full", os.O_WRONLY):
        assert rig.flush() != 0
        assert rig.flush() != 0
    assert [record.kind for record in rig.take()] == [DATA, GAP]


def test_a_reported_gap_stands_for_later_writes_until_it_is_passed(make_rig):
    rig = make_rig(MIB)
    rig.write(0, b"before")
    rig.ring.report_gap()
    rig.ring.report_gap()
    rig.write(0, b"within")
    assert rig.ring.hole_end == rig.ring.head
    assert [record.kind for record in rig.take()] == [DATA, GAP]
    rig.ring.report_gap()
    assert [record.kind for record in rig.take()] == [GAP]


def test_a_flush_syncs_only_when_something_may_be_unsynced(make_rig):
    rig = make_rig(MIB, MIB)
    with rig.replaced(rig.fds[0], "/dev/full", os.O_WRONLY):
        assert rig.flush() != 0, "the previous program may have left writes unsynced"
    assert rig.flush() == 0
    rig.write(0, b"elsewhere", disk=1)
    with rig.replaced(rig.fds[0], "/dev/full", os.O_WRONLY):
        assert rig.flush() == 0


def test_a_fence_fails_writes_and_flushes_and_names_the_last_that_got_in(make_rig):
    rig = make_rig(MIB, ring_bytes=32 * MIB)

    def write_until_refused():
        while not (error := rig.write(0, os.urandom(8))):
            time.sleep(0)
        return error

    writers = [in_background(write_until_refused) for _ in range(3)]
    eventually(lambda: rig.ring.head > 10_000)
    position = rig.ring.fence()
    assert [writer.result(60) for writer in writers] == [errno.EIO] * 3
    assert (rig.zero(0, 8), rig.flush(), rig.ring.head) == (errno.EIO, errno.EIO, position)
    rig.assert_ring_rebuilds_images()
    rig.ring.fence(False)
    assert rig.write(0, b"again") == 0


def test_a_lapsed_lease_holds_writes_until_it_is_renewed(make_rig):
    rig = make_rig(MIB)
    rig.ring.grant_lease(1)
    write, flush = in_background(rig.write, 0, b"data"), in_background(rig.flush)
    assert is_held(write) and is_held(flush) and rig.image(0, 4) == bytes(4)
    assert rig.capture.may_wait()
    rig.ring.grant_lease(time.clock_gettime_ns(time.CLOCK_BOOTTIME) + 10**12)
    assert (write.result(60), flush.result(60), rig.image(0, 4)) == (0, 0, b"data")


@pytest.mark.parametrize("end", [lambda rig: rig.ring.fence(), lambda rig: rig.capture.abort_waits()])
def test_a_held_write_fails_when_fenced_or_closed(make_rig, end):
    rig = make_rig(MIB)
    rig.ring.grant_lease(1)
    write = in_background(rig.write, 0, b"data")
    end(rig)
    assert (write.result(60), rig.image(0, 4), rig.take()) == (errno.EIO, bytes(4), [])


def test_in_sync_mode_a_flush_waits_for_the_backups_and_a_write_does_not(make_rig):
    rig = make_rig(MIB)
    rig.ring.hold_flushes(0)
    assert rig.write(0, b"data") == 0
    position, flush = rig.ring.head, in_background(rig.flush)
    eventually(lambda: rig.ring.flush_wanted == position)
    assert rig.write(0, b"later") == 0
    rig.ring.hold_flushes(position - 1)
    assert is_held(flush)
    rig.ring.hold_flushes(position)
    assert flush.result(60) == 0


def test_a_write_wakes_the_agent(make_rig):
    rig = make_rig(MIB)
    waiter = in_background(rig.ring.wait, rig.ring.bell(), 1, 3600)
    assert is_held(waiter)
    rig.write(0, b"data")
    waiter.result(60)


def test_growth_enters_the_stream(make_rig):
    rig = make_rig(MIB)
    os.ftruncate(rig.fds[0], 3 * MIB)
    rig.capture.grow(0, 3 * MIB)
    rig.capture.grow(0, 2 * MIB)
    assert (rig.take(), rig.ring.sizes) == ([Record(ZERO, 0, MIB, 2 * MIB)], [3 * MIB])
    with pytest.raises(OSError, match="Invalid"):
        rig.capture.grow(1, MIB)


def test_the_next_program_continues_the_stream_unless_its_layout_differs(make_rig):
    rig = make_rig(MIB)
    rig.write(0, b"before")
    successor = Capture(rig.files, [MIB])
    assert successor.sweep(False) == rig.ring.head > 0
    successor.close()
    os.pwrite(rig.files.memory, b"\0vrring9", 0)
    with pytest.raises(OSError) as refusal:
        Capture(rig.files, [MIB])
    assert refusal.value.errno == errno.EPROTO
