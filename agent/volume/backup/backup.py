"""A volume running as backup: its copy, the downlink that feeds it, and the frontend for readers."""

import contextlib
import errno
import logging
import os
import secrets
import time

from volrep.agent.base.errors import VolrepError
from volrep.agent.cluster.records import Descriptor
from volrep.agent.replication.backup import replica as replicas
from volrep.agent.replication.backup.replica import Keeping, Replica, create_replica
from volrep.agent.replication.backup.replica_state import STATE_KEY, ReplicaState
from volrep.agent.store.blocks import data_blocks
from volrep.agent.store.copy_on_write import HISTORY
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.volume.backup.downlink import Downlink
from volrep.agent.volume.context import Context
from volrep.agent.volume.frontends.readers import ReaderFrontend
from volrep.agent.volume.images import claimed, create_image
from volrep.agent.volume.last_write import NotedDisks, note_path
from volrep.agent.volume.local import Home
from volrep.kernel_shim.images import is_device

_RETAINED_BYTES, _UNSYNCED_BYTES = 64 << 20, 1 << 30
_log = logging.getLogger(__name__)


def new_copy_id() -> int:
    return secrets.randbits(61)


class Backup:
    def __init__(self, context: Context, home: Home, folder: LmdbFolder) -> None:
        self.descriptor, self._cluster, self._folder = home.local.descriptor, context.cluster, folder
        for image in home.images:
            if home.owns(image) and not os.path.exists(image):
                folder.delete(replicas.STORE)
                create_image(image, 0)
            elif not os.path.exists(image):
                raise VolrepError(
                    f"{image} is missing. Put it back, or run `volrep adopt {self.descriptor.name} --image PATH`."
                )
        with contextlib.ExitStack() as opened:
            fds = self._claims = opened.enter_context(claimed(home.images))
            self.disks = NotedDisks(fds, note_path(context.layout, f"{self.descriptor.id}-copy"))
            opened.callback(self.disks.close)
            self.replica = self._open_replica(blank=not any(map(is_device, fds)) and not data_blocks(self.disks))
            if self.disks.changed_by_another and not self.replica.state.quiet:
                self.replica.distrust("the image was changed after volrep was killed", still_whole=False)
            self.disks.take_note()
            self._readers = ReaderFrontend(context.layout, self.descriptor.name, self.replica, self._is_current)
            self.frontends = self._readers.frontends
            self._resources = opened.pop_all()
        self.downlink = Downlink(context.cluster, self.descriptor, self.replica, self.disks)

    def is_touched(self) -> bool:
        if not self.replica.lock.acquire(blocking=False):
            return self.replica.state.touched
        try:
            return not self.downlink.is_sealed and self.replica.is_touched()
        finally:
            self.replica.lock.release()

    def follow(self, descriptor: Descriptor) -> None:
        self.downlink.follow(descriptor)
        self.descriptor, self.replica.keeping = descriptor, _keeping(descriptor)
        self._readers.offers_live = descriptor.settings.mode == "sync"

    def tidy(self) -> None:
        """Prunes the history, and syncs what a stream that never rests has applied."""
        replica = self.replica
        for _ in range(0 if replica.state.quiet or replica.state.resyncing else 2):
            # Without the lock, and on descriptors of their own so that an error also reaches the sync that counts.
            for fd in self._claims:
                with contextlib.suppress(OSError):
                    os.fdatasync(fd)
        self.prune(also_sync=True)

    def prune(self, *, also_sync: bool = False) -> None:
        replica = self.replica
        if not replica.lock.acquire(timeout=1):
            return
        try:
            keeping, history = replica.keeping, replica.cow.history
            if history and not keeping.history_ns:
                replica.cow.drop_history()
            elif history:
                history.prune(self.downlink.primary_time_ns() - keeping.history_ns, keeping.history_bytes)
            if also_sync and not self.downlink.failure and not replica.state.resyncing:
                replica.checkpoint()
        finally:
            replica.lock.release()

    def close(self) -> None:
        self._readers.close()
        self.downlink.close()
        with self.replica.lock:
            with contextlib.suppress(OSError):
                self.replica.checkpoint()
                self.disks.drop_note()
            for view in self.replica.cow.views:
                view.spoil(OSError(errno.EIO, "this node has stopped being a backup"))
            self._resources.close()

    def _is_current(self) -> bool:
        fresh = self._cluster.fresh_descriptor(self.descriptor.name, 5)
        same = fresh is not None and (fresh.id, fresh.primary_term) == (
            self.descriptor.id,
            self.descriptor.primary_term,
        )
        return same and fresh is not None and fresh.settings.mode == "sync" and self._cluster.me in fresh.current

    def _open_replica(self, blank: bool) -> Replica:
        folder, keeping = self._folder, _keeping(self.descriptor)
        try:
            if folder.open(replicas.STORE).get(STATE_KEY) is not None:
                return Replica(folder, self.disks, keeping, time.time_ns)
        except Damaged as error:
            _log.warning("%s: %s, so every block will be compared with the primary", self.descriptor.name, error)
        folder.delete(HISTORY)
        sizes = [min(pair) for pair in zip(self.disks.sizes, self.descriptor.sizes, strict=True)]
        create_replica(folder, self.disks, ReplicaState(new_copy_id(), sizes, blank=blank))
        return Replica(folder, self.disks, keeping, time.time_ns)


def _keeping(descriptor: Descriptor) -> Keeping:
    settings = descriptor.settings
    retained_bytes = _RETAINED_BYTES * (len(descriptor.backups) > 1)
    return Keeping(
        int((settings.history or 0) * 1e9),
        settings.history_size,
        retained_bytes,
        min(settings.log_size, _UNSYNCED_BYTES),
    )
