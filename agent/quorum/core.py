"""One node's whole protocol, free of I/O: messages, requests and the time go in, and `Actions` come out.

Each turn is `observe`, then any number of inputs, then `actions`. The store is only read, once, at the start.
"""

import logging
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from random import Random

from volrep.agent.base.errors import Refused
from volrep.agent.quorum import eras, messages
from volrep.agent.quorum.acceptor import Acceptor
from volrep.agent.quorum.context import Context, Outcome, Timing
from volrep.agent.quorum.force import Forcer
from volrep.agent.quorum.grantor import Grantor
from volrep.agent.quorum.interface import Change, Merge, Records, Voter
from volrep.agent.quorum.messages import Envelope, Header, Message
from volrep.agent.quorum.peers import Peers
from volrep.agent.quorum.proposer import Job, Proposer
from volrep.agent.quorum.reader import Reader
from volrep.agent.quorum.regroup import Regrouper
from volrep.agent.quorum.state import Patch, Salvage, Seat, State, Term
from volrep.agent.quorum.voter_store import VoterStore
from volrep.agent.store.keyvalue import Store

log = logging.getLogger(__name__)

_CHORE_SECONDS = 3.0


@dataclass(frozen=True)
class Actions:
    writes: dict[bytes, bytes | None]
    """These and every earlier turn's writes must be durable before `sends` or `outcomes` are acted on."""
    sends: list[tuple[str, Envelope]]
    outcomes: list[Outcome]
    wake_at: float


class Core:
    def __init__(self, node: str, store: Store, merge: Merge, now: float, random: Random, timing: Timing) -> None:
        self._merge = merge
        self._context = context = Context(node, random.getrandbits(62), random, timing, now)
        self.stored = stored = VoterStore(node, store, context.unique())
        self._grantor = Grantor(context, stored)
        self._acceptor = Acceptor(context, stored, self._grantor)
        self._reader = Reader(context, stored)
        self._proposer = Proposer(context, stored)
        self._peers = Peers(context, stored)
        self._regrouper = Regrouper(context, stored, self._peers, self._proposer)
        self._forcer = Forcer(context, stored, self._regrouper)
        self._can_regroup = False

    def observe(self, now: float, reachable: frozenset[str]) -> None:
        """`now` must not be earlier than the arrival of any input of this turn."""
        self._context.now = now
        if reachable != self._context.reachable:
            self._peers.set_reachable(reachable - {self._context.node})

    def found(self, records: Records) -> None:
        if self.stored.committed.version:
            raise Refused("This node already belongs to a cluster. Use a new state directory to found another.")
        seat = Seat(self._context.node, "", self.stored.record.token)
        self.stored.commit(eras.open_era(State(), f"{self._context.unique():016x}", (seat,), records))

    def set_members(self, members: Mapping[str, Voter]) -> None:
        self._regrouper.members = members

    def read(self, request: int, key: str | None, deadline: float) -> None:
        self._reader.read(request, key, deadline)

    def swap(self, request: int, key: str, change: Change, deadline: float) -> None:
        def edit(state: State) -> tuple[State, object]:
            value = change(state.value(key))
            if value is not None and not isinstance(value, bytes):
                raise TypeError(f"a record holds bytes, not {type(value).__name__}")
            return (state if value == state.value(key) else state.written({key: value})), value

        self._proposer.submit(Job(request, edit, deadline))

    def retire(self, request: int, nodes: Collection[str], deadline: float) -> None:
        self._proposer.submit(Job(request, self._regrouper.retiring(nodes), deadline))

    def force(self, request: int, without: Collection[str], deadline: float) -> None:
        self._forcer.force(request, without, deadline)

    def receive(self, envelope: Envelope) -> None:
        if self._peers.admits(envelope.header):
            self._dispatch(envelope.header, envelope.message)

    def known(self) -> dict[str, bytes]:
        """The committed records, and those that await merging, which would otherwise seem deleted for a moment."""
        records = self.stored.committed.records()
        for salvage in self.stored.record.salvage:
            records |= eras.created(salvage, self.stored.committed)
        return records

    def has_quorum(self) -> bool:
        return self._regrouper.has_quorum()

    def actions(self) -> Actions:
        context = self._context
        remote: list[tuple[str, Message]] = []
        while True:
            if not context.sends:
                self._advance()
            sends, context.sends = context.sends, []
            local = [message for node, message in sends if node == context.node]
            remote += [send for send in sends if send[0] != context.node]
            for message in local:
                self._dispatch(self._header(), message)
            if not sends:
                break
        writes = self.stored.take_writes()
        outcomes, context.outcomes = context.outcomes, []
        header = self._header()
        return Actions(writes, [(node, Envelope(header, sent)) for node, sent in remote], outcomes, context.wake_at)

    def _advance(self) -> None:
        self._context.wake_at = math.inf
        self._peers.advance()
        if (can_regroup := self._regrouper.can_regroup()) != self._can_regroup:
            self._can_regroup = can_regroup
            self._peers.announce()
        awaited, salvage = self._peers.awaited(), self.stored.record.salvage
        self._grantor.advance()
        self._acceptor.advance()
        self._forcer.advance()
        self._reader.advance(held_back=awaited or bool(salvage))
        self._regrouper.advance(can_regroup)
        if (salvage or self._reader.stalled) and self._proposer.idle:
            self._proposer.submit(Job(None, self._tidy, self._context.now + _CHORE_SECONDS))
        self._proposer.advance(held_back=awaited)

    def _tidy(self, state: State) -> tuple[State, object]:
        """Merges the records of losing eras. Even with none, the round decides any write that was left half done."""
        for salvage in self.stored.record.salvage:
            state = eras.merged(state, salvage, self._merge)
        return state, None

    def _dispatch(self, sender: Header, message: Message) -> None:
        match message:
            case messages.Hello():
                self._peers.on_hello(sender, message)
            case messages.Commit():
                self._learn(sender, message.patch)
            case messages.Prepare() if self._votes_in(message.ballot.term, sender):
                self._acceptor.on_prepare(sender, message)
            case messages.Accept() if self._votes_in(message.patch.rest.ballot.term, sender):
                self._acceptor.on_accept(sender, message)
            case messages.Renew() if self._votes_in(message.term, sender):
                self._peers.bring_up_to_date(sender)
                self._grantor.on_renew(sender, message)
            case messages.Promise():
                self._proposer.on_promise(sender, message)
            case messages.Accepted():
                self._proposer.on_accepted(sender.node, message)
            case messages.Reject():
                self._proposer.on_reject(message)
            case messages.Grant():
                self._reader.on_grant(sender.node, message)
            case messages.Invalidate():
                self._reader.on_invalidate(sender.node, message)
            case messages.Invalidated():
                self._grantor.on_invalidated(sender.node, message)
            case messages.Survey():
                self._peers.bring_up_to_date(sender)
                self._forcer.on_survey(sender, message)
            case messages.Report():
                self._forcer.on_report(sender, message)
            case messages.RolledBack() if message.boot == self._context.boot:
                log.warning(
                    "the metadata store is older than %s has seen it; joining again as a new voter", sender.node
                )
                self._context.boot = self._context.unique()
                self.stored.disown(self._context.unique())
                self._end_term(forced=True)
                self._proposer.on_commit()
                self._peers.announce()

    def _votes_in(self, term: Term, sender: Header) -> bool:
        if term == self.stored.committed.term and self.stored.seated:
            return True
        self._peers.on_hello(sender, messages.Hello())
        return False

    def _learn(self, sender: Header, patch: Patch) -> None:
        old, record = self.stored.committed, self.stored.record
        if patch.rest.ballot <= old.ballot:
            return
        state = patch.onto(old)
        if state is None:
            self._context.send(sender.node, messages.Hello())
            return
        if state.era != old.era and old.version:
            record.salvage.append(Salvage(old.history, old.entries))
        record.salvage = [rest for salvage in record.salvage if (rest := eras.unmerged(salvage, state))]
        self.stored.commit(state)
        if state.term != old.term:
            self._end_term(forced=state.era != old.era)
            if not self.stored.seated:
                self._peers.announce()
        self._proposer.on_commit()

    def _end_term(self, forced: bool) -> None:
        self._grantor.end_term(forced)
        self._acceptor.end_term()
        self._reader.end_term()

    def _header(self) -> Header:
        stored, context = self.stored, self._context
        return Header(
            node=context.node,
            token=stored.record.token,
            boot=context.boot,
            saves_at_boot=stored.saves_at_boot,
            saves=stored.record.saves,
            term=stored.committed.term,
            committed=stored.committed.ballot,
            version=stored.committed.version,
            can_regroup=self._can_regroup,
        )
