"""Runs a primary's `InSyncSet`: asks for leases, tells the shim what it may acknowledge, and swaps the current backups."""

import logging
import threading
import time
from collections.abc import Callable

import msgspec

from volrep.agent.base.clock import boot_time_ns
from volrep.agent.base.errors import VolrepError
from volrep.agent.base.settings import Rules
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.replication.primary.in_sync import RENEWAL_NS, InSyncSet, Reach
from volrep.agent.volume.primary.context import PrimaryContext

ASK_TOPIC, GRANT_TOPIC = "lease?", "lease!"

_SWAP_SECONDS = 2.5
_log = logging.getLogger(__name__)


class Lease(msgspec.Struct, array_like=True):
    """Asked for by the primary, and sent back as it is."""

    volume: str
    primary_term: str
    stream: int
    asked_at_ns: int


class InSyncRunner:
    def __init__(
        self, shared: PrimaryContext, reach: Callable[[], dict[str, Reach]], wake_volume: Callable[[], None]
    ) -> None:
        self._shared, self._reach, self._wake_volume = shared, reach, wake_volume
        self._in_sync = InSyncSet(shared.descriptor.rules, shared.descriptor.backups, boot_time_ns())
        self._lock, self._news = threading.RLock(), threading.Event()
        self._lease_wanted = threading.Event()
        self._has_threads = False
        self._stopped = self._lapsed = False

    def begin_term(self) -> None:
        """No swap can have listed a backup yet."""
        self._in_sync = InSyncSet(self._in_sync.rules, (), boot_time_ns())

    def follow(self, descriptor: Descriptor) -> None:
        with self._lock:
            if self._stopped:
                return
            self._in_sync.change_rules(descriptor.rules)
            self._lease_wanted.set() if self._in_sync.rules.lease else self._lease_wanted.clear()
            if self._in_sync.rules and not self._has_threads:  # most volumes never need them
                self._has_threads = True
                for work in (self._keep_list, self._ask):
                    threading.Thread(target=work, name="warden", daemon=True).start()
            self._news.set()
            self._tell_shim()

    def publish(self) -> None:
        if self._in_sync.rules:
            self._tell_shim()
            if len(self._shared.descriptor.current) < len(self._shared.descriptor.backups):
                self._news.set()

    def granted(self, node: str, lease: Lease) -> None:
        if (lease.primary_term, lease.stream) == (self._shared.descriptor.primary_term, self._shared.ring.stream):
            with self._lock:
                self._in_sync.granted(node, lease.asked_at_ns)
            self.publish()

    def lacks_lease(self) -> bool:
        until_ns = self._in_sync.lease_until_ns()
        return until_ns is not None and until_ns < boot_time_ns()

    def awaited_but_absent(self) -> list[str]:
        """The backups for which flushes wait in vain."""
        reach = self._reach()
        return [
            node
            for node in self._in_sync.awaited
            if self._in_sync.rules.sync and not (node in reach and reach[node].streaming)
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
                ring = self._shared.ring
                ring.hold_flushes(self._in_sync.held(self._reach()))
                ring.grant_lease(self._in_sync.lease_until_ns())
                self._in_sync.published(ring.head)

    def _ask(self) -> None:
        shared = self._shared
        while self._lease_wanted.wait() and not self._stopped:
            descriptor = shared.descriptor
            lease = msgspec.msgpack.encode(
                Lease(descriptor.id, descriptor.primary_term, shared.ring.stream, boot_time_ns())
            )
            for node in descriptor.backups:
                shared.cluster.mesh.tell(node, ASK_TOPIC, lease)
            time.sleep(RENEWAL_NS / 1e9 / (8 if self.lacks_lease() else 1))
            if self._lapsed != self.lacks_lease():
                self._lapsed = not self._lapsed
                _log.warning(
                    "%s: %s", descriptor.name, "no lease; writes wait" if self._lapsed else "has its lease again"
                )
                self._wake_volume()

    def _keep_list(self) -> None:
        shared, listed = self._shared, self._shared.descriptor
        while True:
            self._news.wait(0.2 if self._in_sync.rules else None)
            self._news.clear()
            listed = max(listed, shared.descriptor, key=lambda descriptor: descriptor.revision)
            with self._lock:
                if self._stopped:
                    return
                wanted, rules = (
                    self._in_sync.propose(listed.current, self._reach(), boot_time_ns()),
                    self._in_sync.rules,
                )
                self._tell_shim()
            if wanted is not None and (swapped := self._swap(wanted, rules, listed.revision)):
                if swapped.current != listed.current:
                    _log.info(
                        "%s: current backups: %s", listed.name, shared.cluster.names_of(swapped.current) or "none"
                    )
                listed = swapped
                with self._lock:
                    if self._in_sync.rules == rules:
                        self._in_sync.swapped(swapped.current)
                    self._tell_shim()
                shared.progressed()

    def _swap(self, wanted: list[str], rules: Rules, revision: int) -> Descriptor | None:
        """`wanted` takes the list of this revision for granted."""
        ours = self._shared.descriptor

        def change(found: Descriptor) -> Descriptor:
            if found.primary_term != ours.primary_term or found.rules != rules or found.revision != revision:
                raise VolrepError("the descriptor has moved on")
            return replace(found, current=[node for node in wanted if node in found.backups])

        try:
            return self._shared.cluster.change_volume(ours, change, _SWAP_SECONDS)
        except VolrepError:
            self._shared.cluster.try_refresh(0.5)
            self._wake_volume()
            time.sleep(0.05)
            return None
