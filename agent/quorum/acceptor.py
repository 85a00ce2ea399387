"""The voter's side of a write: it promises, accepts, and answers only once no lease allows a stale read."""

from volrep.agent.quorum.context import Context
from volrep.agent.quorum.grantor import Grantor
from volrep.agent.quorum.messages import ARRANGEMENT, Accept, Accepted, Header, Hello, Prepare, Promise, Reject
from volrep.agent.quorum.state import Ballot, Patch
from volrep.agent.quorum.voter_store import VoterStore


class Acceptor:
    """Must be given only messages of the term in which this node is a voter."""

    def __init__(self, context: Context, stored: VoterStore, grantor: Grantor) -> None:
        self._context = context
        self._stored = stored
        self._grantor = grantor
        self._unanswered: dict[tuple[str, Ballot], float] = {}

    def on_prepare(self, sender: Header, prepare: Prepare) -> None:
        if self._rejects(sender.node, prepare.ballot):
            return
        self._stored.promise(prepare.ballot)
        latest = self._stored.latest
        patch = Patch.of(latest, sender.version) if latest.ballot > sender.committed else None
        self._context.send(sender.node, Promise(prepare.ballot, patch))

    def on_accept(self, sender: Header, accept: Accept) -> None:
        ballot, committed = accept.patch.rest.ballot, self._stored.committed
        if (sender.node, ballot) in self._unanswered:
            return
        if ballot != self._stored.latest.ballot:
            if self._rejects(sender.node, ballot):
                return
            state = accept.patch.onto(committed)
            if state is None:
                self._context.send(sender.node, Hello())
                return
            self._stored.accept(state)
            changed = list(state.newer_than(committed.version))
            if state.term != committed.term:
                changed.append(ARRANGEMENT)
            self._grantor.invalidate(changed, ballot)
        self._unanswered[sender.node, ballot] = self._grantor.cleared_at()

    def end_term(self) -> None:
        self._unanswered.clear()

    def advance(self) -> None:
        for (node, ballot), cleared_at in list(self._unanswered.items()):
            if self._context.due(min(cleared_at, self._grantor.cleared_at())):
                del self._unanswered[node, ballot]
                self._context.send(node, Accepted(ballot))

    def _rejects(self, node: str, ballot: Ballot) -> bool:
        highest = max(self._stored.record.promised, self._stored.committed.ballot)
        if ballot < highest:
            self._context.send(node, Reject(ballot, highest))
        return ballot < highest
