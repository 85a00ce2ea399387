"""The spool gives back what the ring held, or says that it is lost."""

import contextlib
import os
from pathlib import Path
from random import Random

import pytest

from volrep.agent.replication.primary.folding import fold_slice
from volrep.agent.store.blocks import bytes_in
from volrep.agent.store.log import Log, LostRecords
from volrep.agent.volume.primary.spool import SpooledRing

from .rig import REGION
from support.machine import GIB, KIB, MIB, eventually, put
from support.memory_store import MemoryStore


def burst(rig, random):
    """Passes the mark at which records move to the spool, and returns where they begin and their data."""
    start, data = rig.ring.head, random.randbytes(MIB + random.randrange(100 * KIB))
    rig.write(REGION + 1, data)
    eventually(lambda: rig.ring.tail == rig.ring.head)
    return start, data


def spool_file(folder):
    links = [link for link in Path("/proc/self/fd").iterdir() if link.exists()]
    return next(link for link in links if os.readlink(link).startswith(str(folder)) and not link.stat().st_nlink)


def test_records_come_back_whole_as_the_file_wraps(make_rig):
    rig, random = make_rig(GIB), Random(0)
    with contextlib.closing(SpooledRing(rig.ring, rig.folder, 3 * MIB)) as spool:
        start, data = burst(rig, random)
        for _ in range(8):
            following = burst(rig, random)
            assert spool.read(start, rig.ring.head)[32 : 32 + len(data)] == data
            start, data = following
            spool.release(start)


@pytest.mark.parametrize("hurt", [lambda file: put(file, 700 * KIB, b"rot"), lambda file: os.truncate(file, 700 * KIB)])
def test_a_bad_spool_costs_a_comparison_of_the_intent_regions(make_rig, hurt):
    rig = make_rig(GIB)
    with contextlib.closing(SpooledRing(rig.ring, rig.folder, 8 * MIB)) as spool:
        start, _ = burst(rig, Random(0))
        hurt(spool_file(rig.folder))
        with pytest.raises(LostRecords):
            spool.read(start, rig.ring.head)
        assert spool.hole_end == rig.ring.head
        folded = fold_slice(Log(MemoryStore(), spool, [], MIB), spool, start, 0, [GIB])
        assert (folded.end, bytes_in(folded.suspect)) == (rig.ring.head, REGION)
        start, data = burst(rig, Random(1))
        assert spool.read(start, rig.ring.head)[32 : 32 + len(data)] == data
