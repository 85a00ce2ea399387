"""Kept copies: the histories that `--keep-history` holds on to after this node has stopped being their backup.

Nothing writes one, and no peer can ask for one. It goes as a whole, once this node has run for the duration of the rule
since, or when its own operator discards it.
"""

import contextlib
import logging
import secrets
import threading
from collections.abc import Callable, Iterator
from itertools import zip_longest

from msgspec.structs import replace

from volrep.agent.base.clock import boot_time_seconds
from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.store.checked_disks import CheckedDisks
from volrep.agent.store.copy_on_write import HISTORY
from volrep.agent.store.disks import Disks
from volrep.agent.store.history import History, Point
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.retention import save_interval_ns
from volrep.agent.store.view import View
from volrep.agent.volume.kept_folders import KeptFolders, KeptRecord
from volrep.agent.volume.local import Home
from volrep.agent.volume.reports import KeptReport, RecoveryPoint

_LOOK_SECONDS = 5.0
_log = logging.getLogger(__name__)


class KeptCopy:
    """`keep_seconds` is the node's rule, or without one the rule that the copy was made under."""

    def __init__(self, folders: KeptFolders, name: str, record: KeptRecord, keep_seconds: float | None) -> None:
        self.name, self.record, self.keep_seconds = name, record, keep_seconds or record.keep_seconds
        self._folders, self._stores, self._lock = folders, folders.stores(name), threading.Lock()
        self._history: History | None = None
        self._error: str | None = None
        self._born_at = boot_time_seconds() - record.age_seconds

    @property
    def seconds_left(self) -> float:
        return self._born_at + self.keep_seconds - boot_time_seconds()

    def report(self) -> KeptReport:
        record = self.record
        return KeptReport(
            record.volume, record.reason, record.points, record.since_ns, record.history_bytes,
            seconds_left=max(0.0, self.seconds_left), path=self._folders.path_of(self.name), error=self._error,
        )  # fmt: skip

    def points(self) -> tuple[list[RecoveryPoint], int]:
        with self._reading() as history:
            return [RecoveryPoint(p.number, _wall_ns(p), p.labels, True) for p in history.points], history.size_bytes

    @contextlib.contextmanager
    def viewing(self, number: int, overlay: Callable[[list[int]], Disks]) -> Iterator[View]:
        """The view outlasts the deletion of this copy."""
        with contextlib.ExitStack() as opened:
            with self._reading() as history:
                point = next(point for point in history.points if point.number == number)
                disks = opened.enter_context(contextlib.closing(self._folders.open_images(self.name, self.record)))
                if any(size > have for size, have in zip_longest(point.sizes, disks.sizes, fillvalue=0)):
                    raise Damaged("an image is missing or cut short")
                stores = opened.enter_context(contextlib.closing(self._folders.stores(self.name)))
                checked = CheckedDisks(disks, stores, self.record.checksums, lambda: point.sizes, lambda: None)
                view = opened.enter_context(contextlib.closing(View(checked, overlay(point.sizes))))
                for patch in history.patches_back_to(point, disks.sizes):
                    view.apply(patch)
            yield view

    def save_age(self, *, at_once: bool = False) -> None:
        age_seconds = boot_time_seconds() - self._born_at
        unsaved_ns = (age_seconds - self.record.age_seconds) * 1e9
        if at_once or unsaved_ns >= save_interval_ns(int(self.keep_seconds * 1e9)):
            self.record = replace(self.record, age_seconds=age_seconds)
            with contextlib.suppress(OSError):
                self._folders.save(self.name, self.record)

    def delete(self) -> None:
        with self._lock:
            self._stores.close()
            self._history = None
            self._folders.delete(self.name, self.record)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[History]:
        try:
            with self._lock:
                if not self._history and not self._stores.exists(HISTORY):
                    raise Damaged("its store is gone")
                history = self._history = self._history or History(self._stores.open(HISTORY))
                self.record = replace(self.record, points=len(history.points), history_bytes=history.size_bytes)
                yield history
        except (Damaged, FileNotFoundError) as error:
            self._error = describe(error)
            raise VolrepError(
                f"The history of {self.record.volume} in {self._folders.path_of(self.name)} cannot be read: "
                f"{self._error}. Try a later point or another node."
            ) from None


class KeptCopies:
    """`keep_seconds` is this node's rule, if it has one. `troubles` say why a folder could not be read at the start."""

    def __init__(self, folders: KeptFolders, keep_seconds: float | None) -> None:
        self.folders, self.keep_seconds = folders, keep_seconds
        records, self.troubles = folders.load()
        by_age = sorted(records.items(), key=lambda entry: entry[1].ended_ns)
        self._copies = [KeptCopy(folders, name, record, keep_seconds) for name, record in by_age]
        self._lock, self._deleting, self._stopping = threading.Lock(), threading.Lock(), threading.Event()

    def __iter__(self) -> Iterator[KeptCopy]:
        """From the oldest."""
        return iter(self._copies)

    def start(self) -> None:
        if self.keep_seconds or self._copies:
            threading.Thread(target=self._run, name="kept", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        with self._deleting:
            for copy in self:
                copy.save_age(at_once=True)

    def named(self, volume: str) -> list[KeptCopy]:
        return [copy for copy in self if copy.record.volume == volume.strip()]

    def new_name(self, volume_id: str) -> str:
        return f"{volume_id}-{secrets.token_hex(4)}"

    @contextlib.contextmanager
    def adding(self, name: str, record: KeptRecord) -> Iterator[None]:
        """Around the rename that makes a copy. An error may come after it has taken effect."""
        try:
            yield
        finally:
            if self.folders.has_history(name):
                with self._lock:
                    self._copies = [*self._copies, KeptCopy(self.folders, name, record, self.keep_seconds)]
                _log.info("%s: its history is kept in %s", record.volume, self.folders.path_of(name))

    def take_folder(self, home: Home, record: KeptRecord) -> None:
        """Makes a kept copy of the folder of a volume that has been closed for good."""
        name = self.new_name(record.volume_id)
        try:
            with self.adding(name, record):
                self.folders.take_folder(name, home, record)
        except OSError:
            if not self.folders.has_history(name):
                raise

    def discard(self, copy: KeptCopy) -> None:
        with self._deleting:
            if copy in self._copies:
                copy.delete()
                with self._lock:
                    self._copies = [other for other in self._copies if other is not copy]
                _log.info("%s: the history in %s has gone", copy.record.volume, self.folders.path_of(copy.name))

    def _run(self) -> None:
        while not self._stopping.wait(min([_LOOK_SECONDS, *(max(1.0, copy.seconds_left) for copy in self)])):
            with self._deleting:
                for copy in self:
                    copy.save_age()
            for copy in [copy for copy in self if copy.seconds_left <= 0]:
                try:
                    self.discard(copy)
                except (VolrepError, OSError) as error:
                    _log.warning("%s: its kept history cannot be deleted: %s", copy.record.volume, describe(error))


def _wall_ns(point: Point) -> int:
    return point.stamp.wall_ns if point.stamp else point.time_ns
