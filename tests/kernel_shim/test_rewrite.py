"""The keeper rewrites a range only if no write has touched it since the position that the agent names."""

import errno
import os
import tempfile

import pytest

from kernel_shim.rig import Record, Rig, in_background
from volrep.agent.keeper.rewriting import rewrite
from volrep.kernel_shim.patches import DATA

from support.machine import KIB, MIB

BLOCK = 4 * KIB


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path, MIB, MIB, ring_bytes=64 * KIB) as made:
        yield made


def heal(rig, since, *extents, data=None, stream=1):
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(b"h" * sum(length for _, length, _ in extents) if data is None else data)
        return rewrite(rig.capture, [file.fileno()], stream, since, extents, sync=False)


def test_only_untouched_extents_are_written_and_they_join_the_stream(rig):
    rig.write(0, b"earlier")
    since = rig.ring.head
    rig.write(2 * BLOCK - 1, b"w")
    rig.zero(3 * BLOCK, 1)
    rig.write(0, b"another disk", disk=1)
    rig.take()
    assert heal(rig, since, *[(block * BLOCK, BLOCK, 0) for block in range(4)]) == [True, False, True, False]
    assert rig.take() == [Record(DATA, 0, block * BLOCK, BLOCK, b"h" * BLOCK) for block in (0, 2)]
    assert rig.image(0, 4 * BLOCK) == b"h" * BLOCK + bytes(BLOCK - 1) + b"w" + b"h" * BLOCK + bytes(BLOCK)


def test_nothing_is_written_once_the_ring_has_gone_round(rig):
    since = rig.ring.head
    for _ in range(16):
        rig.write(9 * BLOCK, bytes(BLOCK))
        rig.take()
    assert heal(rig, since, (0, BLOCK, 0)) == [False]


def test_nothing_is_written_past_a_gap_or_while_one_hides_writes(rig):
    before = rig.ring.head
    rig.capture.report_gap(False)
    after = rig.ring.head
    rig.write(0, b"leaves no record")
    assert heal(rig, before, (0, BLOCK, 0)) == heal(rig, after, (0, BLOCK, 0)) == [False]
    rig.take()
    assert heal(rig, before, (0, BLOCK, 0)) == [False]
    assert heal(rig, after, (0, BLOCK, 0)) == [True]


@pytest.mark.parametrize(
    ("extent", "options", "code"),
    [
        ((MIB - 1, 2, 0), {}, errno.EINVAL),
        ((0, 1, 2), {}, errno.EINVAL),
        ((0, 2, 0), {"data": b"h"}, errno.EINVAL),
        ((0, 1, 0), {"stream": 2}, errno.ESTALE),
    ],
)
def test_a_bad_request_writes_nothing(rig, extent, options, code):
    with pytest.raises(OSError) as raised:
        heal(rig, 0, extent, **options)
    assert (raised.value.errno, rig.take()) == (code, [])


def test_a_fenced_volume_is_not_written(rig):
    rig.ring.fence()
    with pytest.raises(OSError):
        heal(rig, 0, (0, 1, 0))
    assert rig.image(0, 1) == b"\0"


def test_a_racing_write_is_never_lost(rig):
    def count_up():
        for number in range(1, 20_001):
            assert rig.image(0, 4) == (number - 1).to_bytes(4, "little")
            rig.write(0, number.to_bytes(4, "little"))
            rig.ring.release(rig.ring.head)

    writer = in_background(count_up)
    while not writer.done():
        since = rig.capture.position()
        heal(rig, since, (0, BLOCK, 0), data=os.pread(rig.fds[0], BLOCK, 0))
    writer.result()
