"""Runs a primary's `InSyncSet`: asks for leases, tells the shim what it may acknowledge, and swaps the list."""

import logging
import threading
import time
from collections.abc import Callable, Collection

import msgspec

from volrep.agent.base.clock import boot_time_ns
from volrep.agent.base.errors import VolrepError
from volrep.agent.base.settings import Rules
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.replication.primary.in_sync import PRIMARY_RESTART_NS, RENEWAL_NS, InSyncSet, Reach
from volrep.agent.volume.calls import Lease
from volrep.agent.volume.primary.context import PrimaryContext

ASK_TOPIC, GRANT_TOPIC = "lease?", "lease!"

_SWAP_SECONDS = 2.5
_ANNOUNCING_NS = 25_000_000_000  # a keeper of an earlier release may take that long to end this agent
_log = logging.getLogger(__name__)


class InSyncRunner:
    """`listed` are the backups that the descriptor lists as current, or may.

    `allow_reads` is told which backups have every write that has completed, and will until it is told otherwise.
    """

    def __init__(
        self, shared: PrimaryContext, reach: Callable[[], dict[str, Reach]], listed: Collection[str],
        allow_reads: Callable[[Collection[str]], None],
    ) -> None:  # fmt: skip
        self._allow_reads, self._confirmed = allow_reads, set[str]()
        self._readers: set[str] | None = None
        self._shared, self._reach, self._listed = shared, reach, listed
        self._in_sync = InSyncSet(shared.descriptor.rules, listed, boot_time_ns())
        self._lock, self._news = threading.RLock(), threading.Event()
        self._lease_wanted, self._asking = threading.Event(), threading.Lock()
        self._is_following = self._has_threads = self._stopped = self._lapsed = False
        self._announcing_until_ns, self._expecting_restart = 0, set[str]()

    def follow(self, descriptor: Descriptor) -> None:
        with self._lock:
            if self._stopped:
                return
            if not self._is_following:  # the backups have had no link until now, so their time to connect starts here
                self._is_following, self._in_sync = True, InSyncSet(self._in_sync.rules, self._listed, boot_time_ns())
            self._in_sync.change_rules(descriptor.rules)
            self._lease_wanted.set() if self._in_sync.rules.lease else self._lease_wanted.clear()
            if self._in_sync.rules and not self._has_threads:  # most volumes never need them
                self._has_threads = True
                for work in (self._keep_list, self._ask):
                    threading.Thread(target=work, name="in-sync", daemon=True).start()
            self._news.set()
            self._tell_shim()

    def publish(self) -> None:
        if self._in_sync.rules:
            self._tell_shim()
            if len(self._shared.descriptor.current) < len(self._shared.descriptor.backups):
                self._news.set()

    def granted(self, node: str, lease: Lease) -> None:
        if self._is_ours(lease):
            with self._lock:
                lacked = self.lacks_lease()
                self._in_sync.granted(node, lease.asked_at_ns)
                if lease.grace_ns:
                    self._expecting_restart.add(node)
            self.publish()
            if lacked:
                self._shared.wake()

    def excuse(self, node: str, lease: Lease | None) -> None:
        """That backup's agent is about to restart."""
        with self._lock:
            self._in_sync.excuse(node, lease.asked_at_ns if lease and self._is_ours(lease) else None, boot_time_ns())
        self.publish()

    def announce_restart(self, seconds: float) -> None:
        """Returns when every backup that could take over has heard of it, or after that long."""
        if self._stopped or not self._lease_wanted.is_set():
            return
        with self._lock:
            self._announcing_until_ns, self._expecting_restart = boot_time_ns() + _ANNOUNCING_NS, set()
        self._ask_backups()
        deadline = time.monotonic() + seconds
        while not self._expecting_restart.issuperset(self._in_sync.awaited) and time.monotonic() < deadline:
            time.sleep(0.005)

    def lease_ends_ns(self) -> int | None:
        """None if no lease is needed."""
        with self._lock:
            return self._in_sync.lease_until_ns()

    def lacks_lease(self) -> bool:
        until_ns = self.lease_ends_ns()
        return until_ns is not None and until_ns < boot_time_ns()

    def awaited_but_absent(self) -> list[str]:
        """The backups for which flushes wait in vain."""
        reach = self._reach()
        awaited = self._in_sync.awaited if self._in_sync.rules.sync else []
        return [node for node in awaited if not (node in reach and reach[node].streaming)]

    def stop(self) -> None:
        """What the shim was last told stays in force."""
        with self._lock:
            self._stopped = True
        self._lease_wanted.set()
        self._news.set()

    def _tell_shim(self) -> None:
        with self._lock:
            if self._is_following and not self._stopped:
                ring = self._shared.ring
                self._confirmed.intersection_update(self._in_sync.awaited)
                if self._confirmed != self._readers:
                    self._readers = set(self._confirmed)
                    self._allow_reads(self._readers)
                ring.hold_flushes(self._in_sync.held(self._reach()))
                ring.grant_lease(self._in_sync.lease_until_ns())
                self._in_sync.published(ring.head)

    def _is_ours(self, lease: Lease) -> bool:
        return (lease.primary_term, lease.stream) == (self._shared.descriptor.primary_term, self._shared.ring.stream)

    def _ask_backups(self) -> None:
        """A primary whose disk has failed stops asking, which is how it gives way."""
        shared, descriptor = self._shared, self._shared.descriptor
        with self._asking:  # or a request without the grace could overtake one with it
            now_ns = boot_time_ns()
            grace_ns = PRIMARY_RESTART_NS if now_ns < self._announcing_until_ns else 0
            lease = Lease(descriptor.id, descriptor.primary_term, shared.ring.stream, now_ns, grace_ns)
            for node in () if shared.is_giving_way else descriptor.backups:
                shared.cluster.mesh.tell(node, ASK_TOPIC, msgspec.msgpack.encode(lease))

    def _ask(self) -> None:
        shared = self._shared
        while self._lease_wanted.wait() and not self._stopped:
            descriptor = shared.descriptor
            self._ask_backups()
            time.sleep(RENEWAL_NS / 1e9 / (8 if self.lacks_lease() else 1))
            if self._lapsed != self.lacks_lease():
                self._lapsed = not self._lapsed
                _log.warning(
                    "%s: %s", descriptor.name, "no lease; writes wait" if self._lapsed else "has its lease again"
                )
                shared.wake()

    def _keep_list(self) -> None:
        shared, swapping = self._shared, self._shared.watchdog.watch("listing the current backups")
        while True:
            self._news.wait(0.2 if self._in_sync.rules else None)
            self._news.clear()
            listed = shared.descriptor
            with self._lock:
                if self._stopped:
                    return
                wanted = self._in_sync.propose(listed.current, self._reach(), boot_time_ns())
                rules = self._in_sync.rules
                self._tell_shim()
            if wanted is not None and not self._would_drop_a_good_backup(listed.current, wanted):
                with swapping:
                    self._swap(listed, wanted, rules)

    def _would_drop_a_good_backup(self, listed: list[str], wanted: list[str]) -> bool:
        """A backup falls behind when this node's own disk fails. It may then have the only good copy."""
        is_to_blame = self._shared.health.is_suspect or self._shared.is_giving_way or self._shared.ring.is_suspended
        return is_to_blame and any(node not in wanted for node in listed)

    def _swap(self, listed: Descriptor, wanted: list[str], rules: Rules) -> None:
        """Fails if the descriptor has changed since `listed`, because `wanted` was computed from that one."""
        shared = self._shared

        def change(found: Descriptor) -> Descriptor:
            if (found.primary_term, found.rules, found.revision) != (listed.primary_term, rules, listed.revision):
                raise VolrepError("the descriptor has moved on")
            return replace(found, current=[node for node in wanted if node in found.backups])

        try:
            swapped = shared.cluster.change_volume(listed, change, _SWAP_SECONDS)
        except VolrepError:
            shared.cluster.try_refresh(0.5)
            shared.wake()
            time.sleep(0.05)
            return
        if swapped.current != listed.current:
            _log.info("%s: current backups: %s", listed.name, shared.cluster.names_of(swapped.current) or "none")
        shared.adopt(swapped)  # first, so that no report lists a backup after a flush has returned without it
        with self._lock:
            if self._in_sync.rules == rules:
                self._in_sync.swapped(swapped.current)
                self._confirmed = set(swapped.current)
            self._tell_shim()
        shared.progressed()
