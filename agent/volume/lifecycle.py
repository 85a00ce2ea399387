"""A volume's life on one node, as a state machine that does no I/O: facts and events go in, and effects come out.

The descriptor says what this node should be, and the durable record what it is. In each phase the machine compares
the two and starts the next step, one at a time. Nothing that it keeps in memory is needed after a crash: it starts
again from CLOSED, and the same comparison leads to the same end.
"""

from collections.abc import Callable, Iterable
from typing import Any

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.cluster.records import Descriptor
from volrep.agent.rpc.call import Cancelled
from volrep.agent.volume.lifecycle_disk import DiskWatch
from volrep.agent.volume.lifecycle_duties import HOOK_STEPS, Address, Hooks
from volrep.agent.volume.lifecycle_head import HEAD_STEPS, SIDE_STEPS, HeadDuty
from volrep.agent.volume.lifecycle_tables import (
    ADDRESS_PHASES,
    COMMAND_PHASES,
    RESUMING_PHASES,
    TRANSITIONS,
    WAITING_FOR,
)
from volrep.agent.volume.lifecycle_terms import (
    Answer,
    Cancel,
    Command,
    Event,
    Facts,
    Fence,
    Finished,
    Grow,
    HandOver,
    Mark,
    MoveCopy,
    Phase,
    Prepare,
    Release,
    Signal,
    Step,
    TakeOver,
    Turn,
)

_UPKEEP_SECONDS, _RETRY_SECONDS, _SOON_SECONDS = 5.0, 1.0, 0.1
_ASKING_SECONDS = 10.0
_TAKE_BACK_SECONDS = 2.0
_START_GRACE_SECONDS = 15.0  # after a power cut of the whole site, the primary gets time to come back too
_STAGGER_SECONDS = 0.3


class Lifecycle:
    """`error` is why the last step failed. A primary is `unconfirmed` if it serves though no peer has answered."""

    _turn: Turn

    def __init__(self, me: str, *, is_new: bool = False) -> None:
        self.phase, self.hooks, self.address = Phase.CLOSED, Hooks(), Address()
        self.head, self._disk = HeadDuty(me, self.hooks, self.address), DiskWatch()
        self.step: Step | None = None
        self.error: str | None = None
        self.waiting_for: str | None = None
        self.point_was_lost = self.unconfirmed = self.is_gone = False
        self._me = me
        self._queue: list[Command[Any]] = []
        self._command: Command[Any] | None = None  # the one that the step or the switchover is for
        self._applied: Descriptor | None = None
        self._failed_step: Step | None = None
        self._handover: object = None
        self._must_ask, self._has_stepped_down, self._must_stop = not is_new, False, False
        self._entered_at = self._retry_at = self._upkeep_at = 0.0
        self._claim_at = self._ask_at = self._check_listing_at = 0.0

    def turn(self, facts: Facts, events: Iterable[Event]) -> Turn:
        turn = self._turn = Turn(facts)
        for event in events:
            self._take(event)
        if facts.open_role == "primary" and self._is_superseded and not facts.is_fenced:
            turn.effects.append(Fence(True))
        self._pay_debts()
        while self.step is None:
            phase = self.phase
            self._enter(Phase.STOPPING) if self._must_stop and not self._is_stopping else _DECISIONS[phase](self)
            if self.phase is phase:
                break
        self._pay_debts()
        self._refuse_misplaced_commands()
        return turn

    # What to do in each phase, when no step is running.

    def _when_closed(self) -> None:
        """The role is tried first, so that a head's files can lie over its images."""
        facts = self._facts
        if facts.must_find_head:
            self._tends_head()
        elif facts.record.role == "head":
            self._enter(Phase.WITHOUT_COPY)
        elif self._run_command(MoveCopy, Step.MOVE_COPY) or self._settles() or self._checks_listing():
            return
        elif self.head.release or not (self._drops_copy() or self._try(Step.OPEN)):
            self._tends_head()

    def _when_without_copy(self) -> None:
        if self._checks_listing() or self._tends_head():
            return
        if self._me in self._facts.descriptor.holders:
            self._try(Step.TAKE_COPY)
        elif self._turn.is_due(self._upkeep_at):
            self._start(Step.UPKEEP)
        self._start_mark()

    def _when_confirming(self) -> None:
        facts = self._facts
        if self._settles() or self._checks_listing():
            return
        if self._is_superseded:
            self._enter(Phase.STEPPING_DOWN)
        elif facts.is_clone and not facts.is_offered:
            self.waiting_for = "the operator, as this node is a clone"
        elif self._must_ask and (facts.is_fenced or not facts.is_offered):
            self.waiting_for = WAITING_FOR[Step.ASK_PEERS]
            self._try(Step.ASK_PEERS)
        elif facts.descriptor.handed_over_by:
            self._try(Step.ACCEPT)
        elif self._turn.is_due(self._retry_at):
            self._turn.effects.append(Fence(False))
            self._enter(Phase.SUSPENDED) if facts.has_suspension else self._start(Step.SERVE)

    def _when_serving(self) -> None:
        facts, turn = self._facts, self._turn
        if self._checks_listing() or self._leaves_service():
            return
        if facts.is_fenced:  # its direct frontends have been closed for another head
            self._enter(Phase.CONFIRMING)
            return
        lacks_frontends = facts.descriptor.is_direct and not facts.is_offered and not facts.head
        if (facts.descriptor != self._applied or lacks_frontends) and self._try(Step.SERVE):
            return
        if self._run_command(Grow, Step.GROW) or self._tends_head():
            return
        self._start_mark()
        if self.hooks.is_idle(turn) and self.head.is_idle and (command := self._next(HandOver)):
            self._command = command
            self._enter(Phase.QUIESCING)
            if not self._is_live:
                self.hooks.start(turn, Step.DEMOTE_HOOK, command)
        elif self.unconfirmed and turn.is_due(self._ask_at):
            self._start(Step.ASK_PEERS)
        else:
            self._look_after_disk()

    def _when_giving_way(self) -> None:
        if self._is_superseded:
            self._enter(Phase.STEPPING_DOWN)
        elif self._disk.may_serve_again(self._turn, self._entered_at):
            self._enter(Phase.CONFIRMING)
        elif not self._checks_listing() and self._disk.is_probe_due(self._turn):
            self._start(Step.PROBE)

    def _when_quiescing(self) -> None:
        if self._leaves_service():
            return
        if self.hooks.step:
            self._start_mark()
        if self._command is None:
            self._enter(Phase.SERVING)
        elif self.hooks.is_idle(self._turn):
            self._start(Step.WITHDRAW, self._command)
        elif self._facts.descriptor == self._applied or not self._try(Step.SERVE):
            self._look_after_disk()

    def _when_draining(self) -> None:
        if self._command is None or self._is_superseded:
            self._enter(Phase.CONFIRMING)
        elif self._handover is None:
            self._start(Step.DRAIN, self._command)
        elif self._is_live or self.address.is_released(self._facts):
            self._enter(Phase.SWAPPING)
            self.step = self._turn.run(Step.SWAP, self._command, self._handover)

    def _when_swapped(self) -> None:
        """Whatever became of the swap, the record is `unsettled` until a quorum has said who is primary."""
        self._enter(Phase.CONFIRMING)

    def _when_stepping_down(self) -> None:
        if not self._is_superseded:  # the merge of a forced split has given the volume back
            self._enter(Phase.CONFIRMING)
        elif self._facts.is_suspended:
            self._start(Step.DIVERT)
        elif self._has_stopped_users() and not self.address.is_busy:
            self._try(Step.STEP_DOWN)

    def _when_following(self) -> None:
        facts = self._facts
        if self._checks_listing() or (facts.descriptor != self._applied and self._try(Step.FOLLOW)):
            return
        self._start_mark()
        if facts.descriptor == self._applied and not self._is_superseded:
            self._enter(Phase.PROMOTING)
        elif (command := self._next(TakeOver)) or self._should_claim():
            self._enter(Phase.CLAIMING)
            self._start(Step.CLAIM, command)
        elif self._runs_backup_command() or self._drops_copy() or self._tends_head():
            return
        elif self._turn.is_due(self._upkeep_at):
            self._start(Step.UPKEEP)
        elif facts.record.unsettled and self._is_superseded:
            self._try(Step.SETTLE)

    def _when_claimed(self) -> None:
        self._enter(Phase.FOLLOWING)

    def _when_promoting(self) -> None:
        """FOLLOW has applied the new term, so this node gives no more leases, and the last one must run out."""
        facts, descriptor = self._facts, self._facts.descriptor
        is_leased = descriptor.settings.failover == "auto" or facts.has_given_lease
        if self._checks_listing():
            return
        if descriptor != self._applied:
            self._enter(Phase.FOLLOWING)
        elif (
            not is_leased or (descriptor.fork and descriptor.fork.planned) or self._turn.is_due(facts.given_lease_ends)
        ):
            self._try(Step.PROMOTE)

    def _when_removed(self) -> None:
        if self._facts.head:  # its session fails by itself
            self._tends_head()
            return
        is_ready = self._has_stopped_users() if self._is_superseded else self.hooks.is_idle(self._turn)
        if is_ready and not self.address.is_busy:
            self._try(Step.RETIRE)

    def _when_stopping(self) -> None:
        if self.hooks.is_idle(self._turn) and self.address.is_released(self._facts):
            self._start(Step.CLOSE)

    # Decisions that several phases share.

    def _settles(self) -> bool:
        record = self._facts.record
        must_settle = record.unsettled and record.role == "primary" and not self._is_superseded
        if must_settle:
            self._try(Step.SETTLE)
        return must_settle

    def _checks_listing(self) -> bool:
        """Absence from a cache proves nothing, so a quorum must confirm it. Until one does, all goes on as before."""
        if self._facts.is_listed:
            self._check_listing_at = 0.0
        elif self._turn.is_due(self._check_listing_at):
            self._start(Step.CONFIRM_REMOVAL)
        return self.step is not None

    def _tends_head(self) -> bool:
        head, facts = self.head, self._facts
        if head.is_idle and self.hooks.is_idle(self._turn) and isinstance(command := self._next(Release), Release):
            head.release = command
        is_serving = self.phase is Phase.SERVING and facts.descriptor == self._applied
        if step := None if facts.is_clone else head.next_step(self._turn, is_serving=is_serving):
            self._turn.run(step, head.release)
            head.side_step, self.step = (step, None) if step in SIDE_STEPS else (None, step)
        return self.step is not None

    def _runs_backup_command(self) -> bool:
        return self._run_command(Prepare, Step.PREPARE) or self._run_command(MoveCopy, Step.MOVE_COPY)

    def _drops_copy(self) -> bool:
        facts = self._facts
        is_only_a_head = facts.is_listed and self._me not in facts.descriptor.holders
        return is_only_a_head and facts.record.role == "backup" and self._try(Step.DROP_COPY)

    def _leaves_service(self) -> bool:
        if self._is_superseded:
            self._enter(Phase.STEPPING_DOWN)
        elif self._disk.must_evacuate(self._facts):
            self._enter(Phase.SUSPENDED)
        return self.phase in (Phase.STEPPING_DOWN, Phase.SUSPENDED)

    def _start_mark(self) -> None:
        if self.hooks.can_mark(self._turn) and (command := self._next(Mark)):
            self.hooks.start(self._turn, Step.MARK, command)

    def _look_after_disk(self) -> None:
        if self._facts.disk_is_suspect and self._disk.is_probe_due(self._turn):
            self._start(Step.PROBE)
        elif self._turn.is_due(self._upkeep_at):
            self._start(Step.UPKEEP)

    def _has_stopped_users(self) -> bool:
        """The frontends stay until `demote` has ended, so an agent that dies in it runs it again."""
        if self.hooks.is_idle(self._turn) and self._facts.is_offered and not self.hooks.has_demoted:
            self.hooks.start(self._turn, Step.DEMOTE_HOOK)
        return self.hooks.is_idle(self._turn)

    def _should_claim(self) -> bool:
        facts, descriptor = self._facts, self._facts.descriptor
        if descriptor != self._applied or facts.is_clone:
            return False
        if descriptor.handed_over_by == self._me:
            due = self._entered_at + _TAKE_BACK_SECONDS
        elif descriptor.settings.failover == "auto" and self._me in descriptor.current:
            due = facts.given_lease_ends + descriptor.current.index(self._me) * _STAGGER_SECONDS
            if not facts.has_given_lease and not self._has_stepped_down:
                due += _START_GRACE_SECONDS
                self._turn.is_due(facts.now + _RETRY_SECONDS)  # the first lease brings that time forward
            elif facts.restart_grace_seconds:
                due += facts.restart_grace_seconds
                self._turn.is_due(facts.now + _RETRY_SECONDS)  # and so does the first of the restarted agent
        else:
            return False
        if not self._turn.is_due(max(due, self._claim_at)):
            return False
        return (facts.is_whole and facts.has_quorum) or self._turn.is_due(facts.now + 2 * _SOON_SECONDS)

    def _pay_debts(self) -> None:
        if self.phase is Phase.STOPPED or self.step in (Step.RETIRE, Step.CLOSE):
            return
        facts, is_primary = self._facts, not self._is_superseded and not self._facts.is_clone
        forwards = self.head.is_open(facts) and not facts.is_clone and not self._is_stopping
        is_in_service = forwards or (is_primary and facts.is_offered and self.phase in ADDRESS_PHASES)
        self.address.advance(
            self._turn,
            is_serving=is_in_service and self.head.holds_address(facts),
            may_resume=facts.must_find_head or (is_primary and self.phase in RESUMING_PHASES),
        )
        if self.phase is not Phase.CLOSED or self.error:  # a hook is told of the frontends, if they can be found
            is_serving = (forwards or (is_in_service and self.phase is Phase.SERVING)) and not self._must_stop
            self.hooks.pay_debts(self._turn, may_promote=is_serving and self.head.may_promote(facts))

    # Events.

    def _take(self, event: Event) -> None:
        if isinstance(event, Command):
            self._queue.append(event)
        elif isinstance(event, Cancel):
            self._cancel(event.command)
        elif event is Signal.STOP:
            self._must_stop = True
        elif event is Signal.RETRY:
            self._retry_at = self._ask_at = self._check_listing_at = 0.0
        elif isinstance(event, Finished) and event.step is Step.SET_ADDRESS:
            self.address.finished(event)
        elif isinstance(event, Finished) and event.step in HOOK_STEPS:
            self.hooks.finished(self._turn, event)
            if event.error and event.step is Step.DEMOTE_HOOK and self.phase is Phase.QUIESCING:
                self._answer(error=event.error)
            elif event.error and event.step is Step.DEMOTE_HOOK and self.head.release and not self.head.release.force:
                self.head.answer(self._turn, event.error)
        elif isinstance(event, Finished) and event.step in HEAD_STEPS:
            self.head.finished(self._turn, event)
            if event.step not in SIDE_STEPS:
                self.step = None
            if event.step in (Step.FORWARD, Step.CLOSE_HEAD) and self.phase is Phase.SERVING:
                self._applied = None  # other heads may be admitted now
        elif isinstance(event, Finished):
            self.step = None
            self._finished(event)

    def _cancel(self, command: Command[Any]) -> None:
        """A step that is running for the command notices by itself, and only it knows whether that is in time."""
        if command in self._queue:
            self._queue.remove(command)
            self._turn.effects.append(Answer(command, error=Cancelled()))
        elif command is self._command and self.step not in (*_SWITCHOVER_STEPS, *_COMMAND_STEPS):
            self._answer(error=Cancelled())

    def _finished(self, event: Finished) -> None:
        step, now = event.step, self._facts.now
        if step in _COMMAND_STEPS or step is Step.SWAP or (step in _SWITCHOVER_STEPS and event.error):
            self._answer(event.value, event.error)
        elif event.error and step is not Step.CLOSE:
            self.error, self._failed_step, self.waiting_for = describe(event.error), step, None
            self._retry_at = now + _RETRY_SECONDS
        elif step in (self._failed_step, Step.SERVE, Step.FOLLOW):
            self.error = self._failed_step = None
        if step is Step.UPKEEP:
            self._upkeep_at = now + _UPKEEP_SECONDS
        elif step is Step.PROBE:
            self._disk.probed(self._facts)
        elif step is Step.EVACUATE and (event.value or event.error):
            self._enter(Phase.GIVING_WAY)
            self._turn.effects.append(Fence(True, gives_way=True))
        elif step is Step.EVACUATE:
            self._applied = None
            self._enter(Phase.SERVING)
        elif step is Step.CLAIM:
            self._claim_at = now + (_RETRY_SECONDS if event.error else 2 * _SOON_SECONDS)
        elif step is Step.CONFIRM_REMOVAL:
            self._check_listing_at = now + _UPKEEP_SECONDS
        elif step is Step.WITHDRAW and event.error and not self._facts.is_fenced:
            self._enter(Phase.SERVING)  # it was refused, and nothing has been closed
        elif step is Step.WITHDRAW:
            self._enter(Phase.DRAINING)
        elif step is Step.CLOSE:
            self._enter(Phase.STOPPED)
        if not event.error:
            self._succeeded(step, event.value)
        needs_no_role = self.phase is Phase.WITHOUT_COPY and self._facts.record.role == "head"
        if not (self._facts.open_role or needs_no_role or self.phase in (Phase.CLOSED, Phase.REMOVED, Phase.STOPPED)):
            self._enter(Phase.CLOSED)

    def _succeeded(self, step: Step, value: Any) -> None:
        now = self._facts.now
        if step is Step.OPEN:
            self._applied, self._upkeep_at = None, now + _UPKEEP_SECONDS
            self._enter(Phase.CONFIRMING if self._facts.open_role == "primary" else Phase.FOLLOWING)
        elif step in (Step.SERVE, Step.FOLLOW):
            self._applied = value
            if self.phase is Phase.CONFIRMING:
                self._must_ask = False
                self._enter(Phase.SERVING)
        elif step in WAITING_FOR:
            self._heard(step, has_answer=value)
        elif step is Step.DRAIN:
            self._handover = value
        elif step is Step.PROMOTE:
            self.point_was_lost, self.hooks.has_demoted = value, False
            self.hooks.forget("demote")
            self._must_ask = self._has_stepped_down = False
        elif step is Step.STEP_DOWN:
            self.point_was_lost, self.unconfirmed, self._has_stepped_down = False, False, True
            self.hooks.forget("promote")
        elif step is Step.CONFIRM_REMOVAL and value:
            self._retry_at = 0.0
            self._enter(Phase.REMOVED)
        elif step is Step.RETIRE:
            self.is_gone, self._retry_at = value, now + _RETRY_SECONDS
            if value:
                self._enter(Phase.STOPPED)

    def _heard(self, step: Step, *, has_answer: bool) -> None:
        """The outcome of asking peers or a quorum whether this node is primary."""
        now, self.waiting_for = self._facts.now, None
        if has_answer:
            self._must_ask = self.unconfirmed = False
        elif step is Step.ASK_PEERS and (self.unconfirmed or now - self._entered_at >= _ASKING_SECONDS):
            self._must_ask, self.unconfirmed, self._ask_at = False, True, now + _RETRY_SECONDS
        else:
            self.waiting_for, self._retry_at = WAITING_FOR[step], now + _SOON_SECONDS

    # The machinery.

    @property
    def _facts(self) -> Facts:
        return self._turn.facts

    @property
    def _is_superseded(self) -> bool:
        return self._facts.descriptor.primary != self._me

    @property
    def _is_live(self) -> bool:
        return isinstance(self._command, HandOver) and self._command.live

    @property
    def _is_stopping(self) -> bool:
        return self.phase in (Phase.STOPPING, Phase.STOPPED)

    def _enter(self, phase: Phase) -> None:
        if phase not in TRANSITIONS[self.phase]:
            raise RuntimeError(f"a volume cannot go from {self.phase.value} to {phase.value}")
        if phase not in (Phase.QUIESCING, Phase.DRAINING, Phase.SWAPPING):
            self._answer(error=self._refusal(phase))
            self._handover = None
        if phase not in COMMAND_PHASES[Release]:
            self.head.answer(self._turn, self._refusal(phase))
        if Phase.CLAIMING not in (phase, self.phase):
            self._entered_at = self._facts.now
        self.phase, self.waiting_for = phase, None

    def _start(self, step: Step, command: Command[Any] | None = None) -> None:
        self.step, self._command = self._turn.run(step, command), command or self._command

    def _try(self, step: Step) -> bool:
        """Starts the step, unless a failure is too recent."""
        if self._turn.is_due(self._retry_at):
            self._start(step)
        return self.step is not None

    def _next(self, kind: type[Command[Any]]) -> Command[Any] | None:
        command = next((command for command in self._queue if isinstance(command, kind)), None)
        if command:
            self._queue.remove(command)
        return command

    def _run_command(self, kind: type[Command[Any]], step: Step) -> bool:
        if command := self._next(kind):
            self._start(step, command)
        return command is not None

    def _answer(self, value: Any = None, error: Exception | None = None) -> None:
        if self._command:
            self._turn.effects.append(Answer(self._command, value, error))
        self._command = None

    def _refuse_misplaced_commands(self) -> None:
        for command in [command for command in self._queue if self.phase not in COMMAND_PHASES[type(command)]]:
            self._queue.remove(command)
            self._turn.effects.append(Answer(command, error=self._refusal(self.phase)))

    def _refusal(self, phase: Phase) -> VolrepError:
        name = self._facts.descriptor.name
        return VolrepError(self.error or f"{name} is {phase.value} on this node. See `volrep status`, then try again.")


_SWITCHOVER_STEPS = (Step.WITHDRAW, Step.DRAIN, Step.SWAP)
_COMMAND_STEPS = (Step.GROW, Step.PREPARE, Step.CLAIM, Step.MOVE_COPY)

_DECISIONS: dict[Phase, Callable[[Lifecycle], None]] = {
    Phase.CLOSED: Lifecycle._when_closed,
    Phase.CONFIRMING: Lifecycle._when_confirming,
    Phase.SERVING: Lifecycle._when_serving,
    Phase.SUSPENDED: lambda lifecycle: lifecycle._start(Step.EVACUATE),
    Phase.GIVING_WAY: Lifecycle._when_giving_way,
    Phase.QUIESCING: Lifecycle._when_quiescing,
    Phase.DRAINING: Lifecycle._when_draining,
    Phase.SWAPPING: Lifecycle._when_swapped,
    Phase.STEPPING_DOWN: Lifecycle._when_stepping_down,
    Phase.FOLLOWING: Lifecycle._when_following,
    Phase.CLAIMING: Lifecycle._when_claimed,
    Phase.PROMOTING: Lifecycle._when_promoting,
    Phase.WITHOUT_COPY: Lifecycle._when_without_copy,
    Phase.REMOVED: Lifecycle._when_removed,
    Phase.STOPPING: Lifecycle._when_stopping,
    Phase.STOPPED: lambda _: None,
}
