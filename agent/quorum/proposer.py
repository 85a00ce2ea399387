"""The writing side: runs one job at a time as a CASPaxos round over the whole state.

A state that regroups is the last of its term. It is chosen by the old arrangement like any other, and
whoever finds it accepted must propose it again unchanged, so a coordinator may die at any point.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec.structs import replace

from volrep.agent.quorum.context import Context
from volrep.agent.quorum.interface import NoQuorum
from volrep.agent.quorum.messages import Accept, Accepted, Commit, Header, Prepare, Promise, Reject
from volrep.agent.quorum.state import Ballot, Era, Patch, State
from volrep.agent.quorum.voter_store import VoterStore

Edit = Callable[[State], tuple[State, object]]
"""Gives the next state, which is the same object if nothing changes, and the job's result."""

_MAX_BACKOFF_SECONDS = 0.4


@dataclass(eq=False)
class Job:
    request: int | None
    edit: Edit
    deadline: float
    results: dict[int, object] = field(default_factory=dict)
    """The result of each attempt that proposed a change, under the id that it left in `State.applied`."""
    era: Era | None = None
    conflicts: int = 0


@dataclass
class _Round:
    job: Job
    ballot: Ballot
    best: State
    base: int
    started_at: float
    asked: set[str]
    answered: set[str] = field(default_factory=set)
    retry_at: float = 0.0
    tries: int = 0
    proposal: State | None = None
    outcome: tuple[object, Exception | None] | None = None
    """None while the round only completes a regrouping that another proposer began."""


class Proposer:
    def __init__(self, context: Context, stored: VoterStore) -> None:
        self._context = context
        self._stored = stored
        self._jobs: list[Job] = []
        self._round: _Round | None = None
        self._highest = Ballot()
        self._resume_at = 0.0

    @property
    def idle(self) -> bool:
        return not self._jobs

    def submit(self, job: Job) -> None:
        self._jobs.append(job)

    def has(self, job: Job | None) -> bool:
        return job in self._jobs

    def on_promise(self, sender: Header, promise: Promise) -> None:
        current = self._round
        if current is None or current.ballot != promise.ballot or current.proposal is not None:
            return
        committed = self._stored.committed
        if committed.ballot > current.best.ballot:
            current.best = committed
        if promise.latest is not None and promise.latest.rest.ballot > current.best.ballot:
            latest = promise.latest.onto(committed)
            if latest is None:
                return
            current.best = latest
        current.base = min(current.base, sender.version)
        current.answered.add(sender.node)
        if committed.arrangement.system.can_write(current.answered):
            current.proposal = self._propose(current)
            current.asked, current.answered = current.answered, set()
            current.retry_at, current.tries = 0.0, 0

    def on_accepted(self, node: str, accepted: Accepted) -> None:
        current, context, committed = self._round, self._context, self._stored.committed
        if current is None or current.ballot != accepted.ballot or current.proposal is None:
            return
        current.answered.add(node)
        if not committed.arrangement.system.can_write(current.answered):
            return
        commit = Commit(Patch.of(current.proposal, min(current.base, committed.version)))
        for member in sorted(context.live):
            context.send(member, commit)
        self._round = None
        if current.outcome is not None:
            self._finish(current.job, *current.outcome)

    def on_reject(self, reject: Reject) -> None:
        self._highest = max(self._highest, reject.higher)
        if self._round is not None and self._round.ballot == reject.ballot:
            self._back_off(self._round)

    def on_commit(self) -> None:
        committed, current = self._stored.committed, self._round
        if current is not None and current.ballot.term != committed.term:
            self._round = None
        elif current is not None and current.ballot < committed.ballot:
            self._back_off(current)
        if not self._jobs:
            return
        job = self._jobs[0]
        if (attempt_id := committed.applied.get(self._context.node)) in job.results:
            self._finish(job, job.results[attempt_id])
        elif job.results and job.era != committed.era:
            # The attempt may have been committed in the old era and be merged in, so it must not be made again.
            self._finish(job, error=NoQuorum((), "the quorum was rebuilt by force during the change"))

    def advance(self, held_back: bool) -> None:
        context = self._context
        for job in [job for job in self._jobs if context.due(job.deadline)]:
            self._finish(job, error=NoQuorum(self._missing()))
        if self._round is None and self._jobs and not held_back and context.due(self._resume_at):
            self._round = self._begin(self._jobs[0])
        if self._round is not None and context.due(self._round.retry_at):
            self._ask(self._round)

    def _begin(self, job: Job) -> _Round:
        context, committed = self._context, self._stored.committed
        seen = (self._highest, self._stored.record.promised, committed.ballot)
        last = max((ballot.round for ballot in seen if ballot.term == committed.term), default=0)
        # A job that has lost before skips ahead, so that newer jobs do not starve it.
        self._highest = Ballot(committed.term, last + 1 + job.conflicts, context.node, context.boot)
        asked = committed.arrangement.system.pick_writers(context.live, context.node, context.random)
        return _Round(job, self._highest, committed, committed.version, context.now, asked)

    def _ask(self, current: _Round) -> None:
        context = self._context
        if current.tries:
            current.asked = self._stored.committed.arrangement.voters & context.live
        message = Accept(Patch.of(current.proposal, current.base)) if current.proposal else Prepare(current.ballot)
        for voter in sorted(current.asked - current.answered):
            context.send(voter, message)
        current.tries += 1
        current.retry_at = context.now + context.timing.retry_seconds
        context.due(current.retry_at)

    def _propose(self, current: _Round) -> State:
        job, node = current.job, self._context.node
        state = replace(current.best, ballot=current.ballot)
        if state.term != current.ballot.term:
            return state
        if (attempt_id := state.applied.get(node)) in job.results:
            current.outcome = job.results[attempt_id], None
            return state
        try:
            edited, result = job.edit(state)
        except Exception as error:
            # The error depends on `state`, so it is reported only once that state is chosen.
            current.outcome = None, error
            return state
        current.outcome = result, None
        if edited is state:
            return state
        attempt_id = self._context.unique()
        job.results[attempt_id], job.era = result, state.era
        return replace(edited, applied=edited.applied | {node: attempt_id})

    def _back_off(self, current: _Round) -> None:
        context = self._context
        current.job.conflicts += 1
        spread = max(context.now - current.started_at, 0.005) * 2 ** min(current.job.conflicts, 6)
        self._resume_at = context.now + context.random.uniform(0, min(spread, _MAX_BACKOFF_SECONDS))
        self._round = None

    def _finish(self, job: Job, value: object = None, error: Exception | None = None) -> None:
        self._jobs.remove(job)
        if self._round is not None and self._round.job is job:
            self._round = None
        self._context.finish(job.request, value, error)

    def _missing(self) -> set[str]:
        current = self._round
        silent = current.asked - current.answered if current and current.tries > 1 else set()
        return (self._stored.committed.arrangement.voters - self._context.live) | (silent - {self._context.node})
