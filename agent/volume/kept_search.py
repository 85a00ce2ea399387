"""Finding a point among the histories that this node keeps of a name, although it no longer backs those volumes up.

They are its kept copies, and the copy of a removed volume that has had no room to become one.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import VolrepError
from volrep.agent.base.names import no_such
from volrep.agent.store.disks import Disks
from volrep.agent.store.view import View
from volrep.agent.volume.backup.handle import BackupHandle
from volrep.agent.volume.backup.points import check_past, read_moment
from volrep.agent.volume.kept_copies import KeptCopy
from volrep.agent.volume.registry import Volumes
from volrep.agent.volume.reports import RecoveryPoint

Overlay = Callable[[list[int]], Disks]


@dataclass(frozen=True)
class FoundPoint:
    """`viewing` is as `BackupHandle.viewing`, with the moment chosen."""

    volume: str
    disks: int
    sector_bytes: int
    viewing: Callable[[Overlay], AbstractContextManager[tuple[View, int]]]


class FormerHistories:
    """`points` are from the oldest. `ended_ns` is when this node last stopped being their backup."""

    def __init__(self, volumes: Volumes, name: str) -> None:
        self.points: list[tuple[RecoveryPoint, FoundPoint]] = []
        self.size_bytes = self.ended_ns = 0
        self._volumes, self._name = volumes, name.strip()
        failure = None
        for copy in volumes.kept.named(self._name):
            try:
                self._add_copy(copy)
            except VolrepError as error:  # status shows it, and the others may still be good
                failure = error
        for volume in volumes.named(self._name) if volumes.kept.keep_seconds else ():
            if volume.is_removed and (backup := volume.backup):
                self._add_backup(backup)
        cluster = volumes.cluster
        self.has_successor = self._name in cluster.volumes and cluster.me in cluster.members.nodes
        if failure and not self.points and not self.has_successor:
            raise failure

    def pick(self, at: str | None) -> FoundPoint | None:
        """None leaves it to the volume that has the name now. What this node holds goes before any peer's word."""
        if not self.points or (at is None and self.has_successor):
            return None
        if at is None:
            return self.points[-1][1]
        at, present = at.strip(), self._present_points()
        if any(at in point.labels for point in present or ()):
            return None
        if found := self._last(lambda point: at in point.labels) or self._last(lambda p: iso_time(p.time_ns) == at):
            return found
        if (time_ns := read_moment(at)) is not None:
            check_past(at, time_ns, time.time_ns())
            if present is None and self.has_successor and time_ns > self.ended_ns:
                return None
            if any(point.time_ns <= time_ns for point in present or ()):
                return None
            if found := self._last(lambda point: point.time_ns <= time_ns):
                return found
        if self.has_successor and (time_ns is None or present is None):
            return None
        labels = [label for point, _ in self.points for label in point.labels]
        cause = (
            no_such("mark", at, labels) if time_ns is None else f"History does not reach back to {iso_time(time_ns)}."
        )
        raise VolrepError(
            f"{cause} The oldest point is {iso_time(self.points[0][0].time_ns)}; see `volrep points {self._name}`."
        )

    def _last(self, fits: Callable[[RecoveryPoint], bool]) -> FoundPoint | None:
        return next((found for point, found in reversed(self.points) if fits(point)), None)

    def _present_points(self) -> list[RecoveryPoint] | None:
        """None unless this node is a backup of the volume that has the name now."""
        backups = [volume.backup for volume in self._volumes.named(self._name) if not volume.is_removed]
        return next((backup.points()[0] for backup in backups if backup), None)

    def _add_copy(self, copy: KeptCopy) -> None:
        @contextlib.contextmanager
        def viewing(point: RecoveryPoint, overlay: Overlay) -> Iterator[tuple[View, int]]:
            with copy.viewing(point.number or 0, overlay) as view:
                yield view, point.time_ns

        (points, size_bytes), record = copy.points(), copy.record
        for point in points:
            found = FoundPoint(self._name, len(record.images), record.sector_bytes, functools.partial(viewing, point))
            self.points.append((point, found))
        self.size_bytes, self.ended_ns = self.size_bytes + size_bytes, record.ended_ns

    def _add_backup(self, backup: BackupHandle) -> None:
        points, size_bytes = backup.points()
        for point in points:
            self.points.append((point, point_of(backup, None if point.number is None else iso_time(point.time_ns))))
        self.size_bytes, self.ended_ns = self.size_bytes + size_bytes, time.time_ns()


def point_of(backup: BackupHandle, at: str | None) -> FoundPoint:
    return FoundPoint(backup.name, backup.disk_count, backup.sector_bytes, functools.partial(backup.viewing, at))
