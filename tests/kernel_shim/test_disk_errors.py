"""Requests that meet a disk error: suspending, diverting and resuming them, and waiting for a block to be healed."""

import errno
import os

import pytest

from volrep.kernel_shim.head_table import HeadTable
from volrep.kernel_shim.native import ffi
from volrep.kernel_shim.patches import DATA, Extent
from volrep.kernel_shim.records import STALE

from .rig import Rig, in_background, is_held
from .test_forwarder import SIZE, Head
from support.machine import eventually

_LONG_NS, _SHORT_NS = 600 * 10**9, 10**8
_REQUESTS = [lambda rig: rig.write(8, b"late"), lambda rig: rig.zero(8, 8), lambda rig: rig.flush()]


@pytest.fixture
def rig(make_rig):
    rig = make_rig(SIZE)
    rig.close_later(lambda: None)
    rig.ring.limit_suspension(_LONG_NS)
    assert rig.write(0, b"seen") == 0
    return rig


def dead_disk(rig):
    return rig.replaced(rig.fds[0], rig.paths[0], os.O_PATH)


def suspend(rig, request_of):
    with dead_disk(rig):
        waiting = in_background(request_of, rig)
        eventually(lambda: rig.ring.failed_io)
    return waiting


def head_of(rig):
    rig.callback(os.close, memory := os.memfd_create("heads"))
    return Head(rig, HeadTable(memory), 0)


@pytest.mark.parametrize("request_of", _REQUESTS)
def test_suspended_requests_go_to_another_primary(rig, tmp_path, request_of):
    seen, device = rig.ring.head, rig.capture.device(0)
    waiting = [suspend(rig, request_of), in_background(rig.write, 32, b"behind"), in_background(rig.read, 0, 4)]
    assert all(map(is_held, waiting)) and rig.ring.sound_head() == seen < rig.ring.head
    (tmp_path / "other").mkdir()
    with Rig(tmp_path / "other", SIZE) as other:
        detours = rig.capture.divert([head_of(other).connect().device])
        assert [request.result(60) for request in waiting] == [0, 0, 0]
        detours.await_idle()
        assert device.write(device.self, ffi.from_buffer(b"next"), 64, 4) == 0
        assert (other.image(32, 6), other.image(64, 4), rig.image(32, 36)) == (b"behind", b"next", bytes(36))


@pytest.mark.parametrize("request_of", _REQUESTS)
def test_after_a_resume_only_the_request_that_met_the_error_fails(rig, request_of):
    failing, behind = suspend(rig, request_of), in_background(rig.write, 32, b"behind")
    assert is_held(behind)
    rig.ring.resume()
    assert (failing.result(60), behind.result(60)) == (errno.EBADF, 0)


def test_with_no_agent_they_fail_at_the_deadline_and_cannot_be_diverted_any_more(rig):
    rig.ring.limit_suspension(_SHORT_NS)
    assert suspend(rig, _REQUESTS[0]).result(60) == errno.EIO
    assert (rig.read(0, 4), rig.flush(), rig.write(0, b"x")) == (errno.EIO,) * 3
    with pytest.raises(TimeoutError):
        rig.capture.divert([head_of(rig).device])
    assert [record.kind for record in rig.take()] == [DATA, STALE]


def test_a_full_disk_suspends_nothing(rig):
    with rig.replaced(rig.fds[0], "/dev/full", os.O_RDWR):
        assert rig.write(0, b"data") == errno.ENOSPC
    assert not rig.ring.has_suspension


def test_a_head_sends_its_failed_write_again_and_still_learns_of_a_failed_sync(rig):
    head = head_of(rig).connect()
    for request, outcome in ((lambda _: head.write(8, b"late"), 0), (lambda _: head.flush(), errno.EIO)):
        with dead_disk(rig):
            waiting = in_background(request, rig)
            eventually(lambda: rig.ring.is_suspended)
            assert is_held(waiting)
            head.hang_up()
        rig.ring.resume()
        head.connect()
        assert waiting.result(60) == outcome
    assert rig.image(8, 4) == b"late"


def test_a_failed_read_waits_for_the_agent_but_not_for_ever(rig):
    rig.ring.limit_healing(_LONG_NS)
    with dead_disk(rig):
        reading = in_background(rig.read, 100, 8)
        asked = eventually(rig.ring.unreadable)
    assert asked.extent == Extent(100, 8, 0) and is_held(reading)
    rig.ring.answer_unreadable(asked.number)
    assert reading.result(60) == 0
    rig.ring.limit_healing(_SHORT_NS)
    with dead_disk(rig):
        assert rig.read(100, 8) == errno.EBADF
    assert not rig.ring.failed_io and not rig.ring.has_suspension
