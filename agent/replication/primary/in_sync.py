"""Which backups a primary must wait for, under `mode=sync` and `failover=auto`.

The descriptor lists the current (in-sync) backups, and only they may take over without force. The list changes by a
compare-and-swap of the descriptor. The primary waits for every backup that is or may be on it:

    joining    the primary begins to wait for it -> it has every write up to then -> a swap adds it
    leaving    a swap removes it -> the primary stops waiting for it

With `mode=sync` a flush waits until those backups have its writes durably. With `failover=auto` writes need a lease
from each of them, and a backup takes over only after the last lease that it granted has expired.

A node announces a planned restart of its agent, and the others then bear with its absence for a bounded time:

    a primary    asks for a grace with its leases. That only delays an automatic takeover; the lease stays as it is
    a backup     durably promises a longer lease, and the primary waits that much longer before it strikes it off
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from volrep.agent.base.settings import Rules

LEASE_NS = 2_500_000_000
RENEWAL_NS = 400_000_000
PRIMARY_RESTART_NS = 20_000_000_000
BACKUP_RESTART_NS = 4_000_000_000
"""Shorter, because flushes wait for it, and could go on without it."""

_DRIFT_NS = LEASE_NS // 20
_PATIENCE_NS = 1_200_000_000
_PROMISE_NS = (LEASE_NS + BACKUP_RESTART_NS) * 21 // 20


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

    def excuse(self, node: str, asked_at_ns: int | None, now_ns: int) -> None:
        """The backup is about to restart. `asked_at_ns` is of a lease that it had granted before it promised more."""
        if asked_at_ns is not None:
            self.granted(node, asked_at_ns + BACKUP_RESTART_NS)
        if (since_ns := asked_at_ns if self.rules.lease else now_ns) is not None:
            self._note_well(node, since_ns + BACKUP_RESTART_NS)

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
                self._note_well(node, self._asked_at_ns[node] if self.rules.lease else now_ns)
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

    def _note_well(self, node: str, at_ns: int) -> None:
        self._well_at_ns[node] = max(at_ns, self._well_at_ns.get(node, 0))


class GivenLease:
    """A backup's side of the lease. It starts as granted, because one may have been granted just before a restart.

    `grace_ns` is how long past its end a primary that has announced a restart is left alone.
    """

    def __init__(self, now_ns: int, promised_ns: int = 0) -> None:
        """`promised_ns` is what `promise` last returned, which may have been before the machine's last boot."""
        self.ends_ns = max(now_ns + LEASE_NS + _DRIFT_NS, min(promised_ns, now_ns + _PROMISE_NS))
        self.was_renewed, self.grace_ns = False, 0

    def renew(self, now_ns: int, grace_ns: int = 0) -> None:
        """The restarted agent asks for no grace, which ends it."""
        self.ends_ns, self.was_renewed = max(self.ends_ns, now_ns + LEASE_NS + _DRIFT_NS), True
        self.grace_ns = max(0, min(grace_ns, PRIMARY_RESTART_NS))

    def promise(self, now_ns: int) -> int:
        """Makes the lease outlast a restart. The result must be on disk before the primary hears of it."""
        self.ends_ns = max(self.ends_ns, now_ns + _PROMISE_NS)
        return self.ends_ns
