"""Reading all of an archive, to find the objects that are damaged and the points that need them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from pyroaring import BitMap

from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import DamagedObject
from volrep.agent.archive.listing import every_point
from volrep.agent.archive.pipeline import Detached, in_order
from volrep.agent.archive.points import Points
from volrep.agent.archive.records import PACKS, PackId, Point, Span
from volrep.kernel_shim.patches import MAX_DISKS

_POINTS_AT_ONCE, _PACKS_AHEAD = 256, 6
_ANY_SIZES = [(1 << 63) - 1] * MAX_DISKS


@dataclass
class Report:
    """`problems` is by the names of the objects."""

    points: int = 0
    sound_points: int = 0
    last_sound: Point | None = None
    problems: dict[str, str] = field(default_factory=dict)


def check(catalog: Catalog, points: Points, progress: Callable[[int, int], None]) -> Report:
    """Reads each pack once. `progress` is told the bytes that were read, and those that the store has."""
    report, found = Report(), every_point(catalog, points)
    seen, damaged = defaultdict[str, BitMap](BitMap), defaultdict[str, BitMap](BitMap)
    done_bytes, total_bytes = 0, sum(listed.size_bytes for listed in catalog.store.listing(PACKS))

    def unseen(spans: set[Span]) -> Iterator[PackId]:
        for span in spans:
            indexes = BitMap(range(span.start, span.end)) - seen[span.run]
            seen[span.run] |= indexes
            yield from (PackId(span.run, index) for index in indexes)

    while batch := list(islice(found, _POINTS_AT_ONCE)):
        report.problems |= {error.name: error.problem for error in batch if isinstance(error, DamagedObject)}
        kept = [point for point in batch if isinstance(point, Point)]
        packs = unseen({span for point in kept for span in point.chain.spans})
        problems = {}
        for pack, size_bytes, problem in in_order(Detached(), lambda pack: _read(catalog, pack), packs, _PACKS_AHEAD):
            progress(done_bytes := done_bytes + size_bytes, total_bytes)
            if problem:
                problems[pack] = problem
                damaged[pack.run].add(pack.index)
        if problems:  # the writer may have expired some points meanwhile
            oldest = _oldest_point(catalog, points)
            kept = [point for point in kept if point.number >= oldest]
        for pack, problem in problems.items():
            if any(point.chain.includes(pack) for point in kept):
                report.problems[pack.name] = problem
        for point in kept:
            report.points += 1
            if not any(damaged[span.run].range_cardinality(span.start, span.end) for span in point.chain.spans):
                report.sound_points, report.last_sound = report.sound_points + 1, report.last_sound or point
    return report


def _oldest_point(catalog: Catalog, points: Points) -> int:
    try:
        point = catalog.record(points.oldest_kept()).point
    except DamagedObject:
        return 0
    return point.number if point else 0


def _read(catalog: Catalog, pack_id: PackId) -> tuple[PackId, int, str | None]:
    try:
        pack = catalog.pack(pack_id)
        for number in range(len(pack.entries)):
            pack.patch(number, _ANY_SIZES)
    except DamagedObject as error:
        return pack_id, 0, error.problem
    return pack_id, sum(entry.stored_bytes for entry in pack.entries), None
