"""The space of a month of thinned history against that of a day without thinning, under a model of a database.

Every 5 minutes a checkpoint writes some pages, chosen by Zipf's law, and as much of a log that is used round and round.
The history is the real one. Time is simulated and the database is small, so only ratios count, on any machine.
"""

import contextlib
import itertools
import tempfile
from pathlib import Path
from random import Random

from store.images import make_disks

from volrep.agent.store.blocks import blocks_of
from volrep.agent.store.history import History
from volrep.agent.store.keyvalue import LmdbStore
from volrep.agent.store.thinning import Schedule
from volrep.kernel_shim.patches import Extent, Patch, table_of

_DAY_NS, _CHECKPOINT_NS = 86_400 * 10**9, 300 * 10**9
_PAGE_BYTES, _TABLE_PAGES, _LOG_PAGES = 8192, 448, 64
_SIZE_BYTES = (_TABLE_PAGES + _LOG_PAGES) * _PAGE_BYTES


def main():
    for pages in (2, 16, 64):
        day_bytes, written_bytes, _ = _measure(1, pages, thins=False)
        month_bytes, _, points = _measure(30, pages, thins=True)
        print(
            f"{written_bytes / _SIZE_BYTES:.0f} times the volume written a day: a month in {points} points takes "
            f"{month_bytes / day_bytes:.1f} days' space, which is {month_bytes / _SIZE_BYTES:.0f} times the volume"
        )


def _measure(days, pages, *, thins):
    """The bytes of history, the bytes written, and the number of points. The data does not compress."""
    random, log_page, written_bytes = Random(0), 0, 0
    weights = list(itertools.accumulate(1 / rank for rank in range(1, _TABLE_PAGES + 1)))
    places = random.sample(range(_TABLE_PAGES), _TABLE_PAGES)
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as folder,
        contextlib.closing(LmdbStore(Path(folder) / "history.mdb")) as store,
        contextlib.closing(make_disks(_SIZE_BYTES)) as disks,
    ):
        disks.apply(Patch(table_of([Extent(0, _SIZE_BYTES, 0)]), noise := random.randbytes(_SIZE_BYTES)))
        history = History(store)
        for now_ns in range(0, days * _DAY_NS, _CHECKPOINT_NS):
            history.add_point(now_ns, disks.sizes, 0)
            changed = sorted(set(random.choices(places, cum_weights=weights, k=pages)))
            extents = [Extent(page * _PAGE_BYTES, _PAGE_BYTES, 0) for page in changed]
            extents.append(Extent((_TABLE_PAGES + log_page) * _PAGE_BYTES, pages * _PAGE_BYTES, 0))
            data = b"".join(noise[extent.offset : extent.offset + extent.length] for extent in extents)
            history.preserve(disks, blocks_of(table := table_of(extents)))
            disks.apply(Patch(table, data))
            log_page, written_bytes = (log_page + pages) % _LOG_PAGES, written_bytes + len(data)
            while thins and history.thin(Schedule(lambda age_ns, now_ns=now_ns: now_ns - age_ns)):
                pass
        return history.size_bytes, written_bytes, len(history.points)
