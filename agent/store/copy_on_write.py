"""A backup's disks, with everything that needs the old contents of a block before it is overwritten.

    fallback   the last consistent image, while a resync is under way
    diverged   the image that this node had when a new primary lacked some of its writes
    history    recovery points
    replaced   recovery points for the images that a changed primary has replaced
    views      exports, drills and readers

With none of them in use, a write goes straight through.
"""

import heapq
import logging
from collections import deque
from collections.abc import Callable, Sequence

from volrep.agent.base.errors import describe
from volrep.agent.store.blocks import blocks_of
from volrep.agent.store.disks import Disks
from volrep.agent.store.folder import Folder
from volrep.agent.store.history import History, Point
from volrep.agent.store.kept import KeptBlocks
from volrep.agent.store.kept_points import FIRST_NUMBER, KeptPoints
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.retention import Retention
from volrep.agent.store.view import View
from volrep.kernel_shim.patches import Patch

FALLBACK, DIVERGED, HISTORY, REPLACED = "fallback", "diverged", "history", "replaced"

_log = logging.getLogger(__name__)


class CopyOnWrite:
    """Saves old blocks before each write.

    History is dropped on a full disk and pruned to its size limit, except while `history_is_needed`, when the writes
    themselves are being read from it, and under a `retention`. A write fails rather than go without any of the others.
    """

    def __init__(self, folder: Folder, disks: Disks, retention: Retention | None = None) -> None:
        self.disks, self.retention = disks, retention
        self.kept: dict[str, KeptBlocks] = {}
        self.history: History | None = None
        self.kept_points: KeptPoints | None = None
        self.history_is_needed = False
        self.views: list[View] = []
        self._folder = folder
        if folder.exists(HISTORY):
            self.keep_history()
        if folder.exists(REPLACED):
            self._open_kept_points()

    @property
    def points(self) -> list[Point]:
        """Every recovery point, from the oldest."""
        stores = filter(None, (self.history, self.kept_points))
        return list(heapq.merge(*(store.points for store in stores), key=lambda point: point.time_ns))

    @property
    def points_bytes(self) -> int:
        return sum(store.size_bytes for store in (self.history, self.kept_points) if store)

    def history_with(self, point_number: int) -> History | None:
        return self.kept_points if point_number >= FIRST_NUMBER else self.history

    def keep(self, name: str) -> None:
        """Starts keeping old blocks under `name`, or resumes with those already stored. Raises `Damaged`."""
        self.kept[name] = KeptBlocks(self._folder.open(name))

    def discard(self, name: str) -> None:
        self.kept.pop(name, None)
        self._folder.delete(name)

    def keep_history(self) -> None:
        try:
            self.history = self.history or History(self._folder.open(HISTORY), self.retention)
        except Damaged as error:
            self.drop_history(error)

    def drop_history(self, cause: Exception | None = None) -> None:
        """Deletes every recovery point, because history that misses a write would show images that never existed."""
        if cause and (self.history_is_needed or (self.retention and isinstance(cause, OSError))):
            raise cause
        if cause:
            _log.warning("recovery points were dropped: %s", describe(cause))
        self._folder.delete(HISTORY)
        self.history = None

    def keep_point(self, time_ns: int, sizes: Sequence[int], *, is_required: bool) -> None:
        """Keeps the image from before the resync that is under way. Raises `Damaged` if the fallback is."""

        def keep() -> None:
            self.kept_points = self.kept_points or KeptPoints(self._folder.open(REPLACED))
            self.kept_points.keep(time_ns, sizes, self.kept[FALLBACK], is_required=is_required)

        try:
            keep()
        except Damaged as error:
            deque(self.kept[FALLBACK].patches(self.disks.sizes), maxlen=0)
            self.lose_kept_points(error)
            keep()

    def age_kept_points(self, seconds: int) -> None:
        if not self.kept_points:
            return
        # Deleting the store needs no free space, unlike a change in it.
        if all(point.seconds_left <= seconds for point in self.kept_points.points):
            self.drop_kept_points()
        else:
            self.kept_points.age(seconds)

    def drop_kept_points(self) -> int:
        """Returns the bytes that they took."""
        size_bytes = self.kept_points.size_bytes if self.kept_points else 0
        self._folder.delete(REPLACED)
        self.kept_points = None
        return size_bytes

    def lose_kept_points(self, cause: Damaged) -> None:
        """Their store is damaged, which must not cost the copy anything."""
        if self.history_is_needed:
            raise cause
        _log.error("the images from before a resync are lost: %s", cause)
        self.drop_kept_points()

    def limit_history(self, max_bytes: int) -> None:
        if self.history and self.history.size_bytes > max_bytes and not self.history_is_needed:
            try:
                self.history.prune(0, max_bytes)
            except OSError as error:
                self.drop_history(error)

    def add_view(self, view: View) -> None:
        self._forget_closed_views()
        self.views.append(view)

    def write(self, patch: Patch, *, in_history: bool = True, before_apply: Callable[[], None] = lambda: None) -> None:
        """`before_apply` is called when old blocks have been saved, which may have taken long."""
        self._forget_closed_views()
        if self.kept or self.history or self.kept_points or self.views:
            blocks = blocks_of(patch.table)
            for kept in self.kept.values():
                kept.preserve(self.disks, blocks)
            if self.kept_points:
                try:
                    self.kept_points.preserve(self.disks, blocks)
                except Damaged as error:
                    self.lose_kept_points(error)
            if self.history and in_history:
                try:
                    self.history.preserve(self.disks, blocks)
                except OSError as error:
                    self.drop_history(error)
            for view in self.views:
                view.before_overwrite(blocks)
            before_apply()
        self.disks.apply(patch)

    def cut_back(self, sizes: Sequence[int]) -> None:
        points = self.history.points if self.history else []
        if any(had > size for point in points for had, size in zip(point.sizes, sizes, strict=True)):
            self.drop_history()
        self.disks.cut_back(sizes)

    def sync(self) -> None:
        try:
            self.disks.sync()
        except OSError as error:
            for view in self.views:
                view.spoil(error)
            raise

    def _open_kept_points(self) -> None:
        try:
            self.kept_points = KeptPoints(self._folder.open(REPLACED))
        except Damaged as error:
            self.lose_kept_points(error)

    def _forget_closed_views(self) -> None:
        self.views = [view for view in self.views if not view.closed]
