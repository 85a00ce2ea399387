"""Which of an archive's records can be trusted, and finding a point among them.

A record that decrypts was written under that name with this key. It may still be a stray: one of another archive with
the same key, which has another id, or one of a copy of this archive that went its own way, which the next record does
not follow.
"""

import contextlib
import functools
import time
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import DamagedObject, MissingObject
from volrep.agent.archive.records import Point, Record, record_name
from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.base.names import no_such
from volrep.agent.base.times import read_age, read_time

Found = Record | DamagedObject

_SKEW_NS = 2_000_000_000
_FIRST_PAGE = 1000
_CACHED_RECORDS = 256


class Points:
    """`newest` is the archive's newest record that can be read, and `last` the highest number in the store.

    `warnings` has what a search has seen that the operator should know, though it does not spoil the point.
    """

    def __init__(self, catalog: Catalog, url: str) -> None:
        self._catalog, self.warnings = catalog, list[str]()
        self._cached = functools.lru_cache(_CACHED_RECORDS)(self._read)
        numbers = (number for number, _ in catalog.listing())
        page = list(islice(numbers, _FIRST_PAGE))
        if (found := catalog.newest_sound(chain(page, numbers))) is None:
            raise BadValue(f"There is no archive at {url}. Give the URL that `volrep archive add` was given.")
        self.last, self.newest = found
        self._settle_archive([number for number in page if number < self.newest.number])

    def fetch(self, number: int) -> Found:
        """A record by itself, without regard to its neighbours."""
        found = self._cached(number)
        if isinstance(found, Record) and found.archive != self.newest.archive:
            return DamagedObject(record_name(number), f"is of another archive than {record_name(self.newest.number)}")
        return found

    def record(self, number: int) -> Record:
        found = self.fetch(number)
        if isinstance(found, Record) and are_apart(found, later := self.fetch(number + 1)):
            found = judged(found, later, self.fetch(number + 2))
        if isinstance(found, DamagedObject):
            raise found
        return found

    def find(self, at: str | None) -> Point:
        """`at` is a mark, a time or an age. Damage to a record is an error if that may have been the one meant."""
        if self.newest.point is None:
            self.record(self.last)
            raise VolrepError("The archive has no point yet: its first upload did not finish.")
        if at is None:
            return self._confirmed(self.newest, self.newest.point)
        at, age_ns, labels, damage = at.strip(), read_age(at), list[str](), list[DamagedObject]()
        time_ns = read_time(at) if age_ns is None else time.time_ns() - age_ns
        for found in self.marks():
            if isinstance(found, DamagedObject):
                damage = damage or [found]
            elif at in found.labels:
                self.warnings += [f"{error} It may have had a later mark of that name." for error in damage]
                return found
            else:
                labels += found.labels
        if time_ns is None:
            if damage:
                raise VolrepError(f"{damage[0]} The mark {at!r} is in no other. Give --at a time.")
            raise VolrepError(f"{no_such('mark', at, set(labels))} It may have expired; see `volrep archive points`.")
        if time_ns > max(time.time_ns(), self.newest.point.time_ns) + _SKEW_NS:
            raise BadValue(f"{at} is in the future: it means {iso_time(time_ns)}. Leave out --at for the last point.")
        return self._last_before(time_ns)

    def marks(self) -> Iterator[Point | DamagedObject]:
        """From the newest. Past a damaged record, the search goes on from the one before it."""
        if isinstance(top := self.fetch(self.last), DamagedObject):
            yield top
        number: int | None = self.newest.number
        seen = None
        while number is not None and number >= self.newest.first:
            try:
                record = self.record(number)
            except DamagedObject as error:
                number -= 1
                yield error
                continue
            if record.point and record.point.labels and record.point.number != seen:
                seen = record.point.number
                yield record.point
            number = record.last_mark

    def oldest_kept(self) -> int:
        """The first record that has not expired by now. A writer may have moved on since `newest`."""
        found = self._catalog.newest_sound()
        return max(self.newest.first, found[1].first if found and found[1].archive == self.newest.archive else 0)

    def doubt(self) -> DamagedObject | None:
        """No later record can say which of the last two is the stray."""
        number = self.newest.number
        if number and are_apart(self.fetch(number - 1), self.newest):
            return DamagedObject(record_name(number), f"does not follow {record_name(number - 1)}, so one is a stray")
        return None

    def _read(self, number: int) -> Found:
        if number == self.newest.number:
            return self.newest
        try:
            return self._catalog.record(number) if number <= self.last else MissingObject(record_name(number))
        except DamagedObject as error:
            return error.with_traceback(None)

    def _settle_archive(self, older: list[int]) -> None:
        """The archive is the one that most of a few records belong to, or in a tie the older ones."""
        numbers = sorted({*older[:2], *older[len(older) // 2 :][:1], *older[-1:], self.newest.number})
        sample = [found for found in map(self._cached, numbers) if isinstance(found, Record)]
        archive = Counter(record.archive for record in sample).most_common(1)[0][0]
        if archive != self.newest.archive:
            records = (found for found in map(self._cached, older) if isinstance(found, Record))
            self.newest = next(record for record in records if record.archive == archive)
        self.warnings += [str(self.fetch(record.number)) for record in sample if record.archive != archive]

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
        if found and found.point:
            is_exact = iso_time(found.point.time_ns) == iso_time(time_ns)
            return found.point if is_exact else self._confirmed(found, found.point)
        start = found.number + 1 if found else self.newest.first
        oldest = next(record.point for record in self._sound(range(start, self.newest.number + 1)) if record.point)
        advice = f"Its oldest point is {iso_time(oldest.time_ns)}."
        try:
            self.record(start)
        except DamagedObject as error:
            raise VolrepError(f"{error} The archive may have had that time there. {advice}") from None
        raise VolrepError(f"The archive does not reach back to {iso_time(time_ns)}. {advice}")

    def _confirmed(self, record: Record, point: Point) -> Point:
        """Raises if a later point may be hidden by damage."""
        try:
            if record.number < self.last:
                self.record(record.number + 1)
        except DamagedObject as error:
            raise VolrepError(f"{error} For the last point before it, give --at {iso_time(point.time_ns)}.") from None
        if record.number >= self.newest.number - 1 and (doubt := self.doubt()):
            raise VolrepError(f"{doubt} Give --at the exact time of a point, from `volrep archive points`.")
        if record.number == self.last:
            self._look_beyond(record)
        return point

    def _look_beyond(self, record: Record) -> None:
        """Packs that no record lists are the only trace that deleting the newest records leaves."""
        for pack in record.next_packs:
            with contextlib.suppress(MissingObject):
                self._catalog.store.read(pack.name, 1)
                self.warnings.append(
                    f"The store has data from after this point, and no {record_name(record.number + 1)} to list it. "
                    "Either that upload had not finished, or later points were deleted."
                )
                return

    def _sound(self, numbers: range) -> Iterator[Record]:
        for number in numbers:
            with contextlib.suppress(DamagedObject):
                yield self.record(number)


def are_apart(earlier: Found | None, later: Found | None) -> bool:
    if not isinstance(earlier, Record) or not isinstance(later, Record):
        return False
    return later.number == earlier.number + 1 and later.follows_ns not in (0, earlier.written_ns)


def judged(found: Found, later: Found | None, latest: Found | None) -> Found:
    """A record is a stray if the next two agree with each other, and not with it."""
    is_stray = are_apart(found, later) and isinstance(latest, Record) and not are_apart(later, latest)
    if is_stray and isinstance(found, Record):
        return DamagedObject(record_name(found.number), "is not the one that the next record follows")
    return found
