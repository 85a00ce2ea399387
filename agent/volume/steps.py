"""Carries out the steps that a volume's lifecycle asks for, and gathers the facts that it decides by."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

from volrep.agent.base.clock import boot_time_seconds
from volrep.agent.base.errors import Refused, VolrepError, describe
from volrep.agent.base.settings import read_settings
from volrep.agent.cluster.cluster import QuorumLost
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.store.copy_on_write import DIVERGED
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.volume import disk_steps, roles
from volrep.agent.volume.backup import keeping, takeover
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.calls import DescriptorOf, SetLabel
from volrep.agent.volume.context import Context
from volrep.agent.volume.head.steps import HeadSteps
from volrep.agent.volume.lifecycle_terms import (
    Facts,
    Fence,
    Grow,
    HandOver,
    HeldAddress,
    Mark,
    MoveCopy,
    Run,
    Step,
    TakeOver,
)
from volrep.agent.volume.primary import handover, healing
from volrep.agent.volume.primary.primary import Primary

_SWAP_SECONDS, _LABEL_SECONDS = 2, 20
# A full state directory must not stop these steps. The first kind can be run again after failing for lack of space.
_REPEATED_WITH_RESERVE = (
    Step.OPEN, Step.SERVE, Step.FOLLOW, Step.DRAIN, Step.PREPARE, Step.CLAIM, Step.PROMOTE, Step.OPEN_HEAD,
)  # fmt: skip
_GIVEN_ROOM = (Step.OPEN, Step.DEMOTE_HOOK, Step.WITHDRAW, Step.FORWARD, Step.SWAP, Step.STEP_DOWN, Step.CLOSE)
_log = logging.getLogger(__name__)


class Steps:
    """Only steps replace `primary` and `backup`, and the lifecycle never runs two such steps at once."""

    def __init__(self, context: Context, *, is_new: bool) -> None:
        self.primary: Primary | None = None
        self.backup: Backup | None = None
        self._context, self._cluster, self._host, self._home = context, context.cluster, context.host, context.home
        self._name = context.home.local.descriptor.name
        self._term_is_new, self.heads = is_new, HeadSteps(context, self)
        self._failed_versions: dict[str, object] = {}
        self._hook_versions: dict[str, object] = {}
        self._address_lapses, self._announced_term = 0.0, ""

    def facts(self) -> Facts:
        """Reads memory alone."""
        primary, backup, descriptor = self.primary, self.backup, self._context.descriptor
        changed = tuple(h for h, failed in self._failed_versions.items() if self._hook_versions.get(h) != failed)
        of_role: dict[str, Any] = {}
        if primary:
            lease_ends_ns = primary.in_sync.lease_ends_ns() if descriptor.primary == self._cluster.me else None
            of_role = {
                "open_role": "primary",
                "is_offered": primary.frontends.are_offered,
                "heads_heard_at": primary.admissions.heard_at() if descriptor.heads else {},
                "is_fenced": primary.ring.is_fenced,
                "lease_ends": None if lease_ends_ns is None else lease_ends_ns / 1e9,
                "disk_is_suspect": primary.health.is_suspect,
                "disk_has_failed": primary.health.failure is not None,
                "is_suspended": primary.ring.is_suspended,
                "has_suspension": primary.ring.has_suspension,
            }
        elif backup:
            of_role = {
                "open_role": "backup",
                "is_whole": backup.replica.state.whole,
                "given_lease_ends": backup.downlink.lease.ends_ns / 1e9,
                "has_given_lease": backup.downlink.lease.was_renewed,
                "restart_grace_seconds": backup.downlink.lease.grace_ns / 1e9,
            }
        head = self.heads.head  # after the primary's frontends, which may be becoming its own
        return Facts(
            boot_time_seconds(), descriptor, self._home.local, self._context.is_listed,
            self._cluster.metadata.has_quorum(), changed_hooks=changed, is_clone=self._cluster.is_clone,
            head=head.facts() if head else None, must_find_head=self.heads.must_find, **of_role,
        )  # fmt: skip

    def fence(self, fence: Fence) -> None:
        if primary := self.primary:
            primary.ring.set_fence(fence.fenced)
            primary.shared.is_giving_way = fence.gives_way

    def run(self, run: Run) -> Any:
        """Raises `VolrepError`, `OSError` and `Damaged`."""
        if run.step in _GIVEN_ROOM:
            self._host.make_room()
        with disk_steps.blaming_the_disk(self._context, run):
            if run.step in _REPEATED_WITH_RESERVE:
                return self._host.with_reserve(lambda: _STEPS[run.step](self, run))
            return _STEPS[run.step](self, run)

    def _open(self, run: Run) -> None:
        home, host = self._home, self._host
        if home.local.role == "primary" and run.descriptor.primary != self._cluster.me and host.has_lost_images(home):
            home.save(role="backup", descriptor=run.descriptor, unsettled=False, owes_promote=False)
        roles.clear_other_role(home)
        if home.local.role == "backup":
            host.close_write_path(home)
            self.backup = Backup(self._context, offers_readers=self.heads.head is None)
        else:
            self.primary, self._term_is_new = Primary(self._context, healing.heal, term_is_new=self._term_is_new), False

    def _settle(self, _: Run) -> bool:
        """Every swap raises the revision, so after this one an earlier swap can no longer take effect."""
        try:
            self._cluster.swap_volume(self._name, lambda found: found, _SWAP_SECONDS)
        except QuorumLost:
            return False
        is_named = self._context.descriptor.primary == self._cluster.me
        if is_named == (self._home.local.role == "primary"):  # otherwise the change of role clears it
            self._home.save_if_possible(unsettled=False)
        return True

    def _ask_peers(self, _: Run) -> bool:
        cluster = self._cluster
        answers = cluster.ask_each([n for n in cluster.members.nodes if n != cluster.me], DescriptorOf(self._name), 1)
        for answer in answers.values():
            self._context.notice(answer)
        descriptor = self._context.descriptor
        is_decided = descriptor.primary != cluster.me or set(descriptor.backups) <= answers.keys()
        return is_decided or (bool(answers) and cluster.try_refresh(0.5))

    def _accept(self, run: Run) -> bool:
        def accept(found: Descriptor) -> Descriptor:
            found = found.caught_up_with(run.descriptor)
            return replace(found, handed_over_by=None) if found.primary_term == run.descriptor.primary_term else found

        try:
            self._cluster.change_volume(run.descriptor, accept, _SWAP_SECONDS)
        except QuorumLost:
            return False
        return True

    def _serve(self, run: Run) -> Descriptor:
        self._home.remember(run.descriptor)
        if self._cluster.me not in run.descriptor.head_nodes:
            self._home.save_if_possible(owes_promote=True)  # for when the volume comes back
        self._the_primary.serve(run.descriptor, has_session=self.heads.head is not None)
        return run.descriptor

    def _follow(self, run: Run) -> Descriptor:
        self._home.remember(run.descriptor)
        self._the_backup.follow(run.descriptor)
        return run.descriptor

    def _upkeep(self, _: Run) -> None:
        for hook in self._failed_versions:
            self._hook_versions[hook] = self._host.hook_version(hook)
        self._home.save_if_possible()
        if role := self.primary or self.backup:
            role.upkeep()

    def _grow(self, run: Run) -> None:
        try:
            self._the_primary.grow(run.command_as(Grow).sizes)
        except (OSError, OverflowError) as error:
            raise VolrepError(
                f"The primary cannot grow its image ({describe(error)}). Make room there first."
            ) from None

    def _withdraw(self, run: Run) -> None:
        if (command := run.command_as(HandOver)).live:
            handover.pause(self._the_primary, command, lambda: self.heads.forward(run))
        else:
            handover.withdraw(self._the_primary, command)

    def _step_down(self, run: Run) -> None:
        """If this fails, the write path stays fenced in the keeper, and the next try begins with opening it."""
        primary = self._the_primary
        if self._announced_term != run.descriptor.primary_term:
            self._announced_term = run.descriptor.primary_term
            _log.info("%s: %s is primary now", self._name, self._cluster.name_of(run.descriptor.primary))
        try:
            roles.demote(self._home, primary, run.descriptor)
        finally:
            self.primary = None
            primary.detach()

    def _claim(self, run: Run) -> Any:
        if run.command:
            return takeover.by_command(self._context, self._the_backup, run.descriptor, run.command_as(TakeOver))
        return takeover.unasked(self._context, self._the_backup, run.descriptor)

    def _promote(self, run: Run) -> bool:
        backup = self._the_backup
        point_was_lost = roles.promote(self._context, backup, run.descriptor)
        _log.info("%s: taking over as primary", self._name)
        self.backup, self._term_is_new = None, True
        backup.close()
        return point_was_lost

    def _move_copy(self, run: Run) -> None:
        command, home, backup = run.command_as(MoveCopy), self._home, self.backup
        if home.beneath:
            raise Refused(f"{self._name} is open on this node, over its copy. Run `volrep detach {self._name}` first.")
        is_named, was_primary = run.descriptor.primary == self._cluster.me, home.local.role == "primary"
        if was_primary and self._host.accept_images(home, command, is_superseded=not is_named):
            return
        if self._cluster.me not in run.descriptor.backups and (was_primary or backup or not is_named):
            raise VolrepError(f"This node is no longer a backup of {self._name}. See `volrep status`.")
        with backup.downlink.sealed() if backup else contextlib.nullcontext():
            move = self._host.prepare_copy(home, command, run.descriptor.sizes, backup.replica if backup else None)
            self._close_role()
        self._host.close_write_path(home)
        before = home.images
        roles.move_copy(home, command.paths, move, run.descriptor)
        self._host.release_images(home, [image for image in before if image not in move.places], delete_own=True)

    def _drop_copy(self, run: Run) -> None:
        if not self.backup and keeping.is_owed(self._context):
            self._open(run)
        if self.backup:
            self.backup.write_out_diverged()
            with self.backup.downlink.sealed():
                self.backup.keeping.hand_over(keeping.REMOVED)
                self.backup.downlink.close()
        self._close_role()
        self._host.close_write_path(self._home)
        self._host.release_images(self._home, self._home.images)
        roles.drop_copy(self._home, run.descriptor)
        _log.info("%s: no longer a backup, but still a head; its images are left as plain files", self._name)

    def _confirm_removal(self, _: Run) -> bool:
        return self._cluster.try_refresh(1) and not self._context.is_listed

    def _retire(self, run: Run) -> bool:
        """A removed volume that is in use stays served, alone, until its last user has gone."""
        home = self._home
        was_primary = home.local.role == "primary"
        must_open = self._host.has_write_path(home) if was_primary else home.folder.exists(DIVERGED)
        if (must_open or keeping.is_owed(self._context)) and not self.primary and not self.backup:
            self._open(run)
        if (primary := self.primary) and run.descriptor.primary == self._cluster.me and primary.frontends.users(0):
            primary.follow(replace(primary.descriptor, backups=[], stored_settings={}))
            return False
        kept = None
        if self.backup:
            self.backup.write_out_diverged()
            self.backup.downlink.close()
            kept = self.backup.keeping.leave()
        self._hold_address(None)
        self._close(run)
        if was_primary and run.descriptor.primary != self._cluster.me:
            self._host.keep_superseded_images(home)
        if kept:
            self._host.with_reserve(lambda: self._host.kept.take_folder(home, kept))
            return True
        home.abandon()
        _log.info("%s: no longer replicated here; its images are left as plain files", self._name)
        return True

    def _close(self, _: Run) -> None:
        try:
            with contextlib.ExitStack() as closing:
                closing.callback(lambda: self._host.release_images(self._home, self._home.images))
                closing.callback(self._close_role)
                self.heads.stop()
        except (OSError, Damaged) as error:
            _log.error("%s: not stopped cleanly, so its next start recovers as from a kill: %s", self._name, error)
        self._home.folder.close()

    def _close_role(self) -> None:
        role, self.primary, self.backup = self.primary or self.backup, None, None
        if role:
            role.close()

    def _promote_hook(self, _: Run) -> None:
        self._home.save_if_possible(is_incoming=False)
        try:
            self._run_hook("promote")
        finally:
            self._home.save_if_possible(owes_promote=False)

    def _demote_hook(self, run: Run) -> None:
        if run.command:
            self._home.save(owes_promote=True)
        else:  # a superseded primary's users must be stopped whatever has become of its disk
            self._home.save_if_possible(owes_promote=True, descriptor=run.descriptor)
        self._run_hook("demote")

    def _mark(self, run: Run) -> int:
        command = run.command_as(Mark)
        if not (frontends := self.heads.frontends) or not frontends.are_offered:
            raise VolrepError(f"{self._name} is not open on this node, so no mark is made. See `volrep status`.")
        self._home.save(owes_thaw=True)
        self._run_hook("freeze")
        command.call.confirm()
        if not frontends.flush():
            raise VolrepError(f"A flush of {self._name} does not return, so no mark is made. See `volrep status`.")
        return self._cluster.ask(run.descriptor.primary, SetLabel(self._name, command.label), _LABEL_SECONDS)

    def _thaw_hook(self, _: Run) -> None:
        try:
            self._run_hook("thaw")
        finally:
            self._home.save_if_possible(owes_thaw=False)

    def _run_hook(self, hook: str) -> None:
        frontends, version = self.heads.frontends, self._host.hook_version(hook)
        try:
            self._host.run_hook(hook, self._name, frontends.find() if frontends else [])
        except (VolrepError, OSError):
            self._hook_versions[hook] = version
            self._failed_versions = self._failed_versions | {hook: version}
            raise

    def _hold_address(self, held: HeldAddress | None) -> None:
        """The address is recorded, so that the next agent can release it. One of the first release has no lifetime."""
        home, recorded = self._home, read_settings({"address": self._home.local.address or "none"}).address
        if recorded and recorded != (held and held.address):
            with contextlib.suppress(VolrepError, OSError):
                self._host.release_address(recorded)
            home.save_if_possible(address=None)
            self._address_lapses = 0.0
        if held:
            home.save_if_possible(address=str(held.address))
            is_new = boot_time_seconds() >= self._address_lapses
            self._address_lapses = self._host.hold_address(held.address, held.until, announce=is_new)

    @property
    def _the_primary(self) -> Primary:
        if self.primary is None:
            raise RuntimeError("a step of a primary was started on a volume that is not open as one")
        return self.primary

    @property
    def _the_backup(self) -> Backup:
        if self.backup is None:
            raise RuntimeError("a step of a backup was started on a volume that is not open as one")
        return self.backup


_STEPS: dict[Step, Callable[[Steps, Run], Any]] = {
    Step.OPEN: Steps._open,
    Step.SETTLE: Steps._settle,
    Step.ASK_PEERS: Steps._ask_peers,
    Step.ACCEPT: Steps._accept,
    Step.SERVE: Steps._serve,
    Step.FOLLOW: Steps._follow,
    Step.UPKEEP: Steps._upkeep,
    Step.PROBE: lambda steps, _: disk_steps.probe(steps._the_primary),
    Step.EVACUATE: lambda steps, run: disk_steps.evacuate(steps._context, steps._the_primary, run),
    Step.DIVERT: lambda steps, run: disk_steps.divert(steps._context, steps._the_primary, steps.heads, run),
    Step.GROW: Steps._grow,
    Step.WITHDRAW: Steps._withdraw,
    Step.DRAIN: lambda steps, run: handover.drain(steps._the_primary, run.command_as(HandOver)),
    Step.SWAP: lambda steps, run: handover.swap(steps._context, run.command_as(HandOver), run.detail),
    Step.STEP_DOWN: Steps._step_down,
    Step.PREPARE: lambda steps, _: takeover.prepare(steps._context, steps._the_backup),
    Step.CLAIM: Steps._claim,
    Step.PROMOTE: Steps._promote,
    Step.MOVE_COPY: Steps._move_copy,
    Step.CONFIRM_REMOVAL: Steps._confirm_removal,
    Step.RETIRE: Steps._retire,
    Step.CLOSE: Steps._close,
    Step.DROP_COPY: Steps._drop_copy,
    Step.TAKE_COPY: lambda steps, run: roles.take_copy(steps._home, run.descriptor),
    Step.FIND_HEAD: lambda steps, run: steps.heads.find(run),
    Step.OPEN_HEAD: lambda steps, run: steps.heads.open(run),
    Step.MOUNT_HEAD: lambda steps, run: steps.heads.mount(run),
    Step.FIT_HEAD: lambda steps, run: steps.heads.fit(run),
    Step.FORWARD: lambda steps, run: steps.heads.forward(run),
    Step.BYPASS: lambda steps, run: steps.heads.bypass(run),
    Step.CHECK_UNUSED: lambda steps, run: steps.heads.check_unused(run),
    Step.LEAVE: lambda steps, run: steps.heads.leave(run),
    Step.CLOSE_HEAD: lambda steps, run: steps.heads.close(run),
    Step.REPLACE_HEAD: lambda steps, run: steps.heads.replace_lost(run),
    Step.FREE_ADDRESS: lambda steps, run: steps.heads.free_address(run),
    Step.PROMOTE_HOOK: Steps._promote_hook,
    Step.DEMOTE_HOOK: Steps._demote_hook,
    Step.MARK: Steps._mark,
    Step.THAW_HOOK: Steps._thaw_hook,
    Step.SET_ADDRESS: lambda steps, run: steps._hold_address(run.detail),
}
