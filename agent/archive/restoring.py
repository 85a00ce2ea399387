"""Finding a point in an archive, and writing it out."""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import DamagedObject
from volrep.agent.archive.packs import Pack
from volrep.agent.archive.pipeline import in_order
from volrep.agent.archive.records import Point, Record, record_name
from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.base.names import no_such
from volrep.agent.base.times import read_age, read_time
from volrep.agent.store.disks import Disks
from volrep.kernel_shim.patches import Patch

_FETCHED_AHEAD, _EXPANDED_AHEAD = 6, 4
_SKEW_NS = 2_000_000_000


class Points:
    """The points of an archive. `newest` is its newest record that can be read, and `last` the number of the newest."""

    def __init__(self, catalog: Catalog, url: str) -> None:
        if (found := catalog.newest_sound()) is None:
            raise BadValue(f"There is no archive at {url}. Give the URL that `volrep archive add` was given.")
        self._catalog, (self.last, self.newest) = catalog, found

    def record(self, number: int) -> Record:
        record = self.newest if number == self.newest.number else self._catalog.record(number)
        if record.archive != self.newest.archive:
            raise DamagedObject(record_name(number), f"is of another archive than {record_name(self.newest.number)}")
        return record

    def find(self, at: str | None) -> Point:
        """`at` is a mark, a time or an age. Damage to a record is an error if that may have been the one meant."""
        self._check_neighbour()
        if self.newest.point is None:
            self.record(self.last)
            raise VolrepError("The archive has no point yet: its first upload did not finish.")
        if at is None:
            return self._latest(self.newest.point)
        at, age_ns, labels = at.strip(), read_age(at), []
        time_ns = read_time(at) if age_ns is None else time.time_ns() - age_ns
        try:
            for point in self.marks():
                if at in point.labels:
                    return point
                labels += point.labels
        except DamagedObject:
            if time_ns is None:
                raise
        if time_ns is None:
            raise VolrepError(f"{no_such('mark', at, set(labels))} It may have expired; see `volrep archive points`.")
        if time_ns > max(time.time_ns(), self.newest.point.time_ns) + _SKEW_NS:
            raise BadValue(f"{at} is in the future: it means {iso_time(time_ns)}. Leave out --at for the last point.")
        return self._last_before(time_ns)

    def marks(self) -> Iterator[Point]:
        """From the newest. Past a damaged record, the search goes on from the one before it."""
        number: int | None = self.newest.number
        seen, damage = None, None
        while number is not None and number >= self.newest.first:
            try:
                record = self.record(number)
            except DamagedObject as error:
                number, damage = number - 1, damage or error
                continue
            if record.point and record.point.labels and record.point.number != seen:
                seen = record.point.number
                yield record.point
            number = record.last_mark
        if damage:
            raise damage

    def _latest(self, point: Point) -> Point:
        try:
            self.record(self.last)
        except DamagedObject as error:
            raise VolrepError(f"{error} For the last point before it, give --at {iso_time(point.time_ns)}.") from None
        return point

    def _check_neighbour(self) -> None:
        """With the same key, a record of another archive opens under the same name."""
        number = self.newest.number - 1
        other = None
        with contextlib.suppress(DamagedObject):
            other = self._catalog.record(number) if number >= self.newest.first else None
        if other and other.archive != self.newest.archive:
            with contextlib.suppress(DamagedObject):
                if number and self._catalog.record(number - 1).archive == other.archive:
                    self.newest = other

    def _last_before(self, time_ns: int) -> Point:
        """A binary search, which steps past damaged records."""
        low, high, found = self.newest.first, self.newest.number, None
        while low <= high:
            middle = (low + high + 1) // 2
            record = next(self._sound(range(middle, low - 1, -1)), None)
            if record is None or record.point is None or record.point.time_ns <= time_ns:
                low, found = middle + 1, record or found
            else:
                high = record.number - 1
        if found is None or found.point is None:
            oldest = next(r.point for r in self._sound(range(self.newest.first, self.newest.number + 1)) if r.point)
            raise VolrepError(
                f"The archive does not reach back to {iso_time(time_ns)}. "
                f"Its oldest point is {iso_time(oldest.time_ns)}."
            )
        if found.number < self.last and iso_time(found.point.time_ns) != iso_time(time_ns):
            try:
                self.record(found.number + 1)
            except DamagedObject as error:
                earlier = iso_time(found.point.time_ns)
                raise VolrepError(f"{error} For the last point before it, give --at {earlier}.") from None
        return found.point

    def _sound(self, numbers: range) -> Iterator[Record]:
        for number in numbers:
            with contextlib.suppress(DamagedObject):
                yield self.record(number)


def restore(catalog: Catalog, point: Point, disks: Disks, progress: Callable[[int, int], None]) -> None:
    """Into blank disks of the point's sizes. Raises `DamagedObject` for the first that is."""

    def expand(place: tuple[Pack, int]) -> Patch:
        return place[0].patch(place[1], point.sizes)

    with ThreadPoolExecutor(_FETCHED_AHEAD) as fetching, ThreadPoolExecutor(_EXPANDED_AHEAD) as expanding:
        packs = in_order(fetching, catalog.pack, point.chain.packs(), _FETCHED_AHEAD)
        places, done_bytes = ((pack, number) for pack in packs for number in range(len(pack.entries))), 0
        for patch in in_order(expanding, expand, places, _EXPANDED_AHEAD):
            disks.apply(patch)
            done_bytes += len(patch.data)
            progress(done_bytes, point.chain.data_bytes)
    disks.sync()
