"""Forcing a quorum: gathers what the reachable members know, and opens a new era in which only they vote."""

from collections.abc import Collection
from dataclasses import dataclass, field

from volrep.agent.quorum.context import Context
from volrep.agent.quorum.eras import open_era
from volrep.agent.quorum.interface import NoQuorum
from volrep.agent.quorum.messages import Commit, Header, Report, Survey
from volrep.agent.quorum.regroup import Regrouper
from volrep.agent.quorum.state import Patch
from volrep.agent.quorum.voter_store import VoterStore


@dataclass
class _Attempt:
    request: int
    number: int
    without: frozenset[str]
    patient_until: float
    retry_at: float = 0.0
    reports: dict[str, Patch | None] = field(default_factory=dict)


class Forcer:
    def __init__(self, context: Context, stored: VoterStore, regrouper: Regrouper) -> None:
        self._context = context
        self._stored = stored
        self._regrouper = regrouper
        self._attempts: list[_Attempt] = []

    def force(self, request: int, without: Collection[str], deadline: float) -> None:
        context = self._context
        patient_until = min(deadline, context.now + context.timing.answer_seconds)
        self._attempts.append(_Attempt(request, context.unique(), frozenset(without), patient_until))

    def on_survey(self, sender: Header, survey: Survey) -> None:
        self._context.send(sender.node, Report(survey.number, self._stored.accepted_patch()))

    def on_report(self, sender: Header, report: Report) -> None:
        for attempt in self._attempts:
            # A report counts once its sender's commits, which travel separately, have arrived.
            if attempt.number == report.number and sender.committed <= self._stored.committed.ballot:
                attempt.reports[sender.node] = report.accepted

    def advance(self) -> None:
        if not self._attempts:
            return
        context, attempt = self._context, self._attempts[0]
        silent = context.reachable.intersection(self._regrouper.members) - attempt.without - attempt.reports.keys()
        if not silent or context.due(attempt.patient_until):
            self._conclude(self._attempts.pop(0))
        elif context.due(attempt.retry_at):
            for node in sorted(silent):
                context.send(node, Survey(attempt.number))
            attempt.retry_at = context.now + context.timing.retry_seconds
            context.due(attempt.retry_at)

    def _conclude(self, attempt: _Attempt) -> None:
        context, committed = self._context, self._stored.committed
        if not committed.version and not committed.entries:
            detail = "this node has not yet received the cluster's records"
            context.finish(attempt.request, error=NoQuorum(attempt.without, detail))
            return
        # The lost voters may have completed a swap that the survivors have accepted but not seen committed.
        latest = committed
        for patch in (self._stored.accepted_patch(), *attempt.reports.values()):
            if patch and patch.rest.ballot.term == committed.term and patch.rest.ballot > latest.ballot:
                latest = patch.onto(committed) or latest
        values = {key: entry.value for key, entry in latest.entries.items() if entry != committed.entries.get(key)}
        seats = tuple(filter(None, map(self._regrouper.seat_of, [context.node, *sorted(attempt.reports)])))
        state = open_era(committed, f"{context.unique():016x}", seats, values)
        for seat in seats:
            context.send(seat.node, Commit(Patch.of(state, 0)))
        context.finish(attempt.request)
