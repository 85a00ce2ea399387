"""A backup's history: recovery points, each with a step, which holds the old blocks that undo the writes after it.

The image at a point is the present image overlaid with every step from the newest back to that point. Point `n` is
stored under `point/<n>`, and its step under `step/<n>/`.
"""

from collections.abc import Iterator, Sequence

import msgspec

from volrep.agent.store import formats
from volrep.agent.store.blocks import Blocks
from volrep.agent.store.disks import Readable
from volrep.agent.store.kept import KeptBlocks, Records
from volrep.agent.store.keyvalue import Store
from volrep.kernel_shim.patches import Patch

_POINT, _STEP = b"point/", b"step/"
_OVERHEAD_BYTES = 256


class Point(msgspec.Struct, omit_defaults=True):
    """A recovery point.

    `time_ns` is the time, on the primary, of the last write that it includes. `first_part` is the number of the first
    staged part that was applied after it. `seconds_left` and `is_required` are for `KeptPoints`.
    """

    number: int
    time_ns: int
    sizes: list[int]
    first_part: int
    labels: list[str] = []
    step_bytes: int = 0
    seconds_left: int = 0
    is_required: bool = False


class History:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.points = [formats.require(store, key, Point) for key in store.keys(_POINT)]
        self._step = self._step_of(self.points[-1]) if self.points else None
        self.size_bytes = sum(point.step_bytes + _OVERHEAD_BYTES for point in self.points)

    def add_point(self, time_ns: int, sizes: Sequence[int], first_part: int, label: str | None = None) -> None:
        """Adds a point for the image, which must be consistent. If nothing has changed, the last point is reused."""
        if self._step is not None and not self._step.blocks:
            last = self.points[-1]
            if label is not None and label not in last.labels:
                self._save(msgspec.structs.replace(last, labels=[*last.labels, label]))
                last.labels = [*last.labels, label]
            return
        number = self.points[-1].number + 1 if self.points else 0
        self._append(Point(number, time_ns, list(sizes), first_part, [] if label is None else [label]))

    def preserve(self, disks: Readable, blocks: Blocks) -> None:
        if self._step is not None:
            self._step.preserve(disks, blocks, self._commit_step)

    def patches_back_to(self, point: Point, sizes: Sequence[int]) -> Iterator[Patch]:
        """The patches that, applied in order, take the image back to `point`."""
        for later in reversed(self.points):
            if later.number >= point.number:
                yield from self._step_of(later).patches(sizes)

    def prune(self, oldest_ns: int, max_bytes: int) -> None:
        """Drops the oldest points, by age and by size.

        A point represents the image until the next point's time, so it expires only when that time is before
        `oldest_ns`.
        """
        count, size_bytes = 0, self.size_bytes
        for point, following in zip(self.points, [*self.points[1:], None], strict=False):
            if size_bytes <= max_bytes and (following is None or following.time_ns >= oldest_ns):
                break
            count, size_bytes = count + 1, size_bytes - point.step_bytes - _OVERHEAD_BYTES
        self._drop_oldest(count)

    def _append(self, point: Point) -> None:
        step = self._step_of(point)
        self._save(point)
        self.points.append(point)
        self.size_bytes += point.step_bytes + _OVERHEAD_BYTES
        self._step = step

    def _drop_oldest(self, count: int) -> None:
        if not count:
            return
        doomed = [formats.numbered(_POINT, point.number) for point in self.points[:count]]
        doomed += [key for point in self.points[:count] for key in self._step_keys(point)]
        self._store.commit({}, doomed)
        self.size_bytes -= sum(point.step_bytes + _OVERHEAD_BYTES for point in self.points[:count])
        self.points = self.points[count:]
        if not self.points:
            self._step = None

    def _commit_step(self, records: Records) -> None:
        last, added_bytes = self.points[-1], sum(map(len, records.values()))
        self._save(msgspec.structs.replace(last, step_bytes=last.step_bytes + added_bytes), records)
        last.step_bytes += added_bytes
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
