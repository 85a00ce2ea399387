"""A volume running as backup: its copy, the downlink that feeds it, and the frontend for readers."""

import contextlib
import errno
import logging
import secrets
import time

from volrep.agent.archive.backup_feed import BackupFeed
from volrep.agent.base.clock import boot_time_ns, boot_time_seconds
from volrep.agent.base.errors import describe
from volrep.agent.base.frontend_names import Frontend
from volrep.agent.cluster.records import Descriptor
from volrep.agent.replication.backup import replica as replicas
from volrep.agent.replication.backup.moments import Moment
from volrep.agent.replication.backup.replica import Keeping, Replica, create_replica
from volrep.agent.replication.backup.replica_state import STATE_KEY, ReplicaState
from volrep.agent.store.blocks import data_blocks
from volrep.agent.store.copy_on_write import HISTORY, REPLACED
from volrep.agent.store.disks import check_readable
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.retention import Retention
from volrep.agent.volume.backup.downlink import Downlink
from volrep.agent.volume.backup.heir import Heir
from volrep.agent.volume.backup.integrity import Integrity
from volrep.agent.volume.backup.keeping import HistoryKeeping
from volrep.agent.volume.backup.pruning import Pruning
from volrep.agent.volume.backup.salvage import find_diverged
from volrep.agent.volume.clocks import BackupClock
from volrep.agent.volume.context import Context
from volrep.agent.volume.frontends.readers import ReaderFrontend
from volrep.kernel_shim.clean_blocks import CleanBlocks

_RETAINED_BYTES, _UNSYNCED_BYTES = 64 << 20, 1 << 30
_AGEING_SECONDS = 60
_log = logging.getLogger(__name__)


def new_copy_id() -> int:
    return secrets.randbits(61)


def keeping_for(descriptor: Descriptor) -> Keeping:
    settings, retained_bytes = descriptor.settings, _RETAINED_BYTES if len(descriptor.backups) > 1 else 0
    history_ns = int((settings.history or 0) * 1e9)
    return Keeping(history_ns, settings.history_size, retained_bytes, min(settings.log_size, _UNSYNCED_BYTES))


class Backup:
    def __init__(self, context: Context, *, offers_readers: bool = True) -> None:
        host, home, self._context = context.host, context.home, context
        self.descriptor, self._aged_at = home.local.descriptor, boot_time_seconds()
        self._is_closed, self.heir = False, Heir()
        with contextlib.ExitStack() as opened:
            self.files = host.open_copy(home, lambda: home.folder.delete(replicas.STORE))
            opened.callback(self.files.close)
            self.disks = self.files.disks
            self.replica = self._open_replica()
            if self.disks.changed_by_another and not self.replica.state.quiet:
                self.replica.distrust("the image was changed after volrep was killed", still_whole=False)
            self.disks.take_note()
            self.clock = BackupClock(context, self.replica)
            self.downlink = Downlink(context, self.descriptor, self.replica, self.files, self.write_out_diverged)
            self.keeping = HistoryKeeping(context, self.replica, self.files)
            self.pruning = Pruning(host, self.replica, self.clock, self.downlink)
            self.pruning.begin(is_promoted=context.descriptor.primary == context.cluster.me)
            self.integrity = Integrity(context, self.replica, self.downlink)
            self._readers: ReaderFrontend | None = None
            self.offer_readers(offers_readers)
            context.archiving.open(self._feed_archive)
            opened.pop_all()

    @property
    def frontends(self) -> list[Frontend]:
        return readers.frontends if (readers := self._readers) else []

    def offer_readers(self, are_wanted: bool) -> None:
        """A head on this node needs their socket."""
        if are_wanted and not self._readers:
            self._readers = self._context.host.open_readers(self.descriptor.name, self.replica, self._is_current)
            self._readers.offers_live = self.descriptor.settings.mode == "sync"
        elif not are_wanted and (readers := self._readers):
            self._readers = None
            readers.close()

    def share_clean_blocks(self, blocks: CleanBlocks | None) -> None:
        with self.replica.lock:
            self.replica.clean_reads.share(None if self._is_closed else blocks)
            self.replica.offer_clean_reads()

    def is_touched(self) -> bool:
        if not self.replica.lock.acquire(blocking=False):
            return self.replica.state.touched
        try:
            return not self.downlink.is_sealed and self.replica.is_touched()
        except OSError:
            return self.replica.state.touched
        finally:
            self.replica.lock.release()

    def follow(self, descriptor: Descriptor) -> None:
        self.downlink.follow(descriptor)
        self.descriptor, self.replica.keeping = descriptor, keeping_for(descriptor)
        if self._readers:
            self._readers.offers_live = descriptor.settings.mode == "sync"

    def upkeep(self) -> None:
        """Prunes the history, and syncs what a stream that never rests has applied."""
        state = self.replica.state
        # Most of the syncing happens here, without the lock, so that the link is held up only briefly.
        for _ in range(0 if state.quiet or state.resyncing else 2):
            self.files.write_back()
            self.replica.checked.table.write_back()
        self.clock.save()
        self.clock.compare_soon()
        self.look_after_files()
        self.keeping.drop_draft(if_unused=True)
        self.prune()
        self.integrity.upkeep()
        self.downlink.checkpoint()
        self.pruning.thin()

    def look_after_files(self) -> None:
        """Puts back an image that has been replaced or deleted. If that cannot be done, the link ends and says why."""
        if not self.replica.lock.acquire(timeout=-1 if self.files.is_displaced() else 1):
            return
        try:
            self.files.look_after(self.replica)
            self.files.check_durable()
        except OSError as error:
            self.downlink.fail(error)
        finally:
            self.replica.lock.release()

    def obstacle(self) -> str | None:
        """Why this copy could not take over now although it is whole, as far as that is known without trying."""
        try:
            self.files.check_in_place()
            if self.downlink.failure:
                check_readable(self.disks)
        except OSError as error:
            return describe(error)
        state = self.replica.state
        must_write = self.replica.has_unapplied_groups() or (state.resyncing and not state.quiet)
        return self.downlink.failure if must_write else None

    def prune(self) -> None:
        replica = self.replica
        if not replica.lock.acquire(timeout=1):
            return
        try:
            self.pruning.prune()
            self._age_kept_points()
        except OSError as error:
            self.downlink.fail(error)
        finally:
            replica.lock.release()

    def write_out_diverged(self) -> None:
        """Only a backup can keep the image that it set aside as a difference. One that is about to stop being a backup,
        or to set another image aside, turns it into plain files."""
        if self.replica.state.diverged:
            try:
                self._context.host.write_out(self._context.home, self.replica, Moment(diverged=True))
            except Damaged as error:  # no later try could read them either, and the copy itself is sound
                _log.error("%s: the writes that were set aside are lost: %s", self.descriptor.name, error)
            with self.replica.lock:
                self.replica.discard_diverged()

    def write_out_kept_points(self) -> None:
        """The same for the images from before a resync, unless the operator has given them up."""
        cow = self.replica.cow
        with self.replica.lock:
            if not cow.kept_points or not (required := cow.kept_points.required):
                return
            last = cow.kept_points.points[-1].number
        for point in required:
            try:
                self._context.host.write_out(self._context.home, self.replica, Moment(point))
            except Damaged as error:
                _log.error("%s: an image from before a resync is lost: %s", self.descriptor.name, error)
        with self.replica.lock:
            if cow.kept_points and cow.kept_points.points[-1].number == last:
                cow.drop_kept_points()

    def close(self) -> None:
        self.offer_readers(False)
        self.downlink.close()
        self._context.archiving.close()
        self._is_closed = self.integrity.is_closed = True
        self.share_clean_blocks(None)
        self.clock.save()
        self.keeping.drop_draft()
        with self.replica.lock:
            self.pruning.end()
            self.files.look_after(self.replica)
            with contextlib.suppress(OSError):
                self.replica.checkpoint()
                self.disks.drop_note()
            for view in self.replica.cow.views:
                view.spoil(OSError(errno.EIO, "this node has stopped being a backup"))
            self.files.close()

    def _age_kept_points(self) -> None:
        """Their day does not run during a resync, which may itself take that long."""
        replica, now = self.replica, boot_time_seconds()
        if not replica.cow.kept_points or replica.state.resyncing:
            self._aged_at = now
        elif now - self._aged_at >= _AGEING_SECONDS:
            seconds, self._aged_at = int(now - self._aged_at), now
            replica.cow.age_kept_points(seconds)

    def _feed_archive(self, archive: str | None) -> BackupFeed | None:
        home, scratch = self._context.home, self._context.host.scratch_disks
        return BackupFeed(self.replica, home.folder, scratch, self.clock.wall_ns) if archive else None

    def _is_current(self) -> bool:
        cluster, ours = self._context.cluster, self.descriptor
        fresh = cluster.fresh_descriptor(ours.name, 5)
        if fresh is None or (fresh.id, fresh.primary_term) != (ours.id, ours.primary_term):
            return False
        return fresh.settings.mode == "sync" and cluster.me in fresh.current

    def _open_replica(self) -> Replica:
        folder, keeping = self._context.home.folder, keeping_for(self.descriptor)
        diverged, retention = None, None
        if keep_seconds := self._context.host.kept.keep_seconds:
            retention = Retention(int(keep_seconds * 1e9), boot_time_ns, time.time_ns)
        try:
            if folder.open(replicas.STORE).get(STATE_KEY) is not None:
                return Replica(folder, self.disks, keeping, time.time_ns, retention)
        except Damaged as error:
            _log.warning("%s: %s, so every block will be compared with the primary", self.descriptor.name, error)
            diverged = find_diverged(folder, self.disks.sizes)
        folder.delete(HISTORY)
        folder.delete(REPLACED)
        sizes = [min(pair) for pair in zip(self.disks.sizes, self.descriptor.sizes, strict=True)]
        blank = not self.files.has_devices and not data_blocks(self.disks)
        create_replica(folder, self.disks, ReplicaState(new_copy_id(), sizes, blank=blank, diverged=diverged))
        return Replica(folder, self.disks, keeping, time.time_ns, retention)
