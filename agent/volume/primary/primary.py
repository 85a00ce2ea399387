"""A volume running as primary: the keeper's write path on one side, an uplink to each backup on the other."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence

from volrep.agent.base.errors import describe
from volrep.agent.base.settings import Settings
from volrep.agent.cluster.records import Descriptor
from volrep.agent.replication.fanout.fanout_set import FanoutSet
from volrep.agent.replication.fanout.routes import PRIMARY
from volrep.agent.replication.messages import Commit, ResyncPart
from volrep.agent.replication.primary.in_sync import Reach
from volrep.agent.replication.primary.recovery import open_source
from volrep.agent.replication.primary.source import Policy, Source
from volrep.agent.replication.resync.transfer import live_copy
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.volume.context import Allowance, Context
from volrep.agent.volume.frontends.served import Frontends
from volrep.agent.volume.last_write import Bypass, note_path
from volrep.agent.volume.local import Home
from volrep.agent.volume.primary.context import PrimaryContext
from volrep.agent.volume.primary.in_sync_runner import InSyncRunner
from volrep.agent.volume.primary.spool import SpooledRing
from volrep.agent.volume.primary.uplink import Uplink
from volrep.agent.volume.primary.write_path import attach, read_log

_DRAIN_SECONDS = 2
_SPILL_AFTER_NS = 3_000_000_000
_LARGEST_SPOOL_BYTES = 1 << 30
_log = logging.getLogger(__name__)


class Primary:
    """Opening recovers the state and saves it. No write can come until `frontends` are offered."""

    def __init__(
        self, context: Context, home: Home, folder: LmdbFolder, allowance: Allowance,
        superseded: Callable[[Descriptor], None], wake_volume: Callable[[], None],
    ) -> None:  # fmt: skip
        descriptor, self.cluster, self.allowance = home.local.descriptor, context.cluster, allowance
        self.uplinks: dict[str, Uplink] = {}
        self.trouble: str | None = None
        self.verifying = threading.Lock()
        self._context, self._home, self._id = context, home, descriptor.id
        self._progress, self._stopped = threading.Condition(), False
        self.ring, self.disks, offered = attach(context, home, folder, allowance)
        self._spool = SpooledRing(self.ring, home.path, self._spool_bytes(descriptor.settings))
        try:
            self.source = self._recover(folder, self._policy(descriptor.settings))
            self.frontends = Frontends(context, self._id, descriptor.name, home.images, offered)
        except BaseException:
            self._let_go()
            if not offered:
                context.keeper.call("close", volume=self._id)
            raise
        self.bypassed_at: float | None = None
        self._bypass, self._sizing = Bypass(self.disks.fds, note_path(context.layout, self._id)), threading.Lock()
        fanout = FanoutSet(self.source, self.ring.poke)
        self.shared = PrimaryContext(
            self.cluster, descriptor, self.ring, self.source, fanout, self._progressed, superseded
        )
        self.in_sync = InSyncRunner(self.shared, self._reach, wake_volume)
        self._drainer = threading.Thread(target=self._drain_ring, name="tender", daemon=True)
        self._drainer.start()

    @property
    def descriptor(self) -> Descriptor:
        return self.shared.descriptor

    def follow(self, descriptor: Descriptor) -> None:
        shared, source, settings = self.shared, self.source, descriptor.settings
        shared.descriptor, source.generation = descriptor, descriptor.generation
        source.policy, shared.pacer.bytes_per_second = self._policy(settings), settings.bandwidth
        self._spool.resize(self._spool_bytes(settings))
        router, members = shared.fanout.router, self.cluster.members.nodes
        router.topology, router.cap_bytes_per_second = settings.topology, settings.bandwidth
        router.sites = {PRIMARY if node == self.cluster.me else node: member.site for node, member in members.items()}
        if list(descriptor.backups) != list(self.uplinks):
            source.set_backups(descriptor.backups)
            before = self.uplinks
            self.uplinks = {n: before.get(n) or Uplink(shared, n, source.backups[n]) for n in descriptor.backups}
            for node in before.keys() - self.uplinks.keys():
                before[node].stop()
        self.in_sync.follow(descriptor)
        self.ring.poke()
        self._progressed()

    def grow(self, sizes: Sequence[int]) -> None:
        def announce() -> None:
            for disk, size_bytes in enumerate(wanted):
                self._context.keeper.call("grow", volume=self._id, disk=disk, size_bytes=size_bytes)

        wanted = [max(pair) for pair in zip(sizes, self.ring.sizes, strict=True)]
        if wanted != self.ring.sizes:
            with self._sizing:
                self.source.grow(wanted, announce)
            self.frontends.refresh_sizes()
        self._home.save(sizes=wanted)

    def look_for_bypass(self) -> None:
        with self._sizing:
            if not self._bypass.has_happened():
                return
        if self.bypassed_at is None:
            _log.error("%s: an image was written behind volrep's back; comparing every block", self.descriptor.name)
        self.bypassed_at = time.monotonic()
        self.source.distrust()
        self.ring.poke()

    def checkpoint(self) -> None:
        for uplink in self.uplinks.values():
            uplink.rates()
        try:
            self.look_for_bypass()
            self.source.checkpoint()
            self.trouble = None
        except OSError as error:
            if not self.trouble:
                _log.error("%s: the image or the state cannot be written: %s", self.descriptor.name, describe(error))
            self.trouble = f"the image or the state cannot be written ({describe(error)})"

    def hurry(self) -> int:
        """Sends what has been written without waiting for more, and returns where that ends."""
        self.source.hurry_until = head = self.ring.head
        self.ring.poke()
        return head

    def copy_live(self) -> Iterator[ResyncPart | Commit]:
        return live_copy(self.source, lambda: time.sleep(0.005))

    def await_progress(self, is_done: Callable[[], bool], seconds: float) -> bool:
        with self._progress:
            return self._progress.wait_for(is_done, seconds)

    def stop_sending(self) -> None:
        self.in_sync.stop()
        uplinks, self.uplinks = self.uplinks, {}
        for uplink in uplinks.values():
            uplink.stop()

    def close(self, *, settle: bool = True) -> None:
        """Leaves plain images. If the state cannot be settled, the next start recovers as from a kill."""
        self.frontends.withdraw(flush=settle)
        if settle:
            head, live = self.hurry(), [uplink for uplink in self.uplinks.values() if uplink.state == "streaming"]
            self.await_progress(lambda: all(u.has_applied(head) or not u.sender for u in live), _DRAIN_SECONDS)
        self.stop_sending()
        self._stopped = True
        self.ring.poke()
        self._drainer.join()
        settled = not settle
        try:
            if settle:
                self.look_for_bypass()
                self.source.settle()
                settled = True
        except OSError as error:
            _log.warning("%s: the state could not be saved: %s", self.descriptor.name, describe(error))
        self._let_go()
        self._context.keeper.call("close", volume=self._id, settled=settled)

    def _recover(self, folder: LmdbFolder, policy: Policy) -> Source:
        source = read_log(
            self._home, folder, lambda log: open_source(log, self.disks, self._spool, policy, time.time_ns)
        )
        source.generation = self._home.local.generation
        if not source.is_saved:
            source.save()
        return source

    def _progressed(self) -> None:
        self.in_sync.publish()
        with self._progress:
            self._progress.notify_all()

    def _reach(self) -> dict[str, Reach]:
        return {node: uplink.reach for node, uplink in self.uplinks.items()}

    def _policy(self, settings: Settings) -> Policy:
        slice_bytes = min(Policy.slice_bytes, self.ring.ring_bytes // 8, settings.log_size // 8)
        return Policy(
            settings.log_size, settings.window, settings.compression, slice_bytes, spill_after_ns=_SPILL_AFTER_NS
        )

    def _spool_bytes(self, settings: Settings) -> int:
        return 0 if self.allowance.direct else min(settings.log_size, _LARGEST_SPOOL_BYTES)

    def _drain_ring(self) -> None:
        ring = self.ring
        while not self._stopped:
            bell = ring.bell()
            self.source.drain_ring()
            self.shared.write_rate()
            tail = self._spool.tail
            if self._stopped:
                break
            if ring.head == tail:
                ring.wait(bell, tail + 1, 60)
            else:
                ring.wait(bell, min(tail + self._spool.ring_bytes // 2, ring.tail + ring.ring_bytes * 7 // 8), 0.25)

    def _let_go(self) -> None:
        self._spool.close()
        self.disks.close()
        self.ring.close()
