"""The part of a volume's lifecycle that makes this node a head, or ends that. It does no I/O.

Frontends belong to the node, not to its role. They are *direct* while the primary is its own only head, and otherwise
they *forward*, also on the primary itself. A head that forwards keeps its frontends through every change of role.

the descriptor says        direct frontends       forwarding ones               none
only head, and primary     stay                   BYPASS, once linked here      the primary opens them
a head                     FORWARD                stay                          OPEN_HEAD
no head                    demote, CLOSE_HEAD     fail, demote, CLOSE_HEAD      -
"""

from volrep.agent.base.errors import describe
from volrep.agent.cluster.records import Descriptor
from volrep.agent.volume.lifecycle_duties import Address, Hooks
from volrep.agent.volume.lifecycle_terms import Answer, Facts, Finished, Release, Step, Turn

SIDE_STEPS = (Step.FIT_HEAD, Step.CHECK_UNUSED)
HEAD_STEPS = (
    *SIDE_STEPS, Step.FIND_HEAD, Step.OPEN_HEAD, Step.MOUNT_HEAD, Step.FORWARD, Step.BYPASS, Step.LEAVE,
    Step.CLOSE_HEAD, Step.REPLACE_HEAD, Step.FREE_ADDRESS,
)  # fmt: skip

LOST_SECONDS = 10.0
"""With `failover=auto`, how long a head may be silent before the volume or its address moves away from it."""

_RETRY_SECONDS, _ALIVE_SECONDS = 1.0, 3.0


class HeadDuty:
    """Chooses steps, which the lifecycle runs between those of the role, or as `side_step` beside them.

    `release` is the command that is being carried out.
    """

    def __init__(self, me: str, hooks: Hooks, address: Address) -> None:
        self.error: str | None = None
        self.release: Release | None = None
        self.side_step: Step | None = None
        self._me, self._hooks, self._address = me, hooks, address
        self._applied: Descriptor | None = None
        self._is_unused = self._was_turned_away = False
        self._retry_at = self._contested_until = 0.0
        self._contested_in = 0

    @property
    def is_idle(self) -> bool:
        return self.side_step is None and self.release is None

    def is_open(self, facts: Facts) -> bool:
        """Whether frontends that forward are in service."""
        if (head := facts.head) is None or facts.descriptor.heads.get(self._me) != head.attachment:
            return False
        return head.has_frontends and head.failure is None

    def has_devices(self, facts: Facts) -> bool:
        return self.is_open(facts) and self._applied is not None

    def holds_address(self, facts: Facts) -> bool:
        return facts.descriptor.head_nodes[0] == self._me and not (self.release and self._is_unused)

    def may_promote(self, facts: Facts) -> bool:
        """The node that a volume is moving to runs no hook during the move, as the service is not there yet."""
        descriptor = facts.descriptor
        is_due = self._me in descriptor.head_nodes and descriptor.moving_to != self._me and not self.release
        is_due &= facts.head is None or self.has_devices(facts)  # the hook is told of the devices
        return is_due and (not self.holds_address(facts) or self._address.is_in_place(facts))

    def next_step(self, turn: Turn, *, is_serving: bool) -> Step | None:
        """`is_serving` means as the primary, by the present descriptor."""
        facts, descriptor, head = turn.facts, turn.facts.descriptor, turn.facts.head
        if self.side_step:
            return None
        if self.release and not facts.must_find_head:
            return self._release_step(turn, self.release)
        step = None
        if facts.must_find_head:
            step = Step.FIND_HEAD
        elif facts.is_offered and self._me not in descriptor.head_nodes:
            step = Step.CLOSE_HEAD if self._has_stopped_users(turn) and self._address.is_released(facts) else None
        elif facts.is_offered:
            step = Step.FORWARD if is_serving and not descriptor.is_direct else None
        elif head and head.failure:
            self._was_turned_away = not head.has_frontends and descriptor.heads.get(self._me) == head.attachment
            step = Step.CLOSE_HEAD if not head.has_frontends or self._has_stopped_users(turn) else None
        elif head and not head.has_frontends:
            step = Step.MOUNT_HEAD if head.is_linked else None
        elif head and (self._applied is None or _geometry(descriptor) != _geometry(self._applied)):
            step = Step.FIT_HEAD
        elif head and descriptor.is_direct and head.is_linked and is_serving:
            step = Step.BYPASS
        elif not head and facts.is_listed and self._me in descriptor.heads and not descriptor.is_direct:
            step = Step.OPEN_HEAD
        if step is None and is_serving and self._has_lost_head(turn):
            step = Step.REPLACE_HEAD
        elif step is None and is_serving and self._has_contest_ended(turn):
            step = Step.FREE_ADDRESS
        if step is None:  # whatever failed is no longer wanted
            self.error = None
        return step if step and turn.is_due(self._retry_at) else None

    def finished(self, turn: Turn, event: Finished) -> None:
        step = event.step
        if step in SIDE_STEPS:
            self.side_step = None
        if step is Step.CHECK_UNUSED and not event.error:
            self._is_unused = self.release is not None
        elif step in (Step.CHECK_UNUSED, Step.LEAVE):
            self.answer(turn, event.error)
        elif event.error or event.value is False:
            self.error = describe(event.error) if event.error else None
            self._retry_at = turn.facts.now + _RETRY_SECONDS
        else:
            self.error = None
            if step is Step.FIT_HEAD:
                self._applied = event.value
            elif step is Step.OPEN_HEAD:
                self._applied = None
            elif step is Step.CLOSE_HEAD:
                self._hooks.has_demoted = False
                self._hooks.forget("promote")
                if self._was_turned_away:  # so will the next session be, until this node hears of a newer descriptor
                    self._was_turned_away, self._retry_at = False, turn.facts.now + _RETRY_SECONDS

    def answer(self, turn: Turn, error: Exception | None) -> None:
        if self.release:
            turn.effects.append(Answer(self.release, error=error))
        self.release, self._is_unused = None, False

    def _release_step(self, turn: Turn, release: Release) -> Step | None:
        """The address goes once only the quorum can still refuse the command, and before another node takes it."""
        facts = turn.facts
        has_frontends = facts.is_offered or bool(facts.head and facts.head.has_frontends)
        if has_frontends and not self._has_stopped_users(turn, None if release.force else release):
            return None
        if not self._is_unused:
            return Step.CHECK_UNUSED
        return Step.LEAVE if self._address.is_released(facts) else None

    def _has_stopped_users(self, turn: Turn, command: Release | None = None) -> bool:
        hooks = self._hooks
        if hooks.is_idle(turn) and not hooks.has_demoted and not turn.facts.record.is_incoming:
            hooks.start(turn, Step.DEMOTE_HOOK, command)
        return hooks.is_idle(turn)

    def _has_contest_ended(self, turn: Turn) -> bool:
        """A head that was struck off gets no answer from the moment that this primary serves by that descriptor."""
        if (contested_in := turn.facts.descriptor.contested_in) != self._contested_in:
            self._contested_in, self._contested_until = contested_in, turn.facts.now + LOST_SECONDS
        return bool(contested_in) and turn.is_due(self._contested_until)

    def _has_lost_head(self, turn: Turn) -> bool:
        """The only head, or the one with the address if another is there to take that."""
        facts, (first, *others) = turn.facts, turn.facts.descriptor.head_nodes
        heard_at = facts.heads_heard_at
        if facts.descriptor.settings.failover != "auto" or first == self._me or first not in heard_at:
            return False
        if not turn.is_due(heard_at[first] + LOST_SECONDS):
            return False
        turn.is_due(facts.now + _RETRY_SECONDS)
        return not others or any(facts.now - heard_at.get(node, 0) < _ALIVE_SECONDS for node in others)


def _geometry(descriptor: Descriptor) -> tuple[list[int], int, str | None]:
    return descriptor.sizes, descriptor.settings.sector_size, descriptor.settings.group
