"""A backup's history: recovery points, each with a step, which holds the old blocks that undo the writes after it.

The image at a point is the present image overlaid with every step from the newest back to that point. Point `n` is
stored under `point/<n>`, and its step under `step/<n>/`.

Thinning removes a point by adding to the step before it the blocks that only its own step has. Those are the same at
both points, so every point is right after each commit, and a merge that is cut short can simply begin again.
"""

import errno
import logging
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import msgspec

from volrep.agent.store import formats
from volrep.agent.store.blocks import Blocks, OldBlocks
from volrep.agent.store.disks import Readable
from volrep.agent.store.kept import KeptBlocks, Records
from volrep.agent.store.keyvalue import Damaged, Store
from volrep.agent.store.retention import Retention, Stamp, save_interval_ns
from volrep.agent.store.thinning import Schedule, spacing_ns

MOST_KEPT_POINTS = 100_000
"""Points lie in memory, and under a retention none can be dropped to make a place."""

_POINT, _STEP, _CLOCK = b"point/", b"step/", b"clock"
_OVERHEAD_BYTES = 256
_MOST_LABELS = 8
_log = logging.getLogger(__name__)


class Point(msgspec.Struct, omit_defaults=True):
    """A recovery point.

    `time_ns` is the time, on the primary, of the last write that it includes. Under a retention, `stamp` is when this
    node applied that write. `first_part` is the number of the first staged part that was applied after it.
    `seconds_left` and `is_required` are for `KeptPoints`.
    """

    number: int
    time_ns: int
    sizes: list[int]
    first_part: int
    labels: list[str] = []
    step_bytes: int = 0
    seconds_left: int = 0
    is_required: bool = False
    stamp: Stamp | None = None


class _Merge(NamedTuple):
    """`pieces` are what the step of the point before `source` still lacks."""

    source: int
    target: int
    step: KeptBlocks
    pieces: Iterator[OldBlocks]


class History:
    """Under a `retention`, no argument makes a method drop a point before its time is up."""

    def __init__(self, store: Store, retention: Retention | None = None) -> None:
        self._store, self.retention = store, retention
        self.points = [formats.require(store, key, Point) for key in store.keys(_POINT)]
        self._step = self._step_of(self.points[-1]) if self.points else None
        self.size_bytes = sum(point.step_bytes + _OVERHEAD_BYTES for point in self.points)
        self._merge: _Merge | None = None
        self._unreadable: set[int] = set()
        self._written: Stamp | None = None
        self._saved_ns = self._step_began_ns = 0
        if retention:
            stamps = [point.stamp.running_ns for point in self.points if point.stamp]
            self._saved_ns = max([formats.load(store, _CLOCK, int) or 0, *stamps])
            retention.resume_from(self._saved_ns)
            self._step_began_ns = -spacing_ns(retention.keep_ns)
            self.note_change()

    @property
    def has_changed(self) -> bool:
        """Whether the image has been written since the last point."""
        return self._step is None or bool(self._step.blocks)

    @property
    def latest_stamp(self) -> Stamp | None:
        """Under a retention, that of the image as it is."""
        return self._written if self.has_changed else self.points[-1].stamp

    def is_point_due(self, sizes: Sequence[int]) -> bool:
        """Under a retention: whether the first write since the last point is old enough for another."""
        if not (retention := self.retention):
            return False
        if not self.points or self.points[-1].sizes != list(sizes):
            return True
        return self.has_changed and retention.running_ns() - self._step_began_ns >= spacing_ns(retention.keep_ns)

    def add_point(self, time_ns: int, sizes: Sequence[int], first_part: int, label: str | None = None) -> None:
        """Adds a point for the image, which must be consistent. If nothing has changed, the last point is reused."""
        if not self.has_changed:
            last = self.points[-1]
            if last.sizes == list(sizes) and (label is None or label in last.labels):
                return
            if last.sizes == list(sizes) and label and len(last.labels) < _MOST_LABELS:
                self._save(msgspec.structs.replace(last, labels=[*last.labels, label]))
                last.labels = [*last.labels, label]
                return
            self.note_change()
        if self.retention and len(self.points) >= MOST_KEPT_POINTS:
            raise OSError(errno.EDQUOT, f"the history has {MOST_KEPT_POINTS} points, which is the most")
        number, labels = self.points[-1].number + 1 if self.points else 0, [] if label is None else [label]
        self._append(Point(number, time_ns, list(sizes), first_part, labels, stamp=self._written))

    def note_change(self) -> None:
        """The image is another from now on. That is so at a write, but for those of a resync only at its commit."""
        if self.retention:
            self._written = self.retention.stamp(self.points[-1].stamp if self.points else None)

    def preserve(self, disks: Readable, blocks: Blocks) -> None:
        if self._step is not None:
            self.note_change()
            if self._written and not self.has_changed:
                self._step_began_ns = self._written.running_ns
            self._step.preserve(disks, blocks, self._commit_step)

    def patches_back_to(self, point: Point, sizes: Sequence[int]) -> Iterator[OldBlocks]:
        """The patches that, applied in order, take the image back to `point`."""
        # A commit that was to drop it may have taken effect although it failed.
        formats.require(self._store, formats.numbered(_POINT, point.number), Point)
        for later in reversed(self.points):
            if later.number >= point.number:
                yield from self._step_of(later).patches(sizes)

    def blocks_since(self, number: int) -> Blocks | None:
        """Includes every block that was written after that point. None if the history no longer reaches back to it."""
        blocks = Blocks()
        for point in reversed(self.points):
            blocks |= self._step_of(point).blocks
            if point.number <= number:
                return blocks
        return None

    def step_patches(self, point: Point, sizes: Sequence[int]) -> Iterator[OldBlocks]:
        """Those of its own step alone. Nothing is read before the first is asked for."""
        yield from self._step_of(point).patches(sizes)

    def has_point(self, number: int) -> bool:
        index = bisect_left(self.points, number, key=lambda point: point.number)
        return index < len(self.points) and self.points[index].number == number

    def prune(self, oldest_ns: int, max_bytes: int) -> None:
        """Drops the oldest points, by age and by size.

        A point represents the image until the next point's time, so it expires only when that time is before
        `oldest_ns`, and has left the retention.
        """
        count, size_bytes = 0, self.size_bytes
        for index, point in enumerate(self.points):
            following = self.points[index + 1] if index + 1 < len(self.points) else None
            if self.retention and not (following and self.retention.has_expired(following.stamp)):
                break
            if size_bytes <= max_bytes and (following is None or following.time_ns >= oldest_ns):
                break
            count, size_bytes = count + 1, size_bytes - point.step_bytes - _OVERHEAD_BYTES
        self._drop_oldest(count)

    def thin(self, schedule: Schedule) -> bool:
        """Does a bounded piece of work, and returns False if there was none. The first and the last point stay.

        Under a retention the schedule is in running time, and otherwise in stream time.
        """
        if (index := self._first_surplus(schedule)) is None:
            self._merge = None
            return False
        target, source = self.points[index - 1 : index + 1]
        merge, self._merge = self._merge, None  # after an error, what is stored is read again
        try:
            if not merge or (merge.target, merge.source) != (target.number, source.number):
                step = merge.step if merge and merge.target == target.number else self._step_of(target)
                merge = _Merge(source.number, target.number, step, self._step_of(source).lacked_by(step))
            patch = next(merge.pieces, None)
        except Damaged as error:
            _log.warning("a recovery point cannot be thinned: %s", error)
            self._unreadable.add(source.number)
            return True
        if patch is None:
            self._drop(index, index + 1)
        else:
            merge.step.add(patch, lambda records: self._add_to_step(target, records))
        self._merge = merge
        return True

    def save_clock(self, *, at_once: bool = False) -> None:
        if retention := self.retention:
            running_ns = retention.running_ns()
            if at_once or running_ns - self._saved_ns >= save_interval_ns(retention.keep_ns):
                self._store.commit({_CLOCK: formats.encode(running_ns)})
                self._saved_ns = running_ns

    def stamp_older_points(self, wall_ns: Callable[[int], int]) -> None:
        """Those from before the retention are kept as if they were new. `wall_ns` converts their stream times."""
        if self.retention and (older := [point for point in self.points if point.stamp is None]):
            running_ns = self.retention.running_ns()
            stamped = [msgspec.structs.replace(p, stamp=Stamp(running_ns, wall_ns(p.time_ns))) for p in older]
            self._store.commit(dict(map(self._record_of, stamped)))
            for point, changed in zip(older, stamped, strict=True):
                point.stamp = changed.stamp

    def _first_surplus(self, schedule: Schedule) -> int | None:
        for index, (point, following) in enumerate(pairwise(islice(self.points, 1, None)), 1):
            if point.labels or point.number in self._unreadable:
                continue
            if not self.retention:
                is_surplus = schedule.is_surplus(point.time_ns, following.time_ns)
            elif point.stamp and following.stamp:
                is_surplus = schedule.is_surplus(point.stamp.running_ns, following.stamp.running_ns)
            else:
                continue
            if is_surplus:
                return index
        return None

    def _append(self, point: Point) -> None:
        step = self._step_of(point)
        self._save(point)
        self.points.append(point)
        self.size_bytes += point.step_bytes + _OVERHEAD_BYTES
        self._step = step

    def _drop_oldest(self, count: int) -> None:
        if count:
            self._drop(0, count)

    def _drop(self, start: int, end: int) -> None:
        points, self._merge = self.points[start:end], None
        doomed = [formats.numbered(_POINT, point.number) for point in points]
        doomed += [key for point in points for key in self._step_keys(point)]
        self._store.commit({}, doomed)
        self.size_bytes -= sum(point.step_bytes + _OVERHEAD_BYTES for point in points)
        self.points = self.points[:start] + self.points[end:]
        if not self.points:
            self._step = None

    def _commit_step(self, records: Records) -> None:
        self._add_to_step(self.points[-1], records)
        if self.retention:
            self.retention.is_full = False

    def _add_to_step(self, point: Point, records: Records) -> None:
        added_bytes = sum(map(len, records.values()))
        self._save(msgspec.structs.replace(point, step_bytes=point.step_bytes + added_bytes), records)
        point.step_bytes += added_bytes
        self.size_bytes += added_bytes

    def _save(self, point: Point, records: Records | None = None) -> None:
        self._store.commit(dict([*(records or {}).items(), self._record_of(point)]))

    def _record_of(self, point: Point) -> tuple[bytes, bytes]:
        return formats.numbered(_POINT, point.number), formats.encode(point)

    def _step_keys(self, point: Point) -> list[bytes]:
        return list(self._store.keys(_prefix(point)))

    def _step_of(self, point: Point) -> KeptBlocks:
        return KeptBlocks(self._store, _prefix(point), level=1)


def _prefix(point: Point) -> bytes:
    return formats.numbered(_STEP, point.number) + b"/"
