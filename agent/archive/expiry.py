"""Deleting what no kept point needs.

    a record says which is the first that is kept -> those before it are deleted -> then their packs

A pack that a record has given up never comes back, so any node may delete it at any time after the earlier records have
gone. An interruption leaves only objects that the next pass deletes.
"""

import bisect
import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice

from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import DamagedObject
from volrep.agent.archive.records import PACKS, PackId, Record, pack_id, record_name

_BATCH = 1000


@dataclass(frozen=True)
class Outcome:
    """Records before `first` may go next. `missing` is a pack of the newest point that the store has lost."""

    first: int
    missing: PackId | None


def expire(catalog: Catalog, newest: Record, keep_ns: int, now_ns: int, check: Callable[[], None]) -> Outcome:
    """Deletes what `newest` has declared expired, and finds what has expired since. `check` raises to stop it."""
    old_enough, oldest, expired, latest_ns = None, newest.number, [], 0
    for number, found in catalog.listing():
        latest_ns, oldest = max(latest_ns, found.modified_ns), number
        if number < newest.first:
            expired.append(number)
        elif found.modified_ns > latest_ns - keep_ns:
            old_enough = None
        elif old_enough is None and number <= newest.number:
            old_enough = number
    if _delete(catalog, map(record_name, reversed(expired)), check):
        oldest = newest.first
    else:  # the packs of a record that is locked stay as long as it does
        oldest = min((number for number, _ in catalog.listing()), default=oldest)
    missing = _delete_packs(catalog, newest, oldest, check)
    return Outcome(_first_to_keep(catalog, newest, old_enough, now_ns - keep_ns), missing)


def _first_to_keep(catalog: Catalog, newest: Record, old_enough: int | None, limit_ns: int) -> int:
    """The last record that is older than the limit, which still has the image as of that time.

    It must be that old by the store's clock and by this node's, so that neither can age the archive alone.
    """

    def is_recent(number: int) -> bool:
        try:
            return catalog.record(number).written_ns > limit_ns
        except DamagedObject:
            return False

    if old_enough is None:
        return newest.first
    numbers = range(newest.first, old_enough + 1)
    end = bisect.bisect_left(numbers, True, key=is_recent) if is_recent(old_enough) else len(numbers)
    for number in reversed(numbers[:end]):
        with contextlib.suppress(DamagedObject):
            record = catalog.record(number)
            if record.archive == newest.archive and record.written_ns <= limit_ns:
                return number
    return newest.first


def _delete_packs(catalog: Catalog, newest: Record, oldest: int, check: Callable[[], None]) -> PackId | None:
    kept: Record | None = None
    with contextlib.suppress(DamagedObject):  # then nothing goes until a later record is the oldest
        kept = catalog.record(oldest)
    chain = newest.point.chain if newest.point and not newest.draft.is_blank else None
    lacking, doomed = {(pack.run, pack.index) for pack in chain.packs()} if chain else set(), []
    for found in catalog.store.listing(PACKS):
        if pack := pack_id(found.name):
            lacking.discard((pack.run, pack.index))
            if kept and kept.archive == newest.archive and kept.has_given_up(pack) and newest.has_given_up(pack):
                doomed.append(found.name)
    _delete(catalog, doomed, check)
    return PackId(*min(lacking)) if lacking else None


def _delete(catalog: Catalog, names: Iterable[str], check: Callable[[], None]) -> bool:
    """Stops at the first refusal, as later objects are locked for longer still."""
    names = iter(names)
    while batch := list(islice(names, _BATCH)):
        check()
        if not catalog.store.delete(batch):
            return False
    return True
