"""Decides who should vote, and which node proposes it. Safety depends only on the proposer, not on this."""

from collections.abc import Collection, Mapping

from volrep.agent.base.errors import Refused
from volrep.agent.quorum.context import Context
from volrep.agent.quorum.interface import Voter
from volrep.agent.quorum.peers import Peers
from volrep.agent.quorum.proposer import Edit, Job, Proposer
from volrep.agent.quorum.state import Arrangement, Seat, State
from volrep.agent.quorum.voter_store import VoterStore

_ATTEMPT_SECONDS = 5.0


class Regrouper:
    def __init__(self, context: Context, stored: VoterStore, peers: Peers, proposer: Proposer) -> None:
        self._context = context
        self._stored = stored
        self._peers = peers
        self._proposer = proposer
        self.members: Mapping[str, Voter] = {}
        self._present: frozenset[str] = frozenset()
        self._settled_at = context.now + context.timing.settle_seconds
        self._retired_until: dict[int, float] = {}
        self._job: Job | None = None

    def has_quorum(self) -> bool:
        return self._has_quorum(self._stored.committed.arrangement)

    def can_regroup(self) -> bool:
        return self._context.node in self.members and self.has_quorum()

    def seat_of(self, node: str) -> Seat | None:
        site = self.members.get(node, Voter()).site
        if node == self._context.node:
            return Seat(node, site, self._stored.record.token)
        header = self._peers.headers.get(node)
        return None if header is None else Seat(node, site, header.token)

    def retiring(self, nodes: Collection[str]) -> Edit:
        def edit(state: State) -> tuple[State, object]:
            old = state.arrangement
            seats = tuple(seat for seat in old.seats if seat.node not in nodes)
            if not self._has_quorum(Arrangement(seats=seats)):
                seats = tuple(seat for seat in seats if self._peers.holds(seat))
            if not seats:
                raise Refused("No reachable voter would be left. Bring another member online first.")
            leaving = [*old.seats, *filter(None, map(self.seat_of, nodes))]
            retired = {*old.retired, *(seat.token for seat in leaving if seat.node in nodes)}
            return state.regrouped(seats, tuple(sorted(retired))), None

        return edit

    def advance(self, can_regroup: bool) -> None:
        context, arrangement = self._context, self._stored.committed.arrangement
        present = context.live.intersection(self.members) - self._peers.mute
        if present != self._present:
            if not arrangement.voters.isdisjoint(self._present - present):
                # Voters that fail together are noticed one by one. Regrouping in between would let a minority go on.
                self._settled_at = context.now + context.timing.settle_seconds
            self._present = present
        if arrangement.retired or self._retired_until:
            until = context.now + context.timing.retire_seconds
            self._retired_until = {token: self._retired_until.get(token, until) for token in arrangement.retired}
        if can_regroup and self._coordinates() and not self._proposer.has(self._job) and self._wanted(arrangement):
            self._job = Job(None, self._regroup, context.now + _ATTEMPT_SECONDS)
            self._proposer.submit(self._job)

    def _regroup(self, state: State) -> tuple[State, object]:
        wanted = self._wanted(state.arrangement)
        return (state.regrouped(wanted.seats, wanted.retired) if wanted else state), None

    def _coordinates(self) -> bool:
        """Whether this node is the longest-serving voter that can regroup.

        Only that one proposes, so that nodes with different views do not undo each other's changes.
        """
        for seat in self._stored.committed.arrangement.seats:
            if seat.node in self.members and self._peers.holds(seat):
                header = self._peers.headers.get(seat.node)
                if seat.node == self._context.node or header is None or header.can_regroup:
                    return seat.node == self._context.node
        return True

    def _wanted(self, old: Arrangement) -> Arrangement | None:
        """None if the old arrangement should stay."""
        context = self._context
        retired = tuple(token for token in old.retired if not context.due(self._retired_until.get(token, float("inf"))))
        seats = []
        for seat in old.seats:
            if seat.node in self._present and self._peers.holds(seat):
                seats.append(Seat(seat.node, self.members[seat.node].site, seat.token))
            elif seat.node not in self._present and not context.due(self._settled_at):
                seats.append(seat)
        for node in sorted(self._present.difference(seat.node for seat in seats)):
            if (newcomer := self.seat_of(node)) and newcomer.token not in retired and self._has_caught_up(node):
                seats.append(newcomer)
        wanted = Arrangement(old.number, tuple(seats), retired)
        return wanted if wanted.seats != old.seats and self._has_quorum(wanted) else None

    def _has_caught_up(self, node: str) -> bool:
        """Whether the node knows this term. Unlike being reachable, that proves it was alive after it lost its seat."""
        return node == self._context.node or self._peers.headers[node].term == self._stored.committed.term

    def _has_quorum(self, arrangement: Arrangement) -> bool:
        return arrangement.system.can_write({seat.node for seat in arrangement.seats if self._peers.holds(seat)})
