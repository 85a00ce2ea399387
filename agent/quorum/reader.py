"""The reading side of leases: answers from the committed state while a read quorum vouches for it.

A voter vouches for an object up to a clock. The answer comes from the committed state alone, so a read
also waits until that state has reached the clock, and never shows a write that might yet be abandoned.
"""

from dataclasses import dataclass, field

from volrep.agent.quorum.context import Context
from volrep.agent.quorum.interface import NoQuorum
from volrep.agent.quorum.messages import ARRANGEMENT, Grant, Invalidate, Invalidated, Renew
from volrep.agent.quorum.state import Ballot
from volrep.agent.quorum.voter_store import VoterStore


@dataclass
class _Lease:
    epoch: int = 0
    floor: Ballot = field(default_factory=Ballot)
    expires_at: float = float("-inf")
    clocks: dict[str, Ballot] = field(default_factory=dict)
    invalid: set[str] = field(default_factory=set)

    def clock(self, key: str) -> Ballot:
        return self.clocks.get(key, self.floor)


@dataclass
class _Read:
    request: int
    key: str | None
    """None reads every record."""
    started_at: float
    deadline: float
    retry_at: float = 0.0
    asked: int = 0
    vouched: dict[str, Ballot] = field(default_factory=dict)
    """The first clock that each voter vouched for. It is kept, so that a stream of writes cannot starve the read."""


class Reader:
    def __init__(self, context: Context, stored: VoterStore) -> None:
        self._context = context
        self._stored = stored
        self._leases: dict[str, _Lease] = {}
        self._reads: list[_Read] = []
        self.stalled = False
        """Whether a read has waited long for a write whose proposer may have died."""

    def read(self, request: int, key: str | None, deadline: float) -> None:
        self._reads.append(_Read(request, key, self._context.now, deadline))

    def on_invalidate(self, voter: str, message: Invalidate) -> _Lease | None:
        if message.term != self._stored.committed.term:
            return None
        lease = self._leases.setdefault(voter, _Lease())
        if message.epoch < lease.epoch:
            return None
        if message.epoch > lease.epoch:
            lease = self._leases[voter] = _Lease(message.epoch, message.floor)
        for key, clock in message.clocks.items():
            if clock > lease.clock(key):
                lease.clocks[key] = clock
                lease.invalid.add(key)
        if message.clocks:
            self._context.send(voter, Invalidated(message.epoch, message.clocks))
        return lease

    def on_grant(self, voter: str, grant: Grant) -> None:
        if grant.boot != self._context.boot or (lease := self.on_invalidate(voter, grant.delayed)) is None:
            return
        timing = self._context.timing
        lease.expires_at = max(lease.expires_at, grant.sent_at + timing.lease_seconds * (1 - timing.max_drift))
        for key, clock in grant.renewed.items():
            if clock >= lease.clock(key):
                lease.clocks[key] = clock
                lease.invalid.discard(key)

    def end_term(self) -> None:
        self._leases.clear()
        for read in self._reads:
            read.retry_at, read.asked, read.vouched = 0.0, 0, {}

    def advance(self, held_back: bool) -> None:
        self.stalled = False
        self._reads = [read for read in self._reads if not self._settle(read, held_back)]

    def _settle(self, read: _Read, held_back: bool) -> bool:
        context, committed = self._context, self._stored.committed
        system, voters = committed.arrangement.system, committed.arrangement.voters
        for voter, lease in self._leases.items():
            if voter not in read.vouched and (clock := _vouched(lease, read)):
                read.vouched[voter] = clock
        current = {voter for voter, clock in read.vouched.items() if clock <= committed.ballot}
        if system.can_read(current) and not held_back:
            context.finish(read.request, committed.records() if read.key is None else committed.value(read.key))
            return True
        if context.due(read.deadline):
            answered = system.can_read(read.vouched.keys())
            missing = voters - (context.live if answered else {context.node, *read.vouched})
            context.finish(read.request, error=NoQuorum(missing, "a change is still under way" if answered else ""))
            return True
        if not system.can_read(current) and context.due(read.retry_at):
            asked = voters & context.live if read.asked else system.pick_readers(context.live, context.node)
            for voter in sorted(asked - current):
                self._renew(voter, read.key)
            self.stalled |= read.asked > 1 and system.can_read(read.vouched.keys())
            read.asked += 1
            read.retry_at = context.now + context.timing.retry_seconds
            context.due(read.retry_at)
        return False

    def _renew(self, voter: str, key: str | None) -> None:
        lease = self._leases.get(voter) or _Lease()
        keys = [ARRANGEMENT, *(sorted(lease.invalid) if key is None else [key])]
        self._context.send(voter, Renew(self._stored.committed.term, lease.epoch, self._context.now, keys, key is None))


def _vouched(lease: _Lease, read: _Read) -> Ballot | None:
    """The clock up to which this voter vouches for what `read` wants, if it does.

    A lease that ended after the read began will do: only writes completed before then have to show.
    """
    if lease.expires_at < read.started_at:
        return None
    if read.key is None:
        return None if lease.invalid else max([lease.floor, *lease.clocks.values()])
    if read.key in lease.invalid or ARRANGEMENT in lease.invalid:
        return None
    return max(lease.clock(read.key), lease.clock(ARRANGEMENT))
