"""A volume running as primary: the keeper's write path on one side, an uplink to each backup on the other."""

import contextlib
import errno
import logging
import socket
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from volrep.agent.archive.primary_feed import PrimaryFeed
from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.settings import Settings
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.replication.fanout.routes import PRIMARY
from volrep.agent.replication.primary import source_state
from volrep.agent.replication.primary.in_sync import Reach
from volrep.agent.replication.primary.recovery import next_stream_start, open_source, saved_state
from volrep.agent.replication.primary.source import Policy, Source
from volrep.agent.replication.timeline import earliest_start_ns
from volrep.agent.store.blocks import Blocks
from volrep.agent.store.keyvalue import Damaged, Store
from volrep.agent.volume.clocks import PrimaryClock
from volrep.agent.volume.context import Context
from volrep.agent.volume.primary.admissions import Admissions
from volrep.agent.volume.primary.bad_blocks import BadBlocks
from volrep.agent.volume.primary.context import PrimaryContext
from volrep.agent.volume.primary.evacuation import Evacuation
from volrep.agent.volume.primary.health import check_alive
from volrep.agent.volume.primary.in_sync_runner import InSyncRunner
from volrep.agent.volume.primary.uplink import Uplink
from volrep.agent.volume.primary.write_path import StreamStart
from volrep.kernel_shim.patches import Patch

LOG_STORE = source_state.STORE

_DRAIN_SECONDS = 2
_SPILL_AFTER_NS = 3_000_000_000
_T = TypeVar("_T")
_log = logging.getLogger(__name__)


def policy_for(settings: Settings, ring_bytes: int) -> Policy:
    slice_bytes = min(Policy.slice_bytes, ring_bytes // 8, settings.log_size // 8)
    return Policy(settings.log_size, settings.window, settings.compression, slice_bytes, spill_after_ns=_SPILL_AFTER_NS)


class Primary:
    """Opening recovers the state and saves it. Nothing is sent, and no new frontend opens, until `serve`.

    `troubles` are with this node's storage, by what met them.
    """

    def __init__(
        self, context: Context, heal: "Callable[[Primary, Blocks, float], Blocks]", *, term_is_new: bool
    ) -> None:
        self.cluster, self._context, self._home = context.cluster, context, context.home
        self.uplinks: dict[str, Uplink] = {}
        self.troubles: dict[str, str] = {}
        self.bypassed_at: float | None = None
        self.is_serving = self._is_detached = False
        self.verifying, self.comparing, self._sizing = threading.Lock(), threading.Lock(), threading.Lock()
        self._progress, self._stopped = threading.Condition(), False
        self._path = path = context.host.attach(context.home, self._stream_start)
        self.ring, self.frontends = path.ring, path.frontends
        try:
            if context.descriptor.primary != self.cluster.me:  # also if the rest fails
                self.ring.set_fence(True)
            self.source = self._recover()
            self.admissions = Admissions(path, self.source, context.home.local.descriptor)
        except BaseException:
            is_in_use = self.frontends.are_offered or context.descriptor.heads
            path.detach() if is_in_use else path.close(settled=False)
            raise
        self.clock = PrimaryClock(context, self.ring.stream, self.ring.now_ns)
        self.shared = PrimaryContext(context, self.ring, self.source, self._progressed, self.look_for_bypass)
        self.health, self.evacuation = self.shared.health, Evacuation(self.shared, self.frontends, self._reach)
        # A swap from before a restart may have listed any backup. In a new term none can have been made.
        listed = self.descriptor.current if term_is_new else self.descriptor.backups
        self.in_sync = InSyncRunner(self.shared, self._reach, listed, self.admissions.allow_reads)
        self.bad_blocks = BadBlocks(self.shared, lambda blocks, seconds: heal(self, blocks, seconds))
        self._drainer = threading.Thread(target=self._drain_ring, name="drain", daemon=True)
        self._drainer.start()

    @property
    def descriptor(self) -> Descriptor:
        return self.shared.descriptor

    def serve(self, descriptor: Descriptor, *, has_session: bool = False) -> None:
        """Acts on a descriptor that names this node. May be repeated. With a session, this node has other frontends."""
        self.follow(descriptor)
        if not self.frontends.open and (self.frontends.are_offered or (descriptor.is_direct and not has_session)):
            self.admissions.await_end_of_reads()
            self.frontends.offer(descriptor.settings.sector_size)
            places = ", ".join(frontend.device or frontend.nbd or "" for frontend in self.frontends.open)
            _log.info("%s: primary in generation %d, at %s", descriptor.name, descriptor.generation, places)
        elif not self.is_serving:
            heads = self.cluster.names_of(descriptor.head_nodes)
            _log.info("%s: primary in generation %d, for %s", descriptor.name, descriptor.generation, heads)
        self.frontends.set_group(descriptor.settings.group)
        self.is_serving = True
        self.admissions.open(may_admit=not self.frontends.are_offered)
        self._home.save(generation=descriptor.generation)
        self._context.archiving.open(self._feed_archive)
        self._match_geometry()
        self._correct_descriptor()

    def follow(self, descriptor: Descriptor) -> None:
        shared, source, settings = self.shared, self.source, descriptor.settings
        shared.adopt(descriptor)
        self.admissions.follow(descriptor)
        source.generation, source.policy = descriptor.generation, policy_for(settings, self.ring.ring_bytes)
        self._path.set_log_size(settings.log_size)
        router, members = shared.fanout.router, self.cluster.members.nodes
        router.topology = settings.topology
        router.cap_bytes_per_second = shared.pacer.bytes_per_second = settings.bandwidth
        router.sites = {PRIMARY if node == self.cluster.me else node: member.site for node, member in members.items()}
        if list(descriptor.backups) != list(self.uplinks):
            source.set_backups(descriptor.backups)
            before = self.uplinks
            self.uplinks = {n: before.get(n) or Uplink(shared, n, source.backups[n]) for n in descriptor.backups}
            for node, uplink in before.items():
                if node not in self.uplinks:
                    uplink.stop()
        self.in_sync.follow(descriptor)
        self.evacuation.arm()
        self.ring.poke()
        self._progressed()

    def grow(self, sizes: Sequence[int]) -> None:
        wanted = [max(pair) for pair in zip(sizes, self.ring.sizes, strict=True)]
        if wanted != self.ring.sizes:
            with self._sizing:
                self.source.grow(wanted, lambda: self._path.announce_growth(wanted))
            self.frontends.refresh_sizes()
        self._home.save(sizes=wanted)

    def mark(self, label: str) -> int:
        offset = self.source.label(label)
        self.ring.poke()
        return offset

    def look_for_bypass(self) -> None:
        """On return the source knows of every foreign write so far, even if another thread was the one to find it."""
        with self._sizing:
            if self._is_detached or not self._path.was_bypassed():
                return
            if self.bypassed_at is None:
                _log.error("%s: an image was written behind volrep's back; comparing every block", self.descriptor.name)
            self.bypassed_at = time.monotonic()
            try:
                self.source.distrust()
            finally:
                self.ring.poke()

    def upkeep(self) -> None:
        def checkpoint() -> None:
            self.look_for_bypass()
            check_alive(self.source.disks)
            self.source.checkpoint()

        for uplink in self.uplinks.values():
            uplink.rates()
        self.clock.save()
        self.bad_blocks.look()
        self._attempt("the image or the state cannot be written", checkpoint)
        self._attempt("an image or the state is no longer at its path", self._path.check_in_place)
        self._match_geometry()
        self._correct_descriptor()

    def probe(self) -> None:
        def use_disk() -> None:
            check_alive(self.source.disks)
            self.source.sync_disks()
            self.source.save()

        before = self.health.failure
        self.health.probe(use_disk)
        self.evacuation.arm()
        if (failure := self.health.failure) and not before:
            _log.error("%s: this node's disk has failed (%s)", self.descriptor.name, failure)
        elif before and not failure:
            _log.info("%s: this node's disk works again", self.descriptor.name)

    def rewrite(self, patch: Patch, since: int, *, sync: bool) -> list[bool]:
        return self._path.rewrite(patch, since, sync=sync)

    def save_if_possible(self) -> None:
        with contextlib.suppress(OSError):
            if not self._stopped:
                self.source.save()

    def drop_cache(self) -> None:
        self._path.drop_cache()

    def keep_replaced(self, patches: Mapping[str, Patch]) -> str:
        return self._context.host.keep_replaced(self.descriptor.name, patches)

    def serve_head(self, seat: int) -> socket.socket:
        return self._path.serve_head(seat)

    def hurry(self) -> int:
        """Sends what has been written without waiting for more, and returns where that ends."""
        self.source.hurry_until = head = self.ring.head
        self.ring.poke()
        return head

    def await_progress(self, is_done: Callable[[], bool], seconds: float) -> bool:
        with self._progress:
            return self._progress.wait_for(is_done, seconds)

    @property
    def is_closed(self) -> bool:
        return self._stopped

    def withdraw(self, *, flush: bool) -> None:
        """Closes the frontends, and leaves the ring fenced. That also ends each request that waits for other nodes."""
        if flush and not self.ring.has_suspension:
            self.frontends.flush()
        self.fence()
        self.evacuation.abandon()
        self.frontends.withdraw()

    def fence(self) -> None:
        """Direct writes fail from now on. Heads that forward wait, for this node to serve again or for another."""
        self.admissions.open(may_admit=False)
        self.ring.fence()
        self.is_serving = False

    def stop_sending(self) -> None:
        self._context.archiving.close()
        self.in_sync.stop()
        self.admissions.close()
        uplinks, self.uplinks = self.uplinks, {}
        for uplink in uplinks.values():
            uplink.stop()

    def detach(self) -> None:
        """Ends this agent's part. The keeper keeps the write path as it is."""
        self._stop_threads()
        self._is_detached = True
        self._path.detach()

    def close(self) -> None:
        """Leaves plain images. If the state cannot be settled, the next start recovers as from a kill."""
        self.withdraw(flush=True)
        head, live = self.hurry(), [uplink for uplink in self.uplinks.values() if uplink.state == "streaming"]
        with self._context.archiving.finishing(_DRAIN_SECONDS):
            self.await_progress(lambda: all(u.has_applied(head) or not u.sender for u in live), _DRAIN_SECONDS)
        self._stop_threads()
        settled = False
        try:
            self.look_for_bypass()
            self.source.settle()
            settled = True
        except OSError as error:
            _log.warning("%s: the state could not be saved: %s", self.descriptor.name, describe(error))
        self._is_detached = True
        self._path.close(settled=settled)

    def _stop_threads(self) -> None:
        self.stop_sending()
        self._stopped = True
        self.ring.poke()
        self._drainer.join()
        self.bad_blocks.stop()
        self.clock.save()

    def _feed_archive(self, archive: str | None) -> PrimaryFeed | None:
        self.source.set_archive(archive)
        return PrimaryFeed(self.source, archive, self.clock.wall_ns, self.look_for_bypass) if archive else None

    def _match_geometry(self) -> None:
        """An image that cannot grow is served at the size that it has, as after a failover to a smaller device."""
        descriptor = self.descriptor
        self._attempt(
            "the sector size cannot be set", lambda: self.frontends.set_sector_size(descriptor.settings.sector_size)
        )
        self._attempt("the image cannot grow to the volume's size", lambda: self.grow(descriptor.sizes))

    def _correct_descriptor(self) -> None:
        """The images may have grown past the sizes on record, and the metadata store may have lost this term."""

        def correct(found: Descriptor) -> Descriptor:
            return replace(found.caught_up_with(ours), sizes=list(map(max, found.sizes, sizes)))

        ours, sizes, known = self.descriptor, self.ring.sizes, self.cluster.volumes.get(self.descriptor.name)
        if known and known.id == ours.id and correct(known) != known and self.cluster.metadata.has_quorum():
            with contextlib.suppress(VolrepError):
                self.cluster.change_volume(ours, correct, 2)

    def _attempt(self, trouble: str, action: Callable[[], None]) -> None:
        try:
            action()
        except OSError as error:
            if trouble not in self.troubles:
                _log.error("%s: %s: %s", self.descriptor.name, trouble, describe(error))
            self.troubles = self.troubles | {trouble: f"{trouble} ({describe(error)})"}
            if error.errno in (errno.EIO, errno.EROFS):
                self.health.note(error)
        else:
            self.troubles = {key: text for key, text in self.troubles.items() if key != trouble}

    def _stream_start(self) -> StreamStart:
        def read(store: Store) -> StreamStart:
            if (state := saved_state(store)) is None:
                self._home.drop_intent()
            earliest_ns = earliest_start_ns(state.time_ns, state.saved_at_ns, time.time_ns()) if state else 0
            return StreamStart(next_stream_start(store, state), earliest_ns)

        return self._read_log(read)

    def _recover(self) -> Source:
        path, policy = self._path, policy_for(self._home.local.descriptor.settings, self.ring.ring_bytes)
        source = self._read_log(lambda log: open_source(log, path.disks, path.capture, policy, time.time_ns))
        source.generation = self._home.local.generation
        if not source.is_saved:
            source.save()
        return source

    def _read_log(self, read: Callable[[Store], _T]) -> _T:
        """A damaged log is dropped, and `read` is given an empty one."""
        folder, name = self._home.folder, self._home.local.descriptor.name
        try:
            return read(folder.open(LOG_STORE))
        except Damaged as error:
            _log.warning("%s: %s, so every block will be compared with the backups", name, error)
            folder.delete(LOG_STORE)
            return read(folder.open(LOG_STORE))

    def _progressed(self) -> None:
        self.in_sync.publish()
        with self._progress:
            self._progress.notify_all()

    def _reach(self) -> dict[str, Reach]:
        return {node: uplink.reach for node, uplink in self.uplinks.items()}

    def _drain_ring(self) -> None:
        ring, capture, draining = self.ring, self._path.capture, self._context.watchdog.watch("writing the log")
        last_tail = capture.tail
        while not self._stopped:
            bell = ring.bell()
            self.health.look()
            self.bad_blocks.look()
            if is_suspended := ring.is_suspended:
                self.shared.wake()
            with draining:
                self.source.drain_ring()
            self.shared.write_rate()
            tail = capture.tail
            if self._stopped:
                break
            if is_suspended:
                ring.wait(bell, None, 0.25)
            elif ring.head == tail == last_tail:  # a busy ring is often empty too, and each write would end this wait
                ring.wait(bell, tail + 1, 60)
            else:
                ring.wait(bell, min(tail + capture.ring_bytes // 2, ring.tail + ring.ring_bytes * 7 // 8), 0.25)
            last_tail = tail
