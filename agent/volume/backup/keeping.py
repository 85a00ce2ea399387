"""What `--keep-history` asks of a backup that is about to stop being one: to turn its history into a kept copy.

History leads back from the image, so it needs an image that nothing will write. A removed volume's own files are simply
moved. Any other image is copied first: by sharing its extents, or else as a draft, which is made while replication goes
on and is brought up to date at the end.
"""

import contextlib
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from volrep.agent.base.clock import boot_time_seconds
from volrep.agent.base.errors import Refused, describe
from volrep.agent.base.units import about_size
from volrep.agent.replication.backup.moments import Moment, open_view
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.blocks import batches, blocks_in
from volrep.agent.store.copy_on_write import HISTORY
from volrep.agent.store.history import History
from volrep.agent.volume.backup.copy_files import CopyFiles
from volrep.agent.volume.context import Context
from volrep.agent.volume.kept_folders import KeptRecord
from volrep.agent.volume.local import own_image_names
from volrep.agent.volume.reports import KeptReport
from volrep.kernel_shim.patches import BLOCK_BYTES, Extent

FOLLOWING, PROMOTED, REMOVED = "following", "promoted", "removed"

_DRAFT_SECONDS = 600
_log = logging.getLogger(__name__)


@dataclass
class _Draft:
    """A copy of the image at that `point` of that `history`."""

    name: str
    history: History
    point: int
    sizes: list[int]
    wanted_at: float


def is_owed(context: Context) -> bool:
    """Whether a copy that is not open has a history that must outlast it."""
    home = context.home
    return bool(context.host.kept.keep_seconds) and home.local.role == "backup" and home.folder.exists(HISTORY)


class HistoryKeeping:
    """Only the volume's steps change it, one at a time. Without the rule, or without history, it does nothing."""

    def __init__(self, context: Context, replica: Replica, files: CopyFiles) -> None:
        self._host, self._home, self._replica, self._files = context.host, context.home, replica, files
        self._kept, self._folders = context.host.kept, context.host.kept.folders
        self._name, self._id = context.home.local.descriptor.name, context.home.local.descriptor.id
        self._draft: _Draft | None = None
        self._can_share = False

    def report(self) -> KeptReport | None:
        if not (retention := self._replica.cow.retention):
            return None
        history = self._replica.cow.history
        points, size_bytes = (history.points, history.size_bytes) if history else ([], 0)
        since_ns = points[0].stamp.wall_ns if points and points[0].stamp else None
        return KeptReport(self._name, FOLLOWING, len(points), since_ns, size_bytes, retention.is_full)

    def obstacle(self) -> str | None:
        """Why the image could not be copied now."""
        if not self._history or self._draft:
            return None
        with contextlib.suppress(OSError):
            if (lacking_bytes := self._folders.lacking_bytes(self._files.disks)) and not self._shares():
                return (
                    "its kept history would need a copy of the image, for which the state directory lacks "
                    f"{about_size(lacking_bytes)}; free that, or give the history up with "
                    f"`volrep discard {self._name} --history` on that node"
                )
        return None

    def prepare(self) -> None:
        """Does the slow part of `hand_over`, without the replica's lock. Raises `Refused`."""
        replica = self._replica
        if self._draft and self._draft.history is not self._history:
            self.drop_draft()
        if self._draft:
            self._draft.wanted_at = boot_time_seconds()
        if not self._history or self._draft or self._shares():
            return
        if obstacle := self.obstacle():
            raise Refused(f"This node must stay a backup of {self._name}: {obstacle}.")
        name = self._kept.new_name(self._id)
        with self._copying_to(name), contextlib.ExitStack() as opened:
            with replica.lock:
                if not (history := self._history):
                    return
                point, sizes = history.points[-1], self._sizes(history)
                images = self._folders.make_images(name, sizes)
                view = opened.enter_context(contextlib.closing(open_view(replica, Moment(point), images)))
            _log.info("%s: copying the image, for its kept history", self._name)
            view.fill(despite_damage=True)  # the checksums go along, and will still tell
            images.sync()
        self._draft = _Draft(name, history, point.number, sizes, boot_time_seconds())

    def hand_over(self, reason: str, *, rewound_in: str | None = None) -> None:
        """After this the images may be written without history. The link must be sealed. Raises `Refused`."""
        cow = self._replica.cow
        self.prepare()
        with self._replica.lock:
            if not (history := self._settle()):
                return
            name = self._finish_copy(history)
            record = replace(self._record(history, reason), rewound_in=rewound_in)
            try:
                with self._kept.adding(name, record):
                    self._folders.save(name, record)
                    self._folders.take_history(name, self._home)
            finally:
                if self._home.folder.exists(HISTORY):
                    self._forget(name)
                else:
                    cow.history = None
                    self._hand_over_checksums(name)

    def leave(self) -> KeptRecord | None:
        """For a removal. If it returns a record, the volume's folder must be moved with it, once that is closed."""
        with self._replica.lock:
            if not (history := self._settle()):
                return None
            if self._folders.can_move(self._home):
                self.drop_draft()
                images = [Path(image).name for image in self._home.images]
                return replace(self._record(history, REMOVED), images=images, was_moved=True)
            is_spent = history.retention and history.retention.has_expired(history.latest_stamp)
            if is_spent and self.obstacle() and not any(map(self._home.owns, self._home.images)):
                self._replica.cow.drop_history()  # only the image is left to keep, and no peer can choose its path
        self.hand_over(REMOVED)
        return None

    def was_rewound_in(self, primary_term: str) -> bool:
        """Whether an earlier try at this promotion got as far as handing the history over."""
        return any((copy.record.volume_id, copy.record.rewound_in) == (self._id, primary_term) for copy in self._kept)

    def drop_draft(self, *, if_unused: bool = False) -> None:
        if (draft := self._draft) and not (if_unused and boot_time_seconds() - draft.wanted_at < _DRAFT_SECONDS):
            self._draft = None
            self._forget(draft.name)

    @property
    def _history(self) -> History | None:
        history = self._replica.cow.history
        return history if history and history.retention and history.points else None

    def _shares(self) -> bool:
        self._can_share = self._can_share or self._folders.can_share(self._files.disks)
        return self._can_share

    def _hand_over_checksums(self, name: str) -> None:
        """Without them the kept copy is read unchecked, which is no reason to fail."""
        table = self._replica.checked.table
        with table.lock:
            try:
                self._folders.take_checksums(name, self._home)
            except OSError as error:
                _log.warning("%s: its kept history has no checksums: %s", self._name, describe(error))
            table.clear()

    def _settle(self) -> History | None:
        """Makes the images and the history stand without the staged groups, and gives the last image a point."""
        replica = self._replica
        if not (history := self._history):
            return None
        try:
            self._host.with_reserve(replica.recover)
            self._host.with_reserve(replica.add_point)
        except OSError:
            if replica.applied_parts < history.points[-1].first_part:
                raise
        self._host.with_reserve(replica.save_checksums)
        return self._history

    def _sizes(self, history: History) -> list[int]:
        """Enough for every point, in whole blocks where the disks have them, as a checksum covers that much."""
        wanted = [max(0, *sizes) for sizes in zip(*(point.sizes for point in history.points), strict=True)]
        pairs = zip(self._replica.disks.sizes, wanted, strict=True)
        return [min(have, size + -size % BLOCK_BYTES) for have, size in pairs]

    def _finish_copy(self, history: History) -> str:
        """Returns the name of a folder whose images equal the replica's."""
        draft, self._draft = self._draft, None
        name = draft.name if draft else self._kept.new_name(self._id)
        disks, sizes = self._replica.disks, self._sizes(history)
        with self._copying_to(name):
            if not draft:
                self._folders.share_images(name, self._files.disks)
                return name
            blocks = history.blocks_since(draft.point) if draft.history is history else None
            starts = [0] * len(sizes) if blocks is None else draft.sizes
            grown = [Extent(at, size - at, disk) for disk, (at, size) in enumerate(zip(starts, sizes, strict=True))]
            stale = blocks_in(extent for extent in grown if extent.length > 0)
            with contextlib.closing(self._folders.make_images(name, sizes)) as images:
                for batch in batches(stale | blocks if blocks else stale, disks):
                    images.apply(batch.read(disks).within(sizes))
                images.sync()
        return name

    def _record(self, history: History, reason: str) -> KeptRecord:
        first, images = history.points[0], own_image_names(len(self._replica.disks.sizes))
        return KeptRecord(
            self._name, self._id, reason, images, self._home.local.descriptor.settings.sector_size,
            self._kept.keep_seconds or 0.0,
            since_ns=first.stamp.wall_ns if first.stamp else first.time_ns, ended_ns=time.time_ns(),
            points=len(history.points), history_bytes=history.size_bytes, checksums=self._replica.checked.state(),
        )  # fmt: skip

    @contextlib.contextmanager
    def _copying_to(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._forget(name)
            if not isinstance(error, OSError):
                raise
            raise Refused(
                f"This node must stay a backup of {self._name}, as its image cannot be copied for its kept history "
                f"({describe(error)}). Put that right, or give the history up with "
                f"`volrep discard {self._name} --history` on that node."
            ) from None

    def _forget(self, name: str) -> None:
        with contextlib.suppress(OSError):
            self._folders.delete(name)
