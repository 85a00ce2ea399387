"""A volume's archive on this node: its settings, and an `Archiver` for whichever role is open."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from volrep.agent.archive import backup_note
from volrep.agent.archive.archiver import Archiver, Job
from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import Superseded
from volrep.agent.archive.feed import Feed
from volrep.agent.archive.records import Author, Record
from volrep.agent.archive.stores import S3Access, open_store
from volrep.agent.archive.writer import claim, create_archive
from volrep.agent.base.clock import boot_time_seconds, iso_time
from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.base.layout import read_json, sync_directory, write_json
from volrep.agent.base.units import spell_duration
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.records import Descriptor
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.host import Host
from volrep.agent.volume.local import ArchiveSettings, Home
from volrep.agent.volume.reports import ArchiveReport

_SECRETS = "archive-secrets.json"
_ANSWER_SECONDS, _SILENCE_SECONDS = 2.0, 30.0
_CLAIM_TRIES = 20

FeedMaker = Callable[[str | None], Feed | None]
"""Is given the archive's id, or None so that the role need keep nothing for one."""


class GetArchives(Request[dict[str, ArchiveReport]], method="archives"):
    """By volume id, the archive of each that has one on that node."""

    ids: list[str]


class Secrets(msgspec.Struct, frozen=True):
    key: bytes
    access: S3Access | None

    def __repr__(self) -> str:
        return "Secrets(...)"


class Archiving:
    def __init__(self, cluster: Cluster, host: Host, home: Home, descriptor: Callable[[], Descriptor]) -> None:
        self.archiver: Archiver | None = None
        self._cluster, self._host, self._home, self._descriptor = cluster, host, home, descriptor
        self._make_feed: FeedMaker | None = None
        self._lock, self._adding = threading.Lock(), threading.Lock()
        self._silent_since: float | None = None

    @property
    def settings(self) -> ArchiveSettings | None:
        return self._home.local.archive

    def open(self, make_feed: FeedMaker) -> None:
        """A role has opened. May be repeated."""
        with self._lock:
            if self._make_feed is None:
                self._make_feed = make_feed
                self._restart()

    def close(self) -> None:
        """On return nothing reads the role's disks. This never waits for the store."""
        with self._lock:
            self._make_feed = None
            self._restart()

    @contextlib.contextmanager
    def finishing(self, seconds: float) -> Iterator[None]:
        """Gives the last writes that long to reach the archive, counted from before the `with` block."""
        archiver, deadline = self.archiver, boot_time_seconds() + seconds
        ticket = archiver.hurry() if archiver else 0
        yield
        if archiver and not (archiver.error or archiver.rival or archiver.obstacle):
            archiver.has_caught_up(ticket, deadline - boot_time_seconds())

    def add(
        self, call: Call, settings: ArchiveSettings, secrets: Secrets, *, force: bool = False, new_base: bool = False
    ) -> Record:
        """Begins the archive at `settings.url` or joins it, and returns its newest record."""
        with self._adding:
            if (before := self.settings) and before.url != settings.url:
                raise Refused(
                    f"This node archives {self._author().volume} to {before.url} already. "
                    f"Run `volrep archive remove {self._author().volume}` first."
                )
            catalog = Catalog(open_store(settings.url, secrets.access, create=True), secrets.key)
            record = self._join(call, catalog, force, new_base)
            with self._lock:
                call.check()
                write_json(self._secrets_path, msgspec.to_builtins(secrets))
                self._home.save(archive=msgspec.structs.replace(settings, id=record.archive))
                self._restart()
            return record

    def remove(self) -> ArchiveSettings | None:
        with self._adding, self._lock:
            before = self.settings
            self._home.save(archive=None)
            self._restart()
            backup_note.delete(self._home.folder)
            self._secrets_path.unlink(missing_ok=True)
            sync_directory(self._home.path)
            return before

    def report(self) -> ArchiveReport | None:
        if (settings := self.settings) is None:
            return None
        report = ArchiveReport(
            node=self._cluster.name_of(self._cluster.me), url=settings.url, id=settings.id, state="starting",
            every=spell_duration(settings.every_seconds), keep=spell_duration(settings.keep_seconds),
        )  # fmt: skip
        if self._home.local.role == "head":
            report.state, report.error = "failed", "This node no longer holds a copy."
        if (archiver := self.archiver) is None:
            return report
        if record := archiver.record:
            report.state = "seeding" if record.draft.is_blank else "streaming"
            report.last_point = iso_time(record.point.time_ns) if record.point else None
        report.sent_bytes, report.error = archiver.stored_bytes, archiver.error
        report.warning = archiver.expiry_error or (archiver.obstacle and f"It waits, as {archiver.obstacle}.")
        if rival := archiver.rival:
            report.state, report.writer, report.last_point, report.warning = "standby", rival.node, None, None
        else:
            report.lag_seconds = round(archiver.feed.lag_seconds() or 0.0, 3)
        if report.error and report.state != "seeding" and not rival:
            report.state = "failed"
        return report

    def _join(self, call: Call, catalog: Catalog, force: bool, new_base: bool) -> Record:
        """Every way through this writes, unless another node goes on writing, so bad credentials show at once."""
        for _ in range(_CLAIM_TRIES):
            found, author = catalog.newest_sound(), self._author()
            call.check()
            with contextlib.suppress(Superseded):
                if found is None:
                    return create_archive(catalog, author)
                newest, record = found
                if not force and self._must_stand_by(record, author, new_base):
                    return record
                return claim(catalog, newest, record, author, new_base=new_base)
        raise VolrepError("Another node keeps writing to the archive first. Run `volrep archive remove` there.")

    def _must_stand_by(self, record: Record, author: Author, new_base: bool) -> bool:
        last = record.author
        if last.volume_id != author.volume_id:
            raise Refused(
                f"That is the archive of another volume: {last.volume}, last written by {last.node} at "
                f"{iso_time(record.written_ns)}. Choose another URL. If this volume was restored from it and is to "
                "go on there, give --force: its older points then expire in their turn."
            )
        if last.generation > author.generation:
            raise Refused(
                f"{last.node} has written the archive in generation {last.generation}, and this node knows only of "
                f"generation {author.generation}. Reconnect the nodes, or give --force if this copy is the right one."
            )
        is_taken = last.node_id != author.node_id and bool(self._is_writing(last, record.archive))
        if is_taken and new_base:
            raise Refused(f"{last.node} writes the archive. Run the command there, or give --force to take over.")
        return is_taken

    def _restart(self) -> None:
        if archiver := self.archiver:
            archiver.stop()
        self.archiver, settings = None, self.settings
        if self._make_feed and (feed := self._make_feed(settings.id if settings else None)) and settings:
            job = Job(
                settings.id, settings.url, settings.every_seconds, settings.keep_seconds,
                functools.partial(self._open_catalog, settings.url), self._author,
                functools.partial(self._may_take_over, settings.id), self._host.scratch_disks,
            )  # fmt: skip
            self.archiver = Archiver(job, feed)

    @property
    def _secrets_path(self) -> Path:
        return self._home.path / _SECRETS

    def _open_catalog(self, url: str) -> Catalog:
        if self._cluster.is_clone:
            raise Refused("This node is a clone of one that is running, and leaves the archive to that.")
        try:
            secrets = msgspec.convert(read_json(self._secrets_path), Secrets)
        except (msgspec.ValidationError, VolrepError):
            raise VolrepError(f"{self._secrets_path} is missing or damaged. Run `volrep archive add` again.") from None
        return Catalog(open_store(url, secrets.access), secrets.key)

    def _author(self) -> Author:
        """The generation is the one that the open role acts on, not a later one that it has only heard of."""
        cluster, descriptor = self._cluster, self._home.local.descriptor
        generation = self._home.local.generation if self._home.local.role == "primary" else descriptor.generation
        return Author(descriptor.id, descriptor.name, cluster.me, cluster.name_of(cluster.me), generation)

    def _may_take_over(self, archive: str, last: Author) -> bool:
        """Only a primary takes over from a writer that may still be running, so that two never take turns."""
        ours, is_primary = self._author(), self._home.local.role == "primary"
        if last.volume_id != ours.volume_id or last.generation > ours.generation:
            return False
        is_writing, now = self._is_writing(last, archive), boot_time_seconds()
        if is_writing is not None:
            self._silent_since = None
            return not is_writing
        self._silent_since = self._silent_since or now
        is_superseded = last.generation < ours.generation or now - self._silent_since >= _SILENCE_SECONDS
        return is_primary and is_superseded and self._descriptor().primary == self._cluster.me

    def _is_writing(self, last: Author, archive: str) -> bool | None:
        """None if that node does not answer."""
        if not self._cluster.is_online(last.node_id):
            return None
        try:
            report = self._cluster.ask(last.node_id, GetArchives([last.volume_id]), _ANSWER_SECONDS).get(last.volume_id)
        except VolrepError:
            return None
        return report is not None and report.id == archive and report.state != "standby"
