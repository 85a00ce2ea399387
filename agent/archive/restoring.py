"""Writing a point of an archive out."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.packs import Pack
from volrep.agent.archive.pipeline import Detached, in_order
from volrep.agent.archive.records import Point
from volrep.agent.store.disks import Disks
from volrep.kernel_shim.patches import Patch

_FETCHED_AHEAD, _EXPANDED_AHEAD = 6, 4
_WRITEBACK_BYTES = 32 << 20


def restore(catalog: Catalog, point: Point, disks: Disks, progress: Callable[[int, int], None]) -> None:
    """Into blank disks of the point's sizes. Raises `DamagedObject` for the first that is."""

    def expand(place: tuple[Pack, int]) -> Patch:
        return place[0].patch(place[1], point.sizes)

    packs = in_order(Detached(), catalog.pack, point.chain.packs(), _FETCHED_AHEAD)
    places = ((pack, number) for pack in packs for number in range(len(pack.entries)))
    done_bytes = started_bytes = 0
    with ThreadPoolExecutor(_EXPANDED_AHEAD) as expanding:
        for patch in in_order(expanding, expand, places, _EXPANDED_AHEAD):
            disks.apply(patch)
            progress(done_bytes := done_bytes + len(patch.data), point.chain.data_bytes)
            if done_bytes - started_bytes >= _WRITEBACK_BYTES:
                disks.start_writeback()
                started_bytes = done_bytes
    disks.sync()
