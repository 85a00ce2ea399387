"""A volume running as backup: takes the primary's link, and grants its lease."""

import contextlib
import errno
import logging
import os
import secrets
import threading
import time
from collections.abc import Iterator

import msgspec

from volrep.agent.cluster.records import Descriptor
from volrep.agent.errors import Refused, VolrepError, describe
from volrep.agent.net import endpoint
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.net.pacing import Pacer
from volrep.agent.replication import replica as replicas
from volrep.agent.replication.guard import Grantor
from volrep.agent.replication.messages import ProtocolError
from volrep.agent.replication.receiver import Receiver
from volrep.agent.replication.replica import Keeping, Replica, create_replica
from volrep.agent.replication.replica_state import STATE_KEY, ReplicaState
from volrep.agent.store.blocks import data_blocks
from volrep.agent.store.copy_on_write import HISTORY
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.volume import link
from volrep.agent.volume.context import Context
from volrep.agent.volume.images import claimed, create_image
from volrep.agent.volume.local import Home
from volrep.agent.volume.noted import NotedDisks, note_path
from volrep.agent.volume.relaying import Greeting, Junction, ToTail
from volrep.agent.volume.view_doors import ReaderDoor
from volrep.agent.volume.warden import boot_time_ns
from volrep.kernel_shim.images import is_device

_REST_SECONDS = 1.0
_RETAINED_BYTES, _UNSYNCED_BYTES = 64 << 20, 1 << 30
_log = logging.getLogger(__name__)


def new_copy_id() -> int:
    return secrets.randbits(61)


class Backup:
    def __init__(self, context: Context, home: Home, folder: LmdbFolder) -> None:
        self.descriptor = home.local.descriptor
        self.failure: str | None = None
        self.grantor = Grantor(boot_time_ns())
        self.has_granted = False
        self._cluster, self._folder = context.cluster, folder
        self._unlinked_at_ns: int | None = None
        self._link: Channel | None = None
        self._junction: Junction | None = None
        self._pacer = Pacer()
        self._linking, self._gate, self._seals = threading.Lock(), threading.Lock(), 0
        self._resources = contextlib.ExitStack()
        self._clock = (0, 0)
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
            self._readers = ReaderDoor(context.layout, self.descriptor.name, self.replica, self._is_current)
            self.doors = self._readers.doors
            self._resources = opened.pop_all()
        with contextlib.suppress(OSError), self._noting_failure():
            self.replica.recover()

    def unheard_seconds(self) -> float:
        """How long the primary may have gone on without this node, as far as this node can tell."""
        if self._link:
            return 0.0
        if self._unlinked_at_ns is None:
            return max(0, time.time_ns() - self.replica.state.time_ns) / 1e9 if self.replica.state.whole else 0.0
        return (boot_time_ns() - self._unlinked_at_ns) / 1e9

    def is_touched(self) -> bool:
        if not self.replica.lock.acquire(blocking=False):
            return self.replica.state.touched
        try:
            return self._seals == 0 and self.replica.is_touched()
        finally:
            self.replica.lock.release()

    def follow(self, descriptor: Descriptor) -> None:
        if descriptor.reign != self.descriptor.reign and self._link:
            self._link.close("the primary has changed")
        self.descriptor, self.replica.keeping = descriptor, _keeping(descriptor)
        self._pacer.bytes_per_second = descriptor.settings.bandwidth
        self._readers.offers_live = descriptor.settings.mode == "sync"

    def serve(self, channel: Channel, descriptor: Descriptor) -> None:
        """A new link replaces the old, which may be dead without knowing it."""
        if old := self._link:
            old.close("the primary has connected again")
        with self._linking:
            with self._gate:
                if self._seals or descriptor.reign != self.descriptor.reign:
                    raise Refused("it is busy with a change of role or of image")
                self._link = channel
            try:
                self._receive(channel, descriptor)
            except Closed:
                with contextlib.suppress(OSError), self.replica.lock:  # a failover may follow, and would wait for this
                    self.replica.checkpoint()
            except (OSError, ProtocolError):
                channel.send(msgspec.msgpack.encode(link.Failure(self.failure or "")))
            finally:
                self._link, self._unlinked_at_ns = None, boot_time_ns() - int(channel.silent_seconds * 1e9)

    def serve_relay(self, channel: Channel, greeting: Greeting) -> None:
        junction = self._junction
        if not junction or junction.greeting != greeting or channel.peer not in self.descriptor.backups:
            raise Refused("it expects no parcels from this node")
        junction.serve_relay(channel)

    def hear_as_tail(self, node: str, report: ToTail) -> None:
        if (junction := self._junction) and junction.greeting == report.greeting:
            junction.funnel.tail.hear(node, report.held)

    @contextlib.contextmanager
    def sealed(self) -> Iterator[None]:
        """No link and no lease, for as long as this lasts."""
        with self._gate:
            self._seals += 1
            if self._link:
                self._link.close("this node is changing its role or its image")
        try:
            with self._linking:
                pass
            yield
        finally:
            with self._gate:
                self._seals -= 1

    def grant(self, reign: str) -> bool:
        with self._gate:
            if self._seals or reign != self.descriptor.reign:
                return False
            self.grantor.grant(boot_time_ns())
            self.has_granted = True
            return True

    def now_ns(self) -> int:
        """The primary's time, as near as this node can tell without trusting its own wall clock."""
        time_ns = self.replica.state.time_ns
        if self._clock[0] != time_ns:
            self._clock = (time_ns, boot_time_ns())
        return time_ns + boot_time_ns() - self._clock[1]

    def tidy(self) -> None:
        """Prunes the history, and syncs what a stream that never rests has applied."""
        replica = self.replica
        for _ in range(0 if replica.state.quiet or replica.state.mending else 2):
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
                history.prune(self.now_ns() - keeping.history_ns, keeping.history_bytes)
            if also_sync and not self.failure and not replica.state.mending:
                replica.checkpoint()
        finally:
            replica.lock.release()

    def close(self) -> None:
        self._readers.close()
        with self.sealed(), self.replica.lock:
            self._seals += 1
            with contextlib.suppress(OSError):
                self.replica.checkpoint()
                self.disks.drop_note()
            for view in self.replica.cow.views:
                view.spoil(OSError(errno.EIO, "this node has stopped being a backup"))
            self._resources.close()

    def _is_current(self) -> bool:
        fresh = self._cluster.fresh_descriptor(self.descriptor.name, 5)
        same = fresh is not None and (fresh.id, fresh.reign) == (self.descriptor.id, self.descriptor.reign)
        return same and fresh is not None and fresh.settings.mode == "sync" and self._cluster.me in fresh.current

    def _receive(self, channel: Channel, descriptor: Descriptor) -> None:
        greeting = Greeting(descriptor.id, descriptor.reign)
        junction = Junction(self._cluster.me, self._cluster.mesh, greeting, channel, self._pacer)
        try:
            with self._noting_failure():
                receiver = Receiver(self.replica, descriptor.reign, descriptor.fork, junction.funnel.reply)
        except OSError:
            raise VolrepError(self.failure) from None
        self._junction = junction
        endpoint.accept(channel, link.Opened(receiver.standing))
        with self._noting_failure(), contextlib.closing(junction):
            rested_at = time.monotonic()
            while True:
                frames = channel.receive_all(60 if self.replica.state.quiet else _REST_SECONDS)
                rested_at = time.monotonic() if self.replica.state.quiet else rested_at
                for run in junction.runs(frames):
                    junction.funnel.deliver(run, receiver.receive)
                if self.replica.state.mending:
                    self.disks.start_writeback()
                self.now_ns()
                # The parts of a catch-up are acknowledged only then, and sent again if the link breaks first.
                if not frames or (self.replica.state.mending and time.monotonic() - rested_at > _REST_SECONDS):
                    receiver.rest()
                    self.failure, rested_at = None, time.monotonic()

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ProtocolError) as error:
            failure = f"its disk fails ({describe(error)})" if isinstance(error, OSError) else str(error)
            if failure != self.failure:
                _log.error("%s: %s", self.descriptor.name, failure)
            self.failure = failure
            raise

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
