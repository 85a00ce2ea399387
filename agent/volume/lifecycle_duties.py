"""What a volume owes to the outside: its hooks and its service address. Both run beside its changes of role."""

from typing import Any

from volrep.agent.base.errors import describe
from volrep.agent.base.settings import ServiceAddress
from volrep.agent.volume.lifecycle_terms import Answer, Command, Facts, Finished, HeldAddress, Step, Turn

HOOK_STEPS = {Step.PROMOTE_HOOK: "promote", Step.DEMOTE_HOOK: "demote", Step.MARK: "freeze", Step.THAW_HOOK: "thaw"}

_MARK_STEPS = (Step.MARK, Step.THAW_HOOK)
_LIFETIME_SECONDS, _AUTO_LIFETIME_SECONDS = 10.5, 2.5
_RENEWAL_SECONDS, _AUTO_RENEWAL_SECONDS = 2.0, 0.4
_HEAD_LEASE_SECONDS = 8.0  # from its last answered request; the primary waits `LOST_SECONDS`


class Hooks:
    """Runs `promote` or `demote` as its `step`. A mark may run beside that, since those hooks may ask for one.

    A debt is in the durable record before it arises, and stays there until its hook has ended: `owes_promote` from
    before `demote` and from the commit of a takeover, and `owes_thaw` from before `freeze`.

    `warnings` are failures that no command was told of, by hook. One ends when its hook has run well or been changed,
    or when the role that it was for has ended.
    """

    def __init__(self) -> None:
        self.step: Step | None = None
        self.mark_step: Step | None = None
        self.warnings: dict[str, str] = {}
        self.has_demoted = False
        self._commands: dict[Step, Command[Any] | None] = {}
        self._marked: Answer | None = None

    def can_mark(self, turn: Turn) -> bool:
        return self.mark_step is None and not turn.facts.record.owes_thaw

    def is_idle(self, turn: Turn) -> bool:
        return self.step is None and self.can_mark(turn)

    def start(self, turn: Turn, step: Step, command: Command[Any] | None = None) -> None:
        self._commands[turn.run(step, command)] = command
        if step in _MARK_STEPS:
            self.mark_step = step
        else:
            self.step, self.has_demoted = step, step is Step.DEMOTE_HOOK

    def pay_debts(self, turn: Turn, *, may_promote: bool) -> None:
        facts = turn.facts
        self.forget(*facts.changed_hooks)
        if self.mark_step is None and facts.record.owes_thaw:
            self.start(turn, Step.THAW_HOOK)
        elif self.is_idle(turn) and facts.record.owes_promote and may_promote:
            self.start(turn, Step.PROMOTE_HOOK)

    def forget(self, *hooks: str) -> None:
        self.warnings = {hook: text for hook, text in self.warnings.items() if hook not in hooks}

    def finished(self, turn: Turn, event: Finished) -> None:
        """A mark is answered only after `thaw`, with the first failure of the two."""
        command, hook, is_of_mark = self._commands.pop(event.step), HOOK_STEPS[event.step], event.step in _MARK_STEPS
        self.step, self.mark_step = (self.step, None) if is_of_mark else (None, self.mark_step)
        self.forget(*((hook,) if is_of_mark else ("promote", "demote")))
        if event.step is Step.MARK and command:
            self._marked = Answer(command, event.value, event.error)
        elif event.error and command is None and not (is_of_mark and self._marked):
            self.warnings[hook] = describe(event.error)
        if is_of_mark and self._marked and not turn.facts.record.owes_thaw:
            marked, self._marked = self._marked, None
            turn.effects.append(Answer(marked.command, marked.value, marked.error or event.error))


class Address:
    """The address has a lifetime, so a node that is killed or frozen loses it.

    With `failover=auto` it is held no longer than the lease, so it is gone before a successor claims it. The
    lease of a head that forwards is the time that the primary allows it to be silent.
    """

    def __init__(self) -> None:
        self.is_busy = False
        self.error: str | None = None
        self._held: ServiceAddress | None = None
        self._renew_at, self._was_auto = 0.0, False
        self._keep_until: float | None = None

    def is_released(self, facts: Facts) -> bool:
        return not self.is_busy and self._held is None and facts.record.address is None

    def is_in_place(self, facts: Facts) -> bool:
        """Whether the address has been set or has failed, or there is none. A service may need it to start."""
        return not self.is_busy and self._held == facts.descriptor.settings.address

    def advance(self, turn: Turn, *, is_serving: bool, may_resume: bool) -> None:
        """An agent that `may_resume` serving leaves the address of the agent before it alone, for one lifetime."""
        facts, settings = turn.facts, turn.facts.descriptor.settings
        if self._keep_until is None:
            self._keep_until = facts.now + _LIFETIME_SECONDS
        if self.is_busy:
            return
        is_auto = settings.failover == "auto"
        until = facts.now + (_AUTO_LIFETIME_SECONDS if is_auto else _LIFETIME_SECONDS)
        if facts.head and is_auto:
            until = min(until, facts.head.contact_at + _HEAD_LEASE_SECONDS)
        if facts.lease_ends is not None:
            until = min(until, facts.lease_ends)
        wanted = settings.address if is_serving and not facts.descriptor.contested_in else None
        if wanted and until - facts.now >= 1:
            if wanted != self._held or is_auto != self._was_auto or turn.is_due(self._renew_at):
                self._was_auto = is_auto  # a long lifetime must not last into `failover=auto`
                self._renew_at = facts.now + (_AUTO_RENEWAL_SECONDS if is_auto else _RENEWAL_SECONDS)
                self._set(turn, HeldAddress(wanted, until))
            return
        if wanted:
            turn.is_due(facts.now + _AUTO_RENEWAL_SECONDS)
            if facts.head and self._was_auto and wanted == self._held:
                return  # it lapses in time by itself, and a head that has just become primary soon has its lease
        is_inherited = may_resume and settings.address is not None and not turn.is_due(self._keep_until)
        if self._held or (facts.record.address and not is_inherited):
            self._set(turn, None)

    def finished(self, event: Finished) -> None:
        self.is_busy, self.error = False, None
        if event.error:
            self.error = f"The service address cannot be set: {describe(event.error)}. Change it with `volrep set`."

    def _set(self, turn: Turn, held: HeldAddress | None) -> None:
        self.is_busy, self._held, self._keep_until = True, held.address if held else None, 0.0
        turn.run(Step.SET_ADDRESS, detail=held)
