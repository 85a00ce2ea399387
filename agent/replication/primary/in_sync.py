"""Which backups a primary must wait for, under `mode=sync` and `failover=auto`.

The descriptor lists the current (in-sync) backups, and only they may take over without force. The list changes by a
compare-and-swap of the descriptor. The primary waits for every backup that is or may be on it:

    joining    the primary begins to wait for it -> it has every write up to then -> a swap adds it
    leaving    a swap removes it -> the primary stops waiting for it

With `mode=sync` a flush waits until those backups have its writes durably. With `failover=auto` writes need a lease
from each of them, and a backup takes over only after the last lease that it granted has expired.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from volrep.agent.base.settings import Rules

LEASE_NS = 2_500_000_000
RENEWAL_NS = 400_000_000

_DRIFT_NS = LEASE_NS // 20
_PATIENCE_NS = 1_200_000_000


@dataclass(frozen=True)
class Reach:
    """`durable` is the offset up to which a backup holds the stream."""

    durable: int
    streaming: bool


class InSyncSet:
    """Decides which backups to wait for, and which to list in the descriptor. Times are CLOCK_BOOTTIME."""

    def __init__(self, rules: Rules, backups: Collection[str], now_ns: int) -> None:
        """Starts by waiting for all `backups`, because a swap from before a restart may have listed any of them."""
        self.rules = rules
        self._needed = dict.fromkeys(backups if rules else (), -1)
        self._well_at_ns = dict.fromkeys(backups, now_ns)
        self._asked_at_ns: dict[str, int] = {}
        self._certain = not self._needed

    @property
    def awaited(self) -> list[str]:
        return list(self._needed)

    def change_rules(self, rules: Rules) -> None:
        """Stops waiting for every backup if the rules have changed.

        That is safe because the swap that changed the rules also emptied the list, and the primary's own swaps check
        the rules.
        """
        if rules != self.rules:
            self.rules, self._needed, self._certain = rules, {}, True

    def granted(self, node: str, asked_at_ns: int) -> None:
        self._asked_at_ns[node] = max(asked_at_ns, self._asked_at_ns.get(node, 0))

    def held(self, reach: Mapping[str, Reach]) -> int | None:
        """The offset up to which flushes may return, or None if they need not wait."""
        if not self.rules.sync:
            return None
        return min((reach[node].durable if node in reach else 0 for node in self._needed), default=None)

    def lease_until_ns(self) -> int | None:
        if not self.rules.lease or not self._needed:
            return None
        return min(self._asked_at_ns[node] + LEASE_NS if node in self._asked_at_ns else 0 for node in self._needed)

    def propose(self, listed: Collection[str], reach: Mapping[str, Reach], now_ns: int) -> list[str] | None:
        """The list to swap in, if one is due. Publish `held` and the lease before swapping."""
        if not self.rules:
            return None
        for node, found in reach.items():
            granting = not self.rules.lease or now_ns - self._asked_at_ns.get(node, -LEASE_NS) < _PATIENCE_NS
            if found.streaming and granting:
                self._well_at_ns[node] = now_ns if not self.rules.lease else self._asked_at_ns[node]
                self._needed.setdefault(node, -1)
        wanted = []
        for node, target in self._needed.items():
            if node not in reach or now_ns - self._well_at_ns.get(node, 0) >= _PATIENCE_NS:
                continue
            if node in listed or (0 <= target <= reach[node].durable and reach[node].streaming):
                wanted.append(node)
        lost = any(node not in reach or now_ns - self._well_at_ns.get(node, 0) >= _PATIENCE_NS for node in self._needed)
        if self._certain and not lost and set(wanted) == set(listed):
            return None
        self._certain = False
        return wanted

    def published(self, head: int) -> None:
        """Call once flushes wait for every awaited backup. A backup that then reaches `head` has missed no flush."""
        self._needed = {node: head if target < 0 else target for node, target in self._needed.items()}

    def swapped(self, listed: Collection[str]) -> None:
        self._needed, self._certain = {node: target for node, target in self._needed.items() if node in listed}, True


class GivenLease:
    """A backup's side of the lease. It starts as granted, because one may have been granted just before a restart."""

    def __init__(self, now_ns: int) -> None:
        self.ends_ns, self.was_renewed = now_ns + LEASE_NS + _DRIFT_NS, False

    def renew(self, now_ns: int) -> None:
        self.ends_ns, self.was_renewed = now_ns + LEASE_NS + _DRIFT_NS, True
