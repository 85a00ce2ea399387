"""The one thread that applies a volume's events in order. It never waits for a disk, a peer or a hook.

Each step runs on a thread of its own and comes back as an event, so the owner can always fence and answer.
"""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from volrep.agent.base.clock import boot_time_seconds
from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.watchdog import Watchdog
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.volume.lifecycle import Lifecycle
from volrep.agent.volume.lifecycle_duties import HOOK_STEPS
from volrep.agent.volume.lifecycle_head import SIDE_STEPS
from volrep.agent.volume.lifecycle_terms import (
    Answer,
    Cancel,
    Command,
    Effect,
    Event,
    Facts,
    Fence,
    Finished,
    Phase,
    Run,
    Signal,
    Step,
)
from volrep.agent.volume.steps import Steps

R = TypeVar("R")

_LONGEST_WAIT_SECONDS = 5.0
# These may rightly take long.
_UNTIMED_STEPS = (*HOOK_STEPS, *SIDE_STEPS, Step.DRAIN, Step.EVACUATE, Step.CLAIM, Step.PREPARE, Step.MOVE_COPY)
_POINT_LOST = (
    "The recovery point was lost, so this node took over with its latest image, and has not run the promote hook. "
    "Check the image before you use it; `volrep reload` then ends this warning."
)
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class State:
    """The lifecycle as its last turn left it, for other threads to read."""

    phase: Phase = Phase.CLOSED
    is_busy: bool = True
    is_head: bool = False
    is_running_hook: bool = False
    has_duties: bool = False
    error: str | None = None
    head_error: str | None = None
    warning: str | None = None
    point_was_lost: bool = False
    address_error: str | None = None
    waiting_for: str | None = None
    unconfirmed: bool = False
    is_gone: bool = False


class Owner:
    def __init__(self, name: str, lifecycle: Lifecycle, watchdog: Watchdog) -> None:
        self.state = State()
        self._name, self._lifecycle, self._watchdog = name, lifecycle, watchdog
        self._lock = threading.Lock()
        self._news, self._turned = threading.Condition(self._lock), threading.Condition(self._lock)
        self._events: list[Event] = []
        self._answers: dict[Command[Any], Answer | None] = {}
        self._posted = self._taken = 0

    def start(self, steps: Steps) -> None:
        threading.Thread(target=self._run, args=(steps,), name="volume", daemon=True).start()

    def post(self, event: Event) -> int:
        """Never blocks. Returns the event's number."""
        with self._lock:
            if self.state.phase is not Phase.STOPPED:
                self._events.append(event)
                self._posted += 1
                self._news.notify()
            return self._posted

    def wait(self, is_reached: Callable[[State], bool], seconds: float | None, after: int = 0) -> bool:
        """Waits for a state that has taken the event number `after` into account, or for the end."""
        with self._lock:
            self._turned.wait_for(
                lambda: self.state.phase is Phase.STOPPED or (self._taken >= after and is_reached(self.state)), seconds
            )
            return self._taken >= after and is_reached(self.state)

    def send(self, command: Command[R]) -> R:
        """Returns the command's result, or raises its error."""

        def cancel() -> None:
            self.post(Cancel(command))

        with self._lock:
            self._answers[command] = None
        self.post(command)
        with command.call.on_cancel(cancel):
            self.wait(lambda _: self._answers[command] is not None, None)
        with self._lock:
            answer = self._answers.pop(command)
        if answer is None:
            raise VolrepError(f"{self._name} has been closed on this node. See `volrep status`.")
        if answer.error:
            raise answer.error
        result: R = answer.value
        return result

    def stop(self) -> None:
        self.post(Signal.STOP)
        with self._lock:
            commands = list(self._answers)
        for command in commands:
            command.call.cancel()
        self.wait(lambda _: False, None)

    def _run(self, steps: Steps) -> None:
        wake_at, turning = 0.0, self._watchdog.watch("deciding what to do next")
        while self.state.phase is not Phase.STOPPED:
            with self._lock:
                if not self._events:
                    self._news.wait(min(max(0.0, wake_at - boot_time_seconds()), _LONGEST_WAIT_SECONDS))
                events, self._events, taken = self._events, [], self._posted
            with turning:
                turn = self._lifecycle.turn(steps.facts(), events)
                for effect in turn.effects:
                    self._perform(steps, effect)
                self._publish(turn.facts, turn.effects, taken)
            wake_at = turn.wake_at

    def _perform(self, steps: Steps, effect: Effect) -> None:
        if isinstance(effect, Fence):
            steps.fence(effect)
        elif isinstance(effect, Run):
            threading.Thread(target=self._run_step, args=(steps, effect), name="step", daemon=True).start()

    def _run_step(self, steps: Steps, run: Run) -> None:
        """Any other exception is a bug, and ends the agent."""
        try:
            if run.step in _UNTIMED_STEPS:
                finished = Finished(run.step, steps.run(run))
            else:
                with self._watchdog.watch(run.step.value):
                    finished = Finished(run.step, steps.run(run))
        except (VolrepError, OSError) as error:
            finished = Finished(run.step, error=error.with_traceback(None))
        except Damaged as error:
            finished = Finished(run.step, error=VolrepError(describe(error)))
        self.post(finished)

    def _publish(self, facts: Facts, effects: list[Effect], taken: int) -> None:
        lifecycle, before = self._lifecycle, self.state
        is_head = lifecycle.head.has_devices(facts) or facts.is_offered
        is_incoming = facts.record.is_incoming and facts.descriptor.moving_to is not None
        state = State(
            lifecycle.phase,
            is_busy=lifecycle.step is not None or lifecycle.address.is_busy,
            is_head=is_head,
            is_running_hook=lifecycle.hooks.step is not None,
            has_duties=lifecycle.address.is_busy or (is_head and facts.record.owes_promote and not is_incoming),
            error=lifecycle.error,
            head_error=lifecycle.head.error,
            warning=_POINT_LOST if lifecycle.point_was_lost else " ".join(lifecycle.hooks.warnings.values()) or None,
            address_error=lifecycle.address.error,
            point_was_lost=lifecycle.point_was_lost,
            waiting_for=lifecycle.waiting_for,
            unconfirmed=lifecycle.unconfirmed,
            is_gone=lifecycle.is_gone,
        )
        with self._lock:
            self.state, self._taken = state, taken
            self._answers |= {effect.command: effect for effect in effects if isinstance(effect, Answer)}
            self._turned.notify_all()
        self._log_changes(before, state)

    def _log_changes(self, before: State, state: State) -> None:
        if state.phase is not before.phase:
            _log.debug("%s: %s", self._name, state.phase.value)
        for was, now in (
            (before.error, state.error),
            (before.head_error, state.head_error),
            (before.warning, state.warning),
        ):
            if now and now != was:
                _log.error("%s: %s", self._name, now)
        if state.unconfirmed and not before.unconfirmed:
            _log.warning("%s: serving, although no peer has confirmed that this node is still primary", self._name)
        if state.phase is Phase.GIVING_WAY and before.phase is not Phase.GIVING_WAY:
            _log.error("%s: taking no more writes, so that a backup can take over from the failed disk", self._name)
