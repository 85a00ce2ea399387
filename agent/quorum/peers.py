"""What a node knows of the others, and the greetings and gossip that bring each up to date."""

from dataclasses import dataclass

from volrep.agent.quorum.context import Context
from volrep.agent.quorum.messages import Commit, Header, Hello, RolledBack
from volrep.agent.quorum.state import Patch, Seat
from volrep.agent.quorum.voter_store import Sighting, VoterStore


@dataclass
class _Greeting:
    number: int
    sent_at: float
    first: bool
    retry_at: float = 0.0


class Peers:
    def __init__(self, context: Context, stored: VoterStore) -> None:
        self._context = context
        self._stored = stored
        self.headers: dict[str, Header] = {}
        self.mute: set[str] = set()
        self._greetings: dict[str, _Greeting] = {}
        self._pushed: dict[str, tuple[int, float]] = {}
        self._gossip_at = context.now + context.timing.gossip_seconds
        self._turn = context.random.randrange(64)

    def set_reachable(self, reachable: frozenset[str]) -> None:
        context = self._context
        if not context.reachable:
            self._gossip_at = context.now + context.timing.gossip_seconds
        self._greet(reachable - context.reachable)
        for node in context.reachable - reachable:
            self._greetings.pop(node, None)
            self.headers.pop(node, None)
        context.reachable = reachable

    def admits(self, sender: Header) -> bool:
        """Records the sender's header. Returns False if its store has been rolled back since it was last seen."""
        sightings = self._stored.record.sightings
        seen = sightings.get(sender.node)
        if seen is None or seen.token != sender.token:
            seen = Sighting(sender.token, sender.boot, 0)
        if seen.boot != sender.boot and sender.saves_at_boot < seen.saves:
            # A delayed message from before a restart looks the same. The sender can tell, and then ignores the notice.
            self._context.send(sender.node, RolledBack(sender.boot))
            return False
        # Saved with the next vote or commit: it is not worth a write of its own.
        sightings[sender.node] = Sighting(sender.token, sender.boot, max(seen.saves, sender.saves))
        self.headers[sender.node] = sender
        return True

    def on_hello(self, sender: Header, hello: Hello) -> None:
        committed = self._stored.committed
        self.bring_up_to_date(sender)
        if hello.ask or sender.committed > committed.ballot:
            self._context.send(sender.node, Hello(answer=hello.ask))
        greeting = self._greetings.get(sender.node)
        if greeting and greeting.number == hello.answer:
            del self._greetings[sender.node]

    def bring_up_to_date(self, peer: Header) -> None:
        context, committed = self._context, self._stored.committed
        if peer.committed >= committed.ballot:
            return
        base = peer.version if peer.term.era == committed.era else 0
        # A peer far behind says so in every message until the patch, which may be large, has arrived.
        pushed_base, again_at = self._pushed.get(peer.node, (-1, 0.0))
        if base != pushed_base or context.now >= again_at:
            self._pushed[peer.node] = base, context.now + context.timing.retry_seconds / 2
            context.send(peer.node, Commit(Patch.of(committed, base)))

    def holds(self, seat: Seat) -> bool:
        """Whether the seat's node is reachable and, as far as is known, still has the store that was given the vote."""
        if seat.node == self._context.node:
            return seat.token == self._stored.record.token
        header = self.headers.get(seat.node)
        heard = seat.node in self._context.reachable and seat.node not in self.mute
        return heard and (header is None or header.token == seat.token)

    def awaited(self) -> bool:
        """Whether reads and writes must wait: a peer is in a greater era, or a new peer has yet to report its era."""
        era, answering = self._stored.committed.era, self._context.reachable - self.mute
        if any(header.term.era > era and node in answering for node, header in self.headers.items()):
            return True
        patience = self._context.timing.answer_seconds
        return any(each.first and not self._context.due(each.sent_at + patience) for each in self._greetings.values())

    def announce(self) -> None:
        for node in sorted(self._context.reachable):
            self._context.send(node, Hello())

    def advance(self) -> None:
        context, timing = self._context, self._context.timing
        if context.now > self._gossip_at + timing.answer_seconds:
            # This node was frozen, perhaps through a whole partition that it never saw.
            self._greet(context.reachable)
        if context.reachable and context.due(self._gossip_at):
            self._turn += 1
            peer = sorted(context.reachable)[self._turn % len(context.reachable)]
            self._greetings.setdefault(peer, _Greeting(context.unique(), context.now, first=False))
            self._gossip_at = context.now + timing.gossip_seconds
            context.due(self._gossip_at)
        self.mute = {
            node for node, each in self._greetings.items() if context.now >= each.sent_at + timing.mute_seconds
        }
        for node, greeting in self._greetings.items():
            if context.due(greeting.retry_at):
                context.send(node, Hello(ask=greeting.number))
                greeting.retry_at = context.now + timing.retry_seconds * (4 if node in self.mute else 1)
                context.due(greeting.retry_at)

    def _greet(self, nodes: frozenset[str]) -> None:
        for node in sorted(nodes):
            self._greetings[node] = _Greeting(self._context.unique(), self._context.now, first=True)
