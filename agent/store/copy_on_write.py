"""A backup's disks, with everything that needs the old contents of a block before it is overwritten.

    fallback   the last consistent image, while a resync is under way
    diverged   the image that this node had when it was superseded as primary
    history    recovery points
    views      exports, drills and readers

With none of them in use, a write goes straight through.
"""

import logging
from collections.abc import Sequence

from volrep.agent.base.errors import describe
from volrep.agent.store.blocks import blocks_of
from volrep.agent.store.disks import Disks
from volrep.agent.store.folder import Folder
from volrep.agent.store.history import History
from volrep.agent.store.kept import KeptBlocks
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.view import View
from volrep.kernel_shim.patches import Patch

FALLBACK, DIVERGED, HISTORY = "fallback", "diverged", "history"

_log = logging.getLogger(__name__)


class CopyOnWrite:
    """Saves old blocks before each write.

    History is dropped on a full disk and pruned to its size limit, except while `history_is_needed`, when the writes
    themselves are being read from it.
    """

    def __init__(self, folder: Folder, disks: Disks) -> None:
        self.disks = disks
        self.kept: dict[str, KeptBlocks] = {}
        self.history: History | None = None
        self.history_is_needed = False
        self.views: list[View] = []
        self._folder = folder
        if folder.exists(HISTORY):
            self.keep_history()

    def keep(self, name: str) -> None:
        """Starts keeping old blocks under `name`, or resumes with those already stored. Raises `Damaged`."""
        self.kept[name] = KeptBlocks(self._folder.open(name))

    def discard(self, name: str) -> None:
        self.kept.pop(name, None)
        self._folder.delete(name)

    def keep_history(self) -> None:
        try:
            self.history = self.history or History(self._folder.open(HISTORY))
        except Damaged as error:
            self.drop_history(error)

    def drop_history(self, cause: Exception | None = None) -> None:
        """Deletes every recovery point, because history that misses a write would show images that never existed."""
        if cause and self.history_is_needed:
            raise cause
        if cause:
            _log.warning("recovery points were dropped: %s", describe(cause))
        self._folder.delete(HISTORY)
        self.history = None

    def limit_history(self, max_bytes: int) -> None:
        if self.history and self.history.size_bytes > max_bytes and not self.history_is_needed:
            try:
                self.history.prune(0, max_bytes)
            except OSError as error:
                self.drop_history(error)

    def add_view(self, view: View) -> None:
        self._forget_closed_views()
        self.views.append(view)

    def write(self, patch: Patch, *, in_history: bool = True) -> None:
        self._forget_closed_views()
        if self.kept or self.history or self.views:
            blocks = blocks_of(patch.table)
            for kept in self.kept.values():
                kept.preserve(self.disks, blocks)
            if self.history and in_history:
                try:
                    self.history.preserve(self.disks, blocks)
                except OSError as error:
                    self.drop_history(error)
            for view in self.views:
                view.before_overwrite(blocks)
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

    def _forget_closed_views(self) -> None:
        self.views = [view for view in self.views if not view.closed]
