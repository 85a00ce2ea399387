"""The voter's side of leases.

All records form one lease set. Invariant: if a holder relies on this voter for an object, then its `_Holder` here has
not expired and `may_hold` the object. So from `cleared_at` on, no lease from this voter lets a read miss a write.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from volrep.agent.quorum.context import Context
from volrep.agent.quorum.messages import Grant, Header, Invalidate, Invalidated, Renew
from volrep.agent.quorum.state import Ballot
from volrep.agent.quorum.voter_store import VoterStore


@dataclass
class _Holder:
    boot: int
    epoch: int
    floor: Ballot
    expires_at: float = 0.0
    last_read: dict[str, Ballot] = field(default_factory=dict)
    last_ack: dict[str, Ballot] = field(default_factory=dict)
    owed: dict[str, Ballot] = field(default_factory=dict)
    """Invalidations not yet acknowledged. Every grant repeats them, so no later lease arrives without them."""
    blocks_until: float = 0.0
    """The end of the last lease that was granted without all of `owed`."""
    resend_at: float = 0.0

    def may_hold(self, key: str) -> bool:
        # The two clocks are equal when the holder has read again after an invalidation.
        return key not in self.last_ack or self.last_read.get(key, self.floor) >= self.last_ack[key]


class Grantor:
    def __init__(self, context: Context, stored: VoterStore) -> None:
        self._context = context
        self._stored = stored
        self._holders: dict[str, _Holder] = {}
        self._last_write: dict[str, Ballot] = {}
        # Each incarnation saves before it sends anything, so its epochs are above those of every earlier one.
        self._epoch = stored.saves_at_boot << 24
        # Leases granted before a restart are forgotten, and can only be waited out.
        self._quiet_until = context.now + context.timing.lease_seconds if stored.record.has_granted else 0.0

    def on_renew(self, sender: Header, renew: Renew) -> None:
        holder = self._holders.get(sender.node)
        if holder is None or holder.boot != sender.boot or holder.epoch < renew.epoch:
            holder = self._open_epoch(sender, renew.epoch)
        if sender.node != self._context.node and not self._stored.record.has_granted:
            self._stored.record.has_granted = True
            self._stored.touch()
        holder.expires_at = self._context.now + self._context.timing.lease_seconds
        keys = [*renew.keys, *holder.owed] if renew.everything else renew.keys
        renewed = {key: max(self._last_write.get(key, holder.floor), holder.floor) for key in keys}
        holder.last_read |= {key: clock for key, clock in renewed.items() if clock > holder.floor}
        self._context.send(sender.node, Grant(sender.boot, renew.sent_at, self._invalidation(holder), renewed))

    def on_invalidated(self, node: str, ack: Invalidated) -> None:
        holder = self._holders.get(node)
        if holder is None or holder.epoch != ack.epoch:
            return
        for key, clock in ack.clocks.items():
            holder.last_ack[key] = max(clock, holder.last_ack.get(key, clock))
            if key in holder.owed and holder.owed[key] <= clock:
                del holder.owed[key]

    def invalidate(self, keys: Iterable[str], clock: Ballot) -> None:
        for key in keys:
            self._last_write[key] = clock
            for holder in self._holders.values():
                if holder.may_hold(key):
                    holder.owed[key] = clock
                    holder.blocks_until = holder.expires_at
                    holder.resend_at = 0.0
        for node, holder in list(self._holders.items()):
            if len(holder.owed) > self._context.timing.max_delayed and holder.expires_at <= self._context.now:
                del self._holders[node]

    def cleared_at(self) -> float:
        """The time by which every invalidation so far will be in effect, even if no more are acknowledged."""
        return max([self._quiet_until, *(holder.blocks_until for holder in self._holders.values() if holder.owed)])

    def end_term(self, forced: bool) -> None:
        """Forgets the term's leases. A regrouping has invalidated them, but after a forced one they must be
        waited out.
        """
        if forced:
            ends = (holder.expires_at for node, holder in self._holders.items() if node != self._context.node)
            self._quiet_until = max([self._quiet_until, *ends])
        self._holders.clear()
        self._last_write.clear()

    def advance(self) -> None:
        context = self._context
        for node, holder in self._holders.items():
            if holder.owed and holder.blocks_until > context.now and context.due(holder.resend_at):
                context.send(node, self._invalidation(holder))
                holder.resend_at = context.now + context.timing.retry_seconds
                context.due(holder.resend_at)

    def _open_epoch(self, sender: Header, held_epoch: int) -> _Holder:
        self._epoch = max(self._epoch, held_epoch) + 1
        holder = _Holder(sender.boot, self._epoch, self._stored.latest.ballot)
        if old := self._holders.get(sender.node):
            # The request may be a delayed one from before a restart, with the old epoch's lease still in use.
            holder.owed, holder.blocks_until = old.owed, old.blocks_until
        self._holders[sender.node] = holder
        return holder

    def _invalidation(self, holder: _Holder) -> Invalidate:
        return Invalidate(self._stored.committed.term, holder.epoch, holder.floor, dict(holder.owed))
