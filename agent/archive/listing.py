"""Going through an archive's points: all of them, or a few from a great many."""

from collections.abc import Iterator
from itertools import takewhile

from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import DamagedObject, MissingObject
from volrep.agent.archive.pipeline import Detached, in_order
from volrep.agent.archive.points import Found, Points, judged
from volrep.agent.archive.records import Point, record_name

_RECORDS_AHEAD = 16


def every_point(catalog: Catalog, points: Points) -> Iterator[Point | DamagedObject]:
    """From the newest, with what is wrong with the records. It takes a request for each, and little memory."""
    first, due, seen = points.newest.first, points.newest.number, None
    listed = takewhile(lambda number: number >= first, (number for number, _ in catalog.listing()))
    numbers = (number for number in listed if number <= points.last)
    later: Found | None = None
    latest: Found | None = None
    if doubt := points.doubt():
        yield doubt
    for number, found in in_order(Detached(), lambda number: (number, points.fetch(number)), numbers, _RECORDS_AHEAD):
        if number < due:
            yield from _gap(points, number + 1, due)
        record, later, latest, due = judged(found, later, latest), found, later, min(due, number - 1)
        if isinstance(record, MissingObject):
            yield from _gap(points, number, number)
        elif isinstance(record, DamagedObject):
            yield record
        elif record.point and record.point.number != seen:
            seen = record.point.number
            yield record.point
    if due >= first:
        yield from _gap(points, first, due)


def some_points(points: Points, count: int) -> Iterator[Point | DamagedObject]:
    """The marks, and those of `count` records from the oldest to the newest. A point may come twice."""

    def read(number: int) -> Point | DamagedObject | None:
        found = points.fetch(number)
        return found if isinstance(found, DamagedObject) else found.point

    first, last = points.newest.first, points.newest.number
    numbers = sorted({first + (last - first) * step // (count - 1) for step in range(count)})
    yield from points.marks()
    yield from filter(None, in_order(Detached(), read, numbers, _RECORDS_AHEAD))
    if doubt := points.doubt():
        yield doubt


def _gap(points: Points, first: int, last: int) -> Iterator[DamagedObject]:
    if (first := max(first, points.oldest_kept())) <= last:
        more = f", as is every record from there to {record_name(last)}" * (last > first)
        yield DamagedObject(record_name(first), f"is missing{more}")
