"""The images that a backup gave up to a resync from a primary whose image was changed behind volrep's back.

They are recovery points in a store of their own, which neither `history` nor `history-size` limits. Each lasts for a
day of the node's running time, so that no clock that is set can end it early.
"""

from collections.abc import Sequence

import msgspec

from volrep.agent.store.history import History, Point
from volrep.agent.store.kept import KeptBlocks

LABEL = "before-resync"
FIRST_NUMBER = 1 << 48  # a number names a point in a descriptor, so these stay clear of the history's

_KEEP_SECONDS = 86_400


class KeptPoints(History):
    @property
    def required(self) -> list[Point]:
        """The points that no operator has given up."""
        return [point for point in self.points if point.is_required]

    def keep(self, time_ns: int, sizes: Sequence[int], overwritten: KeptBlocks, *, is_required: bool) -> None:
        """Adds a point for the image as it is with `overwritten` laid over it. Nothing may be staged."""
        number = self.points[-1].number + 1 if self.points else FIRST_NUMBER
        point = Point(number, time_ns, list(sizes), 0, [LABEL], seconds_left=_KEEP_SECONDS, is_required=is_required)
        self._store.commit({}, self._step_keys(point))  # left by an attempt that failed
        point.step_bytes = self._step_of(point).copy_from(overwritten)
        self._append(point)

    def age(self, seconds: int) -> None:
        aged = [msgspec.structs.replace(point, seconds_left=point.seconds_left - seconds) for point in self.points]
        self._store.commit(dict(map(self._record_of, aged)))
        self.points = aged
        self._drop_oldest(sum(point.seconds_left <= 0 for point in aged))
