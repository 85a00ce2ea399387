"""The memory that the target of a switchover sets aside for its ring."""

import contextlib
import os

import pytest

from volrep.agent.volume.primary.spare_ring import SpareRings
from volrep.kernel_shim.capture import create_memory

from support.machine import MIB


@pytest.mark.parametrize("spare_bytes", [MIB, 2 * MIB, 8 * MIB])
def test_a_spare_of_any_size_makes_the_same_ring_as_new_memory(spare_bytes):
    spares, stream = SpareRings(), {"ring_bytes": 2 * MIB, "stream": 7, "start": 0, "earliest_ns": 0}
    spares.prepare("v", spare_bytes)
    with contextlib.ExitStack() as opened:
        with spares.taken("v") as (spare,):
            assert os.fstat(spare).st_blocks * 512 >= spare_bytes
            prepared = opened.enter_context(open(create_memory(1, spare=spare, **stream), "rb"))
        new = opened.enter_context(open(create_memory(1, **stream), "rb"))
        assert os.fstat(prepared.fileno()).st_blocks * 512 >= min(spare_bytes, 2 * MIB)
        assert prepared.read()[4096:] == new.read()[4096:]  # the header has the time


def test_a_spare_serves_one_ring_of_one_volume():
    spares, before = SpareRings(), len(os.listdir("/proc/self/fd"))
    spares.prepare("v", MIB)
    spares.prepare("v", MIB)
    counts = []
    for volume in "wvv":
        with spares.taken(volume) as fds:
            counts.append(len(fds))
    assert counts == [0, 1, 0]
    assert len(os.listdir("/proc/self/fd")) <= before
