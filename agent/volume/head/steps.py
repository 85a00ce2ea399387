"""Carries out the steps that make this node a head, or end that."""

import logging
import threading

from volrep.agent.base.clock import boot_time_seconds
from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.store.disks import ImageDisks
from volrep.agent.volume.context import Context
from volrep.agent.volume.frontends.served import Frontends
from volrep.agent.volume.head.head import Head, Roles
from volrep.agent.volume.head.path import HeadPath
from volrep.agent.volume.lifecycle_head import LOST_SECONDS
from volrep.agent.volume.lifecycle_terms import Release, Run
from volrep.agent.volume.primary.primary import Primary

_SWAP_SECONDS = 2
_LEAVING_SECONDS = 5
_log = logging.getLogger(__name__)


class HeadSteps:
    """The record has an `attachment` for as long as the keeper may have a session, unless a failed disk has lost it."""

    def __init__(self, context: Context, roles: Roles) -> None:
        self.head: Head | None = None
        self.must_find = bool(context.home.local.attachment) or context.host.had_session(context.home)
        self._context, self._roles, self._home, self._me = context, roles, context.home, context.cluster.me
        self._name, self._fitting = context.home.local.descriptor.name, threading.Lock()

    @property
    def frontends(self) -> Frontends | None:
        """This node's, whether they are direct or forward."""
        head, primary = self.head, self._roles.primary
        return head.frontends if head else primary.frontends if primary else None

    def find(self, _: Run) -> None:
        if (path := self._context.host.head_path(self._home)).find():
            self._home.save_if_possible(attachment=path.link().attachment)
            self._start(path)
        self.must_find = False

    def open(self, run: Run) -> None:
        """Begins a session."""
        descriptor, attachment = run.descriptor, run.descriptor.heads[self._me]
        if attachment != self._home.local.attachment:
            self._home.save(
                descriptor=descriptor, attachment=attachment, owes_promote=True, was_served=True,
                is_incoming=descriptor.moving_to == self._me,
            )  # fmt: skip
        if backup := self._roles.backup:
            backup.offer_readers(False)
        path = self._context.host.head_path(self._home)
        path.open(attachment, descriptor.sizes, from_direct=False)
        self._start(path)

    def mount(self, _: Run) -> None:
        """The session has a primary. The files lie over this node's images, if it has any open."""
        head, primary, backup = self._the_head, self._roles.primary, self._roles.backup
        disks = primary.source.disks if primary else backup.disks if backup else None
        try:
            head.frontends.mount(disks.fds if isinstance(disks, ImageDisks) else [])
        finally:
            head.path.find()

    def fit(self, run: Run) -> Descriptor:
        """Gives the files their devices and sizes. That waits while all their threads do, so it runs beside the steps
        that may make this node the primary which they are waiting for."""
        descriptor = run.descriptor
        with self._fitting:
            if head := self.head:
                head.path.grow(descriptor.sizes)
                if not head.frontends.open:
                    head.frontends.offer(descriptor.settings.sector_size)
                    places = ", ".join(frontend.device or frontend.nbd or "" for frontend in head.frontends.open)
                    _log.info("%s: a head, at %s", self._name, places)
                head.frontends.set_group(descriptor.settings.group)
                head.frontends.refresh_sizes()
                head.frontends.set_sector_size(descriptor.settings.sector_size)
        return descriptor

    def forward(self, run: Run) -> None:
        """The primary's open frontends go on as those of a head."""
        primary, descriptor = self._the_primary, run.descriptor
        if (attachment := descriptor.heads.get(self._me)) is None:
            raise VolrepError(f"The heads of {self._name} have just changed. See `volrep status`, then try again.")
        self._home.save(attachment=attachment, descriptor=descriptor)
        path = self._context.host.head_path(self._home)
        path.open(attachment, primary.ring.sizes, from_direct=True)
        path.find()
        self._start(path, primary.frontends)

    def divert(self, run: Run) -> None:
        """The same for suspended frontends, with their requests. The state directory may have failed too."""
        attachment, path = run.descriptor.heads[self._me], self._context.host.head_path(self._home)
        self._home.save_if_possible(attachment=attachment, descriptor=run.descriptor)
        path.divert(attachment)
        path.find()
        self._start(path, self._the_primary.frontends)
        primary = self._context.cluster.name_of(run.descriptor.primary)
        _log.warning("%s: applications on this node go on as a head, with %s as their primary", self._name, primary)

    def bypass(self, _: Run) -> bool:
        """The reverse of `forward`. Returns whether it could be done."""
        primary, head = self._the_primary, self._the_head
        primary.admissions.await_end_of_reads()
        with head.held():
            if not head.path.bypass(primary.frontends.threads):
                return False
            head.stop()
        primary.frontends.take_over(head.frontends)
        primary.admissions.open(may_admit=False)
        self.head = None
        self._home.save_if_possible(attachment=0)
        return True

    def check_unused(self, run: Run) -> None:
        """A forced release gives the users a moment to go, as the source of a migration does."""
        command, frontends = run.command_as(Release), self.frontends
        if not frontends or not frontends.are_offered:
            return
        here = self._context.cluster.name_of(self._me)
        if (users := frontends.users(_LEAVING_SECONDS if command.force else 1)) and not command.force:
            raise Refused(f"{self._name} is in use on {here} by {', '.join(users)}. Stop or unmount that first.")
        if not frontends.flush() and not command.force:
            raise Refused(
                f"A flush of {self._name} on {here} does not return. Bring its primary back, or give up what is "
                f"cached there with `volrep detach {self._name} --force`."
            )

    def leave(self, run: Run) -> None:
        def change(found: Descriptor) -> Descriptor:
            if self._me not in found.head_nodes:
                raise VolrepError(f"The heads of {self._name} have just changed. See `volrep status`, then try again.")
            without = found.without_heads([self._me])
            without = replace(without, left_at=max(found.left_at, seen)) if without.heads else without
            return without.with_head(command.successor, alone=not without.heads) if command.successor else without

        command, seen = run.command_as(Release), head.path.link().session.position if (head := self.head) else 0
        command.call.confirm()
        self._context.cluster.change_volume(run.descriptor, change)

    def close(self, run: Run) -> bool:
        """Returns False while a head that is still wanted here waits for its users to go. If its frontends closed, one
        that connects again, as QEMU does, would go on against an older image."""
        head, is_wanted = self.head, self._context.is_listed and self._me in run.descriptor.head_nodes
        if head and is_wanted and head.frontends.users(0):
            return False
        self._home.save_if_possible(owes_promote=True)
        if head:
            self.stop()
            if backup := self._roles.backup:
                backup.offer_readers(True)
        else:
            self._the_primary.withdraw(flush=True)
        self._home.save_if_possible(attachment=0, is_incoming=False)
        _log.info("%s: its frontends on this node are closed", self._name)
        return True

    def stop(self) -> None:
        """Ends the session, and leaves the record as it is."""
        if head := self.head:
            head.stop()
            head.path.fail("the head has closed")
            with self._fitting:
                head.frontends.withdraw()
                head.path.let_go()
                self.head = None

    def replace_lost(self, run: Run) -> bool:
        """The volume opens on the primary if its only head is lost. Of several, the one last heard gets the address."""

        def change(found: Descriptor) -> Descriptor:
            heard_at, lost = self._the_primary.admissions.heard_at(), before.head_nodes[0]
            is_as_it_was = (found.primary_term, found.rules, found.heads) == (before.primary_term, before.rules, heads)
            if not is_as_it_was or boot_time_seconds() - heard_at.get(lost, boot_time_seconds()) < LOST_SECONDS:
                return found
            if len(heads) == 1:
                return found.without_heads([lost])
            return replace(found, heads=dict(sorted(heads.items(), key=lambda head: -heard_at.get(head[0], 0))))

        before, heads, cluster = run.descriptor, run.descriptor.heads, self._context.cluster
        after = cluster.change_volume(before, change, _SWAP_SECONDS)
        if has_moved := after.head_nodes[0] != before.head_nodes[0]:
            names = cluster.name_of(before.head_nodes[0]), cluster.name_of(after.head_nodes[0])
            _log.warning("%s: the head %s is silent, so %s takes its place", self._name, *names)
        return has_moved

    def free_address(self, run: Run) -> None:
        def change(found: Descriptor) -> Descriptor:
            return replace(found, contested_in=0) if found.contested_in == run.descriptor.contested_in else found

        self._context.cluster.change_volume(run.descriptor, change, _SWAP_SECONDS)

    def _start(self, path: HeadPath, direct: Frontends | None = None) -> None:
        """At no moment do the facts show a node without frontends, which would drop its service address."""
        self.head = head = Head(self._context, path, self._roles)
        if direct:
            head.frontends.take_over(direct)
        head.start()

    @property
    def _the_head(self) -> Head:
        if self.head is None:
            raise RuntimeError("a step of a head was started on a volume that has no session")
        return self.head

    @property
    def _the_primary(self) -> Primary:
        if (primary := self._roles.primary) is None:
            raise RuntimeError("a step of a primary was started on a volume that is not open as one")
        return primary
