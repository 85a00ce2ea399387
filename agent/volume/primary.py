"""A volume running as primary: the keeper's write path on one side, an uplink to each backup on the other."""

import contextlib
import logging
import os
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence

from volrep.agent.cluster.records import Descriptor
from volrep.agent.errors import VolrepError, describe
from volrep.agent.layout import sync_directory
from volrep.agent.net.pacing import Pacer
from volrep.agent.replication.funnel.convoy import Convoy
from volrep.agent.replication.funnel.routes import PRIMARY
from volrep.agent.replication.messages import Commit, Mend
from volrep.agent.replication.recovery import next_stream_start, open_source, saved_state
from volrep.agent.replication.source import Policy, Source
from volrep.agent.replication.transfer import live_copy
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.volume.context import Allowance, Context
from volrep.agent.volume.doors import Doors
from volrep.agent.volume.images import claimed, own_disks
from volrep.agent.volume.local import Home
from volrep.agent.volume.meter import Meter
from volrep.agent.volume.noted import Bypass, note_path
from volrep.agent.volume.spool import SpooledRing
from volrep.agent.volume.uplink import Uplink
from volrep.agent.volume.warden import Warden
from volrep.kernel_shim.images import is_device, size_of
from volrep.kernel_shim.ring import Ring

STORE = "log"

_DRAIN_SECONDS = 2
_SPILL_AFTER_NS = 3_000_000_000
_LARGEST_SPOOL_BYTES = 1 << 30
_log = logging.getLogger(__name__)


class Primary:
    """Opening recovers the state and saves it. No write can come until `doors` are offered."""

    def __init__(
        self, context: Context, home: Home, folder: LmdbFolder, allowance: Allowance,
        superseded: Callable[[Descriptor], None], wake_volume: Callable[[], None],
    ) -> None:  # fmt: skip
        self.cluster, self.descriptor, self.allowance = context.cluster, home.local.descriptor, allowance
        self.superseded, self.wake_volume = superseded, wake_volume
        self.uplinks: dict[str, Uplink] = {}
        self.pacer, self.write_meter, self.progress = Pacer(), Meter(), threading.Condition()
        self._context, self._home, self._folder, self._id = context, home, folder, self.descriptor.id
        self.trouble: str | None = None
        self.verifying = threading.Lock()
        self._stopped = False
        held, fds = context.keeper.exchange("attach", (), volume=self._id)
        if held is None:
            self._open_in_keeper()
            held, fds = context.keeper.exchange("attach", (), volume=self._id)
        with contextlib.ExitStack() as undo:
            for fd in fds:
                undo.callback(os.close, fd)
            self.ring = Ring(
                os.dup(fds[0]),
                lambda clear: context.keeper.call("sweep", volume=self._id, clear=clear),
                lambda everywhere: context.keeper.call("report_gap", volume=self._id, everywhere=everywhere),
            )
            self.disks = own_disks(fds[1:], self.ring.sizes)
        self._spool = SpooledRing(self.ring, home.path, self._spool_bytes())
        try:
            self.source = self._recover()
            self.doors = Doors(context, self._id, self.descriptor.name, home.images, held["offered"])
        except BaseException:
            self._let_go()
            if not held["offered"]:
                context.keeper.call("close", volume=self._id)
            raise
        self.bypassed_at: float | None = None
        self._bypass, self._sizing = Bypass(self.disks.fds, note_path(context.layout, self._id)), threading.Lock()
        self.warden, self.convoy = Warden(self), Convoy(self.source, self.ring.poke)
        self._tender = threading.Thread(target=self._tend, name="tender", daemon=True)
        self._tender.start()

    def follow(self, descriptor: Descriptor) -> None:
        self.descriptor, source = descriptor, self.source
        source.policy, self.pacer.bytes_per_second = self._policy(), descriptor.settings.bandwidth
        self._spool.resize(self._spool_bytes())
        router, members = self.convoy.router, self.cluster.members.nodes
        router.topology, router.cap_bytes_per_second = descriptor.settings.topology, descriptor.settings.bandwidth
        router.sites = {PRIMARY if node == self.cluster.me else node: member.site for node, member in members.items()}
        if list(descriptor.backups) != list(self.uplinks):
            source.set_followers(descriptor.backups)
            before = self.uplinks
            self.uplinks = {n: before.get(n) or Uplink(self, n, source.followers[n]) for n in descriptor.backups}
            for node in before.keys() - self.uplinks.keys():
                before[node].stop()
        self.warden.follow(descriptor)
        self.ring.poke()
        self.progressed()

    def grow(self, sizes: Sequence[int]) -> None:
        def announce() -> None:
            for disk, size_bytes in enumerate(wanted):
                self._context.keeper.call("grow", volume=self._id, disk=disk, size_bytes=size_bytes)

        wanted = [max(pair) for pair in zip(sizes, self.ring.sizes, strict=True)]
        if wanted != self.ring.sizes:
            with self._sizing:
                self.source.grow(wanted, announce)
            self.doors.refresh_sizes()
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

    def progressed(self) -> None:
        self.warden.publish()
        with self.progress:
            self.progress.notify_all()

    def hurry(self) -> int:
        """Sends what has been written without waiting for more, and returns where that ends."""
        self.source.hurry_until = head = self.ring.head
        self.ring.poke()
        return head

    def copy_live(self) -> Iterator[Mend | Commit]:
        return live_copy(self.source, lambda: time.sleep(0.005))

    def await_progress(self, is_done: Callable[[], bool], seconds: float) -> bool:
        with self.progress:
            return self.progress.wait_for(is_done, seconds)

    def stop_sending(self) -> None:
        self.warden.stop()
        uplinks, self.uplinks = self.uplinks, {}
        for uplink in uplinks.values():
            uplink.stop()

    def close(self, *, settle: bool = True) -> None:
        """Leaves plain images. If the state cannot be settled, the next start recovers as from a kill."""
        self.doors.withdraw(flush=settle)
        if settle:
            head, live = self.hurry(), [uplink for uplink in self.uplinks.values() if uplink.state == "streaming"]
            self.await_progress(lambda: all(u.has_applied(head) or not u.sender for u in live), _DRAIN_SECONDS)
        self.stop_sending()
        self._stopped = True
        self.ring.poke()
        self._tender.join()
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

    def _open_in_keeper(self) -> None:
        home, allowance = self._home, self.allowance
        try:
            state = saved_state(store := self._folder.open(STORE))
            start = next_stream_start(store, state)
        except Damaged as error:
            self._drop_log(error)
            state, start = None, next_stream_start(self._folder.open(STORE), None)
        with claimed(home.images, exclusive=True) as fds:
            sizes = [self._size(*found) for found in zip(home.images, fds, home.local.sizes, strict=True)]
            if state is None:
                home.intent.unlink(missing_ok=True)
            memory = {"ring_bytes": allowance.ring_bytes, "stream": secrets.randbits(62) + 1, "start": start}
            self._context.keeper.exchange(
                "open", fds, volume=self._id, sizes=sizes, intent=str(home.intent), direct=allowance.direct,
                note=note_path(self._context.layout, self._id),
                memory={**memory, "earliest_ns": state.time_ns if state else 0},
            )  # fmt: skip
        sync_directory(home.path)

    def _size(self, image: str, fd: int, expected_bytes: int) -> int:
        if (size_bytes := size_of(fd)) < expected_bytes:
            raise VolrepError(
                f"{image} has been cut from {expected_bytes} to {size_bytes} bytes, so it is not served and the "
                f"backups are left as they are. Put it back, or run `volrep failover {self.descriptor.name}` there."
            )
        return expected_bytes if is_device(fd) else size_bytes

    def _recover(self) -> Source:
        try:
            source = open_source(self._folder.open(STORE), self.disks, self._spool, self._policy(), time.time_ns)
        except Damaged as error:
            self._drop_log(error)
            source = open_source(self._folder.open(STORE), self.disks, self._spool, self._policy(), time.time_ns)
        if not source.is_saved:
            source.save()
        return source

    def _drop_log(self, error: Damaged) -> None:
        _log.warning("%s: %s, so every block will be compared with the backups", self.descriptor.name, error)
        self._folder.delete(STORE)

    def _policy(self) -> Policy:
        settings = self.descriptor.settings
        slice_bytes = min(Policy.slice_bytes, self.ring.ring_bytes // 8, settings.log_size // 8)
        return Policy(
            settings.log_size, settings.window, settings.compression, slice_bytes, spill_after_ns=_SPILL_AFTER_NS
        )

    def _spool_bytes(self) -> int:
        return 0 if self.allowance.direct else min(self.descriptor.settings.log_size, _LARGEST_SPOOL_BYTES)

    def _tend(self) -> None:
        ring = self.ring
        while not self._stopped:
            bell = ring.bell()
            self.source.tend()
            self.write_meter.sample(ring.written_bytes)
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
