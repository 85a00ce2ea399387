"""The thread that keeps one archive supplied for as long as its volume stays in one role."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from volrep.agent.archive import expiry
from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import DamagedObject, MissingObject, Superseded
from volrep.agent.archive.feed import Feed, FeedClosed
from volrep.agent.archive.records import Author, Record, record_name
from volrep.agent.archive.writer import Means, Writer, claim
from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.replication.primary.sender import Reassess
from volrep.agent.store.damage import Damaged
from volrep.agent.store.disks import Disks

_THREADS, _USUAL_SETBACKS = 6, 3
_TICK_SECONDS, _STANDBY_SECONDS, _LOOK_SECONDS = 0.25, 1.0, 60.0
_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.5, 15.0
_EXPIRIES_PER_KEEP, _LONGEST_EXPIRY_SECONDS, _EXPIRY_RETRY_SECONDS = 24, 86400.0, 600.0
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """`archive` is the id that its records must have. `may_take_over` is asked while another node is the writer."""

    archive: str
    url: str
    every_seconds: float
    keep_seconds: float
    open_catalog: Callable[[], Catalog]
    author: Callable[[], Author]
    may_take_over: Callable[[Author], bool]
    scratch: Callable[[Sequence[int]], Disks]


class Archiver:
    """`record` is the newest that this node has seen. While `rival` writes the archive, this node stands by.

    `expiry_error` lasts until a pass succeeds.
    """

    def __init__(self, job: Job, feed: Feed) -> None:
        self.job, self.feed = job, feed
        self.record: Record | None = None
        self.rival: Author | None = None
        self._error: str | None = None
        self._failed_at = self._setbacks = 0
        self.expiry_error: str | None = None
        self.obstacle: str | None = None
        self._writer: Writer | None = None
        self._stored_before = 0
        self._changed, self._is_stopped = threading.Condition(), False
        self.failures = self._asked = self._answered = self._hurried = 0
        self._due_at = self._looked_at = self._expiry_due_at = 0.0
        self._expiring: Future[expiry.Outcome] | None = None
        self._pool = ThreadPoolExecutor(_THREADS, "archive")
        threading.Thread(target=self._run, name="archiver", daemon=True).start()

    @property
    def stored_bytes(self) -> int:
        writer = self._writer
        return self._stored_before + (writer.stored_bytes if writer else 0)

    @property
    def error(self) -> str | None:
        """It lasts until a record has been stored, or none is needed. A store that is full can still be read."""
        writer = self._writer
        return None if writer and writer.record.number > self._failed_at else self._error

    @property
    def is_stopped(self) -> bool:
        return self._is_stopped

    def stop(self) -> None:
        """A request that is under way may still end, but none follows it."""
        with self._changed:
            self._is_stopped = True
            self._changed.notify_all()
        self.feed.close()

    def hurry(self) -> int:
        """Has a point made now. The result is for `has_caught_up`."""
        with self._changed:
            self._asked += 1
            self._changed.notify_all()
            return self._asked

    def has_caught_up(self, ticket: int, seconds: float) -> bool:
        """Whether the archive has all that the copy had at that `hurry`."""
        with self._changed:
            self._changed.wait_for(lambda: self._answered >= ticket or self._is_stopped, seconds)
            return self._answered >= ticket

    def _run(self) -> None:
        pause_seconds = _SHORTEST_PAUSE_SECONDS
        with contextlib.suppress(FeedClosed):
            while True:
                try:
                    self._turn()
                    pause_seconds = pause_seconds if self._error else _SHORTEST_PAUSE_SECONDS
                except (VolrepError, OSError, Damaged, Reassess) as error:
                    self._drop_writer()
                    self._setbacks += 1
                    if isinstance(error, Superseded | Reassess) and self._setbacks < _USUAL_SETBACKS:
                        continue
                    self._fail(error)
                    self._rest(pause_seconds)
                    pause_seconds = min(2 * pause_seconds, _LONGEST_PAUSE_SECONDS)
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _turn(self) -> None:
        if self.rival and not self.job.may_take_over(self.rival):
            self._rest(_STANDBY_SECONDS)
            return
        if not (writer := self._writer or self._open()):
            return
        self._hurried = asked = self._asked
        self._take_expiry(writer)
        point, is_behind = writer.record.point, self.feed.lag_seconds() is not None or writer.record.draft.is_blank
        self.obstacle = self.feed.obstacle(point.position if point else None)
        if self.obstacle:
            self._rest(_TICK_SECONDS)
        elif not is_behind:
            self._answer(asked)
            self._rest(_TICK_SECONDS)
        elif asked > self._answered or time.monotonic() >= self._due_at:
            self._write(writer, asked)
        else:
            self._rest(min(_TICK_SECONDS, self._due_at - time.monotonic()))

    def _write(self, writer: Writer, asked: int) -> None:
        self._due_at = time.monotonic() + self.job.every_seconds
        try:
            self._look(writer)
            moment = writer.write_point(self.feed, self.job.every_seconds / 2)
        except DamagedObject as damage:
            self._start_over(writer, damage)
            return
        finally:
            self.record = writer.record
        if not moment.labels:  # a mark may lie before the time of asking
            self._answer(asked)
        self._begin_expiry(writer)

    def _open(self) -> Writer | None:
        job, catalog, author = self.job, self.job.open_catalog(), self.job.author()
        self._pause(0)
        newest, record = catalog.newest_sound() or (0, None)
        if record is None or record.archive != job.archive:
            raise VolrepError(
                f"The archive is no longer there. If its disk is not mounted, mount it. Otherwise run "
                f"`volrep archive add {author.volume} {job.url}` again."
            )
        self.record, last = record, record.author
        is_ours = (last.volume_id, last.node_id) == (author.volume_id, author.node_id)
        if not is_ours and not job.may_take_over(last):
            if not self.rival or self.rival.node_id != last.node_id:
                _log.info("%s: standing by, as %s writes the archive %s", author.volume, last.node, job.url)
            self.rival, self._error, self._setbacks = last, None, 0
            self.feed.forget()
            return None
        if not is_ours or record.number != newest:
            self._pause(0)
            self.record = record = claim(catalog, newest, record, author)
            _log.info("%s: taking over the archive %s from %s", author.volume, job.url, last.node)
        self._catalog, self._looked_at = catalog, time.monotonic()
        self.rival, self._due_at, self._failed_at = None, 0.0, record.number
        self._writer = Writer(Means(catalog, job.author, self._pool, job.scratch, self._pause), record)
        return self._writer

    def _look(self, writer: Writer) -> None:
        """A store that takes every object may still have been emptied, or have moved on while this node was idle."""
        if time.monotonic() - self._looked_at < min(_LOOK_SECONDS, self.job.keep_seconds / 2):
            return
        record, store = writer.record, self._catalog.store
        try:
            store.read(record_name(record.number), 1)
        except MissingObject:
            raise Superseded("The archive has changed.") from None
        if record.point and not record.draft.is_blank and (oldest := next(record.point.chain.packs(), None)):
            store.read(oldest.name, 1)
        self._looked_at = time.monotonic()

    def _start_over(self, writer: Writer, damage: DamagedObject) -> None:
        writer.start_over()
        self.record, self._due_at, self._failed_at = writer.record, 0.0, writer.record.number
        self._error = None
        self._fail(VolrepError(f"{damage} A new base is being uploaded; see `volrep archive check` for older points."))

    def _begin_expiry(self, writer: Writer) -> None:
        """Only after a point, so that an idle volume makes no requests."""
        keep_ns, record, now_ns = int(self.job.keep_seconds * 1e9), writer.record, time.time_ns()
        seconds = min(self.job.keep_seconds / _EXPIRIES_PER_KEEP, _LONGEST_EXPIRY_SECONDS)
        if self._expiring or time.monotonic() < self._expiry_due_at or abs(now_ns - record.expired_ns) < seconds * 1e9:
            return
        self._expiry_due_at = time.monotonic() + min(seconds, _EXPIRY_RETRY_SECONDS)
        self._expiring = self._pool.submit(
            expiry.expire, self._catalog, record, keep_ns, now_ns, lambda: self._pause(0)
        )

    def _take_expiry(self, writer: Writer) -> None:
        if not (expiring := self._expiring) or not expiring.done():
            return
        self._expiring, record = None, writer.record
        try:
            outcome = expiring.result()
        except VolrepError as error:
            if not self.expiry_error:
                _log.warning("%s: old points of %s cannot be deleted: %s", record.author.volume, self.job.url, error)
            self.expiry_error = f"Old points cannot be deleted. {error}"
            return
        self.expiry_error = None
        writer.expire_before(outcome.first)
        is_needed = outcome.missing and record.point and record.point.chain.includes(outcome.missing)
        if outcome.missing and is_needed and not record.draft.is_blank:
            self._start_over(writer, MissingObject(outcome.missing.name))

    def _answer(self, asked: int) -> None:
        if self._error:
            _log.info("%s: the archive %s has caught up", self.job.author().volume, self.job.url)
        with self._changed:
            self._answered, self._error, self._setbacks = asked, None, 0
            self._changed.notify_all()

    def _fail(self, error: Exception) -> None:
        cause = (
            str(error) if isinstance(error, VolrepError) else f"This node's copy cannot be read ({describe(error)})."
        )
        if isinstance(error, Reassess):
            cause = "The image keeps being written behind volrep's back."
        if not self._error and not self._is_stopped:
            _log.warning("%s: the archive %s falls behind: %s", self.job.author().volume, self.job.url, cause)
        self._error, self.failures = cause, self.failures + 1

    def _drop_writer(self) -> None:
        self._stored_before, self._writer = self.stored_bytes, None

    def _rest(self, seconds: float) -> None:
        """Ends early for a `hurry`."""
        until = time.monotonic() + seconds
        while True:
            with contextlib.suppress(OSError):  # a round will meet it too
                self.feed.rest()
            with self._changed:
                left = min(_TICK_SECONDS, until - time.monotonic())
                is_woken = self._changed.wait_for(lambda: self._is_stopped or self._asked > self._hurried, left)
                self._hurried = self._asked
            self._pause(0)
            if is_woken or time.monotonic() >= until:
                return

    def _pause(self, seconds: float) -> None:
        if seconds:
            time.sleep(seconds)
        if self._is_stopped:
            raise FeedClosed
