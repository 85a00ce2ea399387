"""One volume on this node, as operations and peers see it."""

import functools
import operator
import time
from typing import TypeVar

from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.base.watchdog import Watchdog
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.records import Descriptor
from volrep.agent.rpc.call import Call
from volrep.agent.store.copy_on_write import HISTORY
from volrep.agent.volume.backup.handle import BackupHandle
from volrep.agent.volume.context import Context
from volrep.agent.volume.host import Host
from volrep.agent.volume.lifecycle import Lifecycle
from volrep.agent.volume.lifecycle_terms import Command, Phase, Signal
from volrep.agent.volume.local import Home
from volrep.agent.volume.owner import Owner, State
from volrep.agent.volume.primary.handle import PrimaryHandle
from volrep.agent.volume.reports import Check, LocalReport
from volrep.agent.volume.steps import Steps

R = TypeVar("R")

_OPENING_SECONDS, _LEASE_SECONDS = 15.0, 5.0
_POLL_SECONDS = 0.1
_SERVING_PHASES = (Phase.SERVING, Phase.QUIESCING, Phase.SUSPENDED, Phase.GIVING_WAY, Phase.REMOVED)


class Volume:
    """Whatever changes the volume's role is a command to its owner. Reading its state never waits."""

    def __init__(self, cluster: Cluster, host: Host, home: Home, *, is_new: bool = False) -> None:
        self.id, self.name = home.local.descriptor.id, home.local.descriptor.name
        self._cluster, self._home, self._watchdog = cluster, home, Watchdog(lambda: host.stalled_on(home))
        self._owner = Owner(self.name, Lifecycle(cluster.me, is_new=is_new), self._watchdog)
        self._context = Context(cluster, host, home, self._watchdog, self.wake)
        self._steps = Steps(self._context, is_new=is_new)
        self.archiving, self._is_started = self._context.archiving, False

    def start(self) -> None:
        self._is_started = True
        self._owner.start(self._steps)

    def stop(self) -> None:
        if self._is_started:
            self._owner.stop()

    @property
    def descriptor(self) -> Descriptor:
        return self._context.descriptor

    @property
    def images(self) -> list[str]:
        return self._home.images

    @property
    def state(self) -> State:
        return self._owner.state

    @property
    def is_removed(self) -> bool:
        return self.state.phase is Phase.REMOVED or self.state.is_gone

    @property
    def is_stopped(self) -> bool:
        return self.state.phase is Phase.STOPPED

    @property
    def primary(self) -> PrimaryHandle | None:
        """While it is open as primary, whether or not it serves."""
        return PrimaryHandle(primary) if (primary := self._steps.primary) else None

    @property
    def serving(self) -> PrimaryHandle | None:
        primary = self.primary
        is_serving = self.state.phase in _SERVING_PHASES and self.descriptor.primary == self._cluster.me
        return primary if primary and is_serving and primary.is_serving else None

    @property
    def backup(self) -> BackupHandle | None:
        return BackupHandle(self._context, backup) if (backup := self._steps.backup) else None

    @property
    def means_to_serve(self) -> bool:
        """Whether a backup should leave the volume to this node. One that cannot serve is as good as lost."""
        primary, state = self._steps.primary, self.state
        if self.descriptor.primary != self._cluster.me or state.phase is Phase.GIVING_WAY:
            return False
        if primary and primary.health.failure:
            return False
        return self.serving is not None or not (state.error or self._watchdog.overdue())

    def overdue(self) -> list[tuple[str, float]]:
        return self._watchdog.overdue()

    @property
    def forwards(self) -> bool:
        return self._steps.heads.head is not None

    def users(self) -> list[str]:
        return frontends.users() if (frontends := self._steps.heads.frontends) else []

    def wake(self) -> None:
        if head := self._steps.heads.head:
            head.wake()
        self._owner.post(Signal.LOOK)

    def notice(self, told: Descriptor) -> None:
        self._context.notice(told)

    def send(self, command: Command[R]) -> R:
        return self._owner.send(command)

    def catch_up(self, seconds: float) -> None:
        """Waits until the volume has done what it can about the latest descriptor."""
        self._owner.wait(lambda state: not state.is_busy, seconds, self._owner.post(Signal.RETRY))

    def await_descriptor(self, seconds: float) -> None:
        """Waits until a primary acts on the descriptor that this node has now."""
        wanted, deadline = self.descriptor, time.monotonic() + seconds
        while (primary := self._steps.primary) and primary.descriptor.revision < wanted.revision:
            if self.state.phase is not Phase.SERVING or self.state.error or time.monotonic() > deadline:
                return
            self.catch_up(_POLL_SECONDS)

    def await_primary(self, call: Call, seconds: float = _OPENING_SECONDS) -> PrimaryHandle:
        """Waits for a primary that is still opening."""
        deadline, retry = time.monotonic() + seconds, 0
        while not (primary := self.serving):
            retry = retry or self._owner.post(Signal.RETRY)
            if (node := self.descriptor.primary) != self._cluster.me:
                raise VolrepError(f"The primary of {self.name} is now {self._cluster.name_of(node)}. Try again.")
            has_failed = self._owner.wait(lambda state: bool(state.error) and not state.is_busy, 0, retry)
            state = self.state
            if has_failed or state.phase is Phase.STOPPED or time.monotonic() > deadline:
                raise self._not_ready()
            call.progress(f"waiting for {state.waiting_for or 'the disks to open'}")
            self._owner.wait(functools.partial(operator.ne, state), _POLL_SECONDS)
        return primary

    def await_opening(self, primary_term: str, seconds: float) -> PrimaryHandle | None:
        """Waits until this node is open as the primary of that term, whether or not it serves yet."""

        def is_settled(_: State) -> bool:
            return self._steps.primary is not None or self.descriptor.primary_term != primary_term

        self._owner.wait(is_settled, seconds)
        return self.primary if self.descriptor.primary_term == primary_term else None

    def await_head(self, seconds: float) -> None:
        """Waits until this node's frontends are open."""

        def is_settled(state: State) -> bool:
            return state.is_head or bool(state.head_error) or self._cluster.me not in self.descriptor.head_nodes

        self._owner.wait(is_settled, seconds, self._owner.post(Signal.RETRY))
        if not (state := self.state).is_head:
            cause = state.head_error or state.error or " ".join(self._head_warnings()) or "It is no longer a head."
            raise VolrepError(f"{self.name} has not opened on {self._cluster.name_of(self._cluster.me)}. {cause}")

    def await_no_head(self, seconds: float) -> None:
        """Waits until this node's frontends have closed."""

        def is_closed(_: State) -> bool:
            return not (frontends := self._steps.heads.frontends) or not (frontends.are_offered or self.forwards)

        self._owner.wait(is_closed, seconds, self._owner.post(Signal.LOOK))

    def await_duties(self, call: Call) -> None:
        """Waits until a head has set its address and run its hooks, unless it waits for a lease to do so."""

        def is_done(state: State) -> bool:
            is_due = state.has_duties and time.monotonic() < deadline
            is_in_service = state.phase is Phase.SERVING or (state.is_head and self.forwards)
            return not is_in_service or not (state.is_running_hook or is_due)

        looked, deadline = self._owner.post(Signal.LOOK), time.monotonic() + _LEASE_SECONDS
        while not self._owner.wait(is_done, _POLL_SECONDS, looked) and self.state.phase is not Phase.STOPPED:
            call.progress("waiting for the promote hook")

    def await_backup(self, command: str, seconds: float = _OPENING_SECONDS) -> BackupHandle:
        if self._cluster.me not in (descriptor := self.descriptor).backups:
            raise not_a_backup(self._cluster, descriptor, command)
        if not (backup := self.backup) or backup.primary_term != descriptor.primary_term:
            self._owner.wait(_is_backup_or_stuck, seconds, self._owner.post(Signal.RETRY))
        if not (backup := self.backup):
            raise self._not_ready()
        return backup

    def discard_history(self) -> int:
        """Returns its size. A removed volume whose copy does not open is waiting for nothing else."""
        if backup := self.backup:
            return backup.discard_history()
        if self.state.phase is Phase.REMOVED:
            self._home.folder.delete(HISTORY)
        return 0

    @property
    def checks(self) -> dict[str, Check]:
        return self._home.local.checks

    def note_check(self, kind: str, outcome: Check) -> None:
        self._home.save_if_possible(checks=self._home.local.checks | {kind: outcome})

    def report(self) -> LocalReport:
        state, primary, backup, head = self.state, self.primary, self.backup, self._steps.heads.head
        return LocalReport(
            images=self.images,
            frontends=head.frontends.open
            if head
            else primary.frontends
            if primary
            else backup.frontends
            if backup
            else [],
            sizes=primary.sizes if primary else self.descriptor.sizes,
            checks=self._home.local.checks,
            waiting_for=self._waiting_for(state),
            warnings=self._warnings(state),
            overdue=self._watchdog.overdue(),
            is_removed=self.is_removed,
            unconfirmed=state.unconfirmed,
            was_bypassed=primary is not None and primary.was_bypassed,
            copy=backup.report() if backup else None,
        )

    def _warnings(self, state: State) -> list[tuple[str, str]]:
        found = [
            ("error", state.error),
            ("head", state.head_error),
            ("point-lost" if state.point_was_lost else "hook", state.warning),
            ("address", state.address_error),
            *(("head", warning) for warning in self._head_warnings()),
            ("group", own.group_trouble if (own := self._steps.heads.frontends) else None),
        ]
        return [(kind, text) for kind, text in found if text]

    def _head_warnings(self) -> list[str]:
        return [warning] if (head := self._steps.heads.head) and (warning := head.warning()) else []

    def _waiting_for(self, state: State) -> str | None:
        if state.waiting_for or self.descriptor.primary != self._cluster.me:
            return state.waiting_for
        if primary := self.serving:
            return primary.waiting_for()
        if state.error or state.phase in (Phase.REMOVED, Phase.STOPPING, Phase.STOPPED):
            return None
        return "a switchover to end" if state.phase in (Phase.DRAINING, Phase.SWAPPING) else "its disks to open"

    def _not_ready(self) -> VolrepError:
        state = self.state
        return VolrepError(state.error or f"{self.name} is waiting for {state.waiting_for or 'its disks'}. Try again.")


def not_a_backup(cluster: Cluster, descriptor: Descriptor, command: str) -> BadValue:
    role = "the primary" if descriptor.primary == cluster.me else "not a backup"
    where = f"Run it on {cluster.names_of(descriptor.backups)}." if descriptor.backups else "It has none yet."
    return BadValue(f"`volrep {command}` runs on a backup, and this node is {role} of {descriptor.name}. {where}")


def _is_backup_or_stuck(state: State) -> bool:
    return not state.is_busy and (state.phase is Phase.FOLLOWING or state.error is not None)
