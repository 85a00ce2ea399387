"""The agent's end of the ring: the count of disk failures, the fence that does not wait, and closing."""

import errno
import os
import sys

import pytest

from volrep.kernel_shim.capture import Capture
from volrep.kernel_shim.native import ffi
from volrep.kernel_shim.ring import Ring

from .rig import in_background, is_held
from support.machine import MIB


def second_ring(rig):
    return Ring(os.dup(rig.files.memory), rig.capture.sweep, rig.capture.report_gap)


def begin_endless_write(rig):
    os.pwrite(rig.files.memory, (1 << 40).to_bytes(8, sys.byteorder), ffi.offsetof("struct vr_shared", "begun"))


@pytest.mark.parametrize("request_of", [lambda r: r.write(0, b"x"), lambda r: r.zero(0, 8), lambda r: r.flush()])
def test_each_failure_of_the_image_is_counted_and_wakes_the_agent(make_rig, request_of):
    rig = make_rig(MIB)
    assert (request_of(rig), rig.write(0, b"data"), rig.ring.failed_io) == (0, 0, 0)
    waiter = in_background(rig.ring.wait, rig.ring.bell(), None, 3600)
    assert is_held(waiter)
    with rig.replaced(rig.fds[0], rig.paths[0], os.O_PATH):
        assert request_of(rig) == errno.EBADF
    waiter.result(60)
    assert rig.ring.failed_io == 1


def test_failures_of_the_intent_map_are_counted(make_rig):
    rig = make_rig(64 * MIB)
    rig.write(0, b"data")
    rig.capture.sweep(False)
    with rig.replaced(rig.files.intent, rig.folder, os.O_RDONLY):  # it can be neither written nor made void
        assert (rig.write(60 * MIB, b"data"), rig.ring.failed_io) == (errno.EBADF, 1)
        with pytest.raises(OSError, match="Bad file"):
            rig.capture.sweep(True)
    assert rig.ring.failed_io == 2
    with rig.replaced(rig.files.intent, rig.intent, os.O_RDONLY):
        assert (rig.write(60 * MIB, b"data"), rig.ring.failed_io, rig.intent.exists()) == (0, 3, False)


def test_a_full_disk_and_a_fence_are_not_failures_of_the_disk(make_rig):
    rig = make_rig(MIB)
    with rig.replaced(rig.fds[0], "/dev/full", os.O_RDWR):
        assert (rig.write(0, b"data"), rig.flush()) == (errno.ENOSPC, errno.EINVAL)
    rig.ring.set_fence(True)
    assert (rig.write(0, b"data"), rig.flush(), rig.ring.failed_io) == (errno.EIO, errno.EIO, 0)


def test_the_count_lies_after_the_first_releases_fields_and_survives_a_reload(make_rig):
    offsets = [ffi.offsetof("struct vr_shared", field) for field in ("head", "tail", "shim_bell", "failed_io")]
    assert offsets == [72, 264, 316, 320]
    rig = make_rig(MIB)
    with rig.replaced(rig.fds[0], rig.paths[0], os.O_PATH):
        rig.write(0, b"x")
    Capture(rig.files, [MIB]).close()
    assert rig.ring.failed_io == 1


def test_setting_the_fence_does_not_wait_for_a_write_that_hangs(make_rig):
    rig = make_rig(MIB)
    begin_endless_write(rig)
    in_background(rig.ring.set_fence, True).result(60)
    assert rig.write(0, b"data") == errno.EIO
    rig.ring.set_fence(False)
    assert rig.write(0, b"data") == 0


def test_closing_drops_every_reference_to_the_shared_memory(make_rig):
    rig = make_rig(MIB)
    inode = os.fstat(rig.files.memory).st_ino

    def references():
        with open("/proc/self/maps") as maps:
            mapped = [line for line in maps if "volrep-ring" in line and int(line.split()[4]) == inode]
        links = [entry.path for entry in os.scandir("/proc/self/fd")]
        return len(mapped), sum(os.path.exists(link) and os.stat(link).st_ino == inode for link in links)

    before, ring = references(), second_ring(rig)
    assert references() == (before[0] + 1, before[1] + 1)
    ring.close()
    ring.close()
    assert references() == before


def test_closing_ends_every_wait(make_rig):
    rig = make_rig(MIB)
    ring = second_ring(rig)
    begin_endless_write(rig)
    bell = ring.bell()
    waiters = [in_background(ring.wait, bell, None, 3600), in_background(ring.settled_head)]
    assert all(map(is_held, waiters))
    ring.close()
    for waiter in (*waiters, in_background(ring.wait, bell, None, 3600)):
        waiter.result(60)


def test_a_sync_flush_wakes_only_the_senders_and_a_poke_wakes_all(make_rig):
    rig = make_rig(MIB)
    ring = rig.ring
    ring.hold_flushes(0)
    rig.write(0, b"data")
    bell = ring.bell()
    senders = [in_background(lambda: ring.wait(bell, None, 3600, is_sender=True)) for _ in range(2)]
    other = in_background(ring.wait, bell, None, 3600)
    assert all(map(is_held, [*senders, other]))
    flush = in_background(rig.flush)
    for sender in senders:
        sender.result(60)
    assert is_held(other) and is_held(flush)
    ring.hold_flushes(ring.head)
    assert flush.result(60) == 0
    ring.poke()
    other.result(60)


def test_a_closed_ring_keeps_its_last_values_and_neither_steers_the_volume_nor_invents_records(make_rig):
    rig = make_rig(MIB)
    ring = second_ring(rig)
    rig.write(0, b"data")
    head = ring.head
    ring.close()
    ring.release(head)
    ring.grant_lease(1)
    ring.poke()
    assert (ring.fence(), rig.write(0, b"more"), rig.ring.tail) == (head, 0, 0)
    assert (ring.head, ring.sizes, ring.has_intent_bits()) == (head, [MIB], True)
    for call in (lambda: ring.read(0, head), lambda: ring.sweep(True)):
        with pytest.raises(OSError, match=rf"Errno {errno.EBADF}\]"):
            call()
