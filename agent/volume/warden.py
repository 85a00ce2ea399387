"""Runs a primary's `Guard`: asks for leases, tells the shim what it may acknowledge, and swaps the current backups."""

import logging
import threading
import time
from collections.abc import Callable

import msgspec

from volrep.agent.clock import boot_time_ns
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.errors import VolrepError
from volrep.agent.replication.guard import RENEWAL_NS, Guard, Reach, Rules
from volrep.agent.volume.feed import Feed

ASK_TOPIC, GRANT_TOPIC = "lease?", "lease!"

_SWAP_SECONDS = 2.5
_log = logging.getLogger(__name__)


class Lease(msgspec.Struct, array_like=True):
    """Asked for by the primary, and sent back as it is."""

    volume: str
    reign: str
    stream: int
    asked_at_ns: int


class Warden:
    def __init__(self, feed: Feed, reach: Callable[[], dict[str, Reach]], wake_volume: Callable[[], None]) -> None:
        self._feed, self._reach, self._wake_volume = feed, reach, wake_volume
        self._guard = Guard(feed.descriptor.rules, feed.descriptor.backups, boot_time_ns())
        self._lock, self._news = threading.RLock(), threading.Event()
        self._lease_wanted = threading.Event()
        self._has_threads = False
        self._stopped = self._lapsed = False

    def begin_reign(self) -> None:
        """No swap can have listed a backup yet."""
        self._guard = Guard(self._guard.rules, (), boot_time_ns())

    def follow(self, descriptor: Descriptor) -> None:
        with self._lock:
            if self._stopped:
                return
            self._guard.change_rules(descriptor.rules)
            self._lease_wanted.set() if self._guard.rules.lease else self._lease_wanted.clear()
            if self._guard.rules and not self._has_threads:  # most volumes never need them
                self._has_threads = True
                for work in (self._keep_list, self._ask):
                    threading.Thread(target=work, name="warden", daemon=True).start()
            self._news.set()
            self._tell_shim()

    def publish(self) -> None:
        if self._guard.rules:
            self._tell_shim()
            if len(self._feed.descriptor.current) < len(self._feed.descriptor.backups):
                self._news.set()

    def granted(self, node: str, lease: Lease) -> None:
        if (lease.reign, lease.stream) == (self._feed.descriptor.reign, self._feed.ring.stream):
            with self._lock:
                self._guard.granted(node, lease.asked_at_ns)
            self.publish()

    def lacks_lease(self) -> bool:
        until_ns = self._guard.lease_until_ns()
        return until_ns is not None and until_ns < boot_time_ns()

    def awaited_but_absent(self) -> list[str]:
        """The backups for which flushes wait in vain."""
        reach = self._reach()
        return [
            node
            for node in self._guard.awaited
            if self._guard.rules.sync and not (node in reach and reach[node].streaming)
        ]

    def stop(self) -> None:
        """What the shim was last told stays in force."""
        with self._lock:
            self._stopped = True
        self._lease_wanted.set()
        self._news.set()

    def _tell_shim(self) -> None:
        with self._lock:
            if not self._stopped:
                ring = self._feed.ring
                ring.hold_flushes(self._guard.held(self._reach()))
                ring.grant_lease(self._guard.lease_until_ns())
                self._guard.published(ring.head)

    def _ask(self) -> None:
        feed = self._feed
        while self._lease_wanted.wait() and not self._stopped:
            descriptor = feed.descriptor
            lease = msgspec.msgpack.encode(Lease(descriptor.id, descriptor.reign, feed.ring.stream, boot_time_ns()))
            for node in descriptor.backups:
                feed.cluster.mesh.tell(node, ASK_TOPIC, lease)
            time.sleep(RENEWAL_NS / 1e9 / (8 if self.lacks_lease() else 1))
            if self._lapsed != self.lacks_lease():
                self._lapsed = not self._lapsed
                _log.warning(
                    "%s: %s", descriptor.name, "no lease; writes wait" if self._lapsed else "has its lease again"
                )
                self._wake_volume()

    def _keep_list(self) -> None:
        feed, listed = self._feed, self._feed.descriptor
        while True:
            self._news.wait(0.2 if self._guard.rules else None)
            self._news.clear()
            listed = max(listed, feed.descriptor, key=lambda descriptor: descriptor.revision)
            with self._lock:
                if self._stopped:
                    return
                wanted, rules = self._guard.propose(listed.current, self._reach(), boot_time_ns()), self._guard.rules
                self._tell_shim()
            if wanted is not None and (swapped := self._swap(wanted, rules, listed.revision)):
                if swapped.current != listed.current:
                    _log.info("%s: current backups: %s", listed.name, feed.cluster.names_of(swapped.current) or "none")
                listed = swapped
                with self._lock:
                    if self._guard.rules == rules:
                        self._guard.swapped(swapped.current)
                    self._tell_shim()
                feed.progressed()

    def _swap(self, wanted: list[str], rules: Rules, revision: int) -> Descriptor | None:
        """`wanted` takes the list of this revision for granted."""
        ours = self._feed.descriptor

        def change(found: Descriptor) -> Descriptor:
            if found.reign != ours.reign or found.rules != rules or found.revision != revision:
                raise VolrepError("the descriptor has moved on")
            return replace(found, current=[node for node in wanted if node in found.backups])

        try:
            return self._feed.cluster.change_volume(ours, change, _SWAP_SECONDS)
        except VolrepError:
            self._feed.cluster.try_refresh(0.5)
            self._wake_volume()
            time.sleep(0.05)
            return None
