"""Reading all of an archive, to find the objects that are damaged and the points that need them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import msgspec

from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import DamagedObject
from volrep.agent.archive.pipeline import in_order
from volrep.agent.archive.records import PackId, Point, Record
from volrep.agent.archive.restoring import Points
from volrep.kernel_shim.patches import MAX_DISKS

_RECORDS_AHEAD, _PACKS_AHEAD = 16, 6
_ANY_SIZES = [(1 << 63) - 1] * MAX_DISKS


class Finding(msgspec.Struct):
    object: str
    problem: str


def kept_points(points: Points) -> tuple[list[Point], list[Finding]]:
    """From the oldest, with the records that cannot be read."""

    def read(number: int) -> Record | Finding:
        try:
            return points.record(number)
        except DamagedObject as error:
            return Finding(error.name, error.problem)

    kept, findings = dict[int, Point](), []
    with ThreadPoolExecutor(_RECORDS_AHEAD) as pool:
        for found in in_order(pool, read, range(points.newest.first, points.last + 1), _RECORDS_AHEAD):
            if isinstance(found, Finding):
                findings.append(found)
            elif found.point:
                kept[found.point.number] = found.point
    return list(kept.values()), findings


def damaged_packs(catalog: Catalog, kept: list[Point], progress: Callable[[int, int], None]) -> dict[PackId, Finding]:
    def read(pack_id: PackId) -> Finding | None:
        try:
            pack = catalog.pack(pack_id)
            for number in range(len(pack.entries)):
                pack.patch(number, _ANY_SIZES)
        except DamagedObject as error:
            return Finding(error.name, error.problem)
        return None

    ends: dict[tuple[str, int], int] = {}
    for span in (span for point in kept for span in point.chain.spans):
        ends[span.run, span.start] = max(span.end, ends.get((span.run, span.start), 0))
    needed = list(
        dict.fromkeys(PackId(run, index) for (run, start), end in ends.items() for index in range(start, end))
    )
    findings = {}
    with ThreadPoolExecutor(_PACKS_AHEAD) as pool:
        for done, finding in enumerate(in_order(pool, read, needed, _PACKS_AHEAD)):
            progress(done + 1, len(needed))
            if finding:
                findings[needed[done]] = finding
    return findings
