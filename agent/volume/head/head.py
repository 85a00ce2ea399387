"""A volume running as a head that forwards: a thread keeps its link pointed at the primary, or ends its session."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator
from typing import Protocol

from volrep.agent.base.clock import boot_time_ns
from volrep.agent.base.errors import Refused, describe
from volrep.agent.cluster.records import Descriptor
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.context import Context
from volrep.agent.volume.head.path import HeadPath
from volrep.agent.volume.lifecycle_terms import HeadFacts
from volrep.agent.volume.primary import head_link
from volrep.agent.volume.primary.admissions import Greeting, SessionLost
from volrep.agent.volume.primary.primary import Primary

_LOOK_SECONDS, _EAGER_LOOK_SECONDS, _EAGER_SECONDS = 0.5, 0.01, 2.0
_ADMISSION_SECONDS, _OVERDUE_SECONDS = 0.2, 15
_log = logging.getLogger(__name__)


class Roles(Protocol):
    primary: Primary | None
    backup: Backup | None


class Head:
    """`link` is as the keeper last told it."""

    def __init__(self, context: Context, path: HeadPath, roles: Roles) -> None:
        self.path, self.link = path, path.link()
        self.frontends = path.frontends(self.link.files)
        self._context, self._cluster, self._roles = context, context.cluster, roles
        self._name = context.home.local.descriptor.name
        self._reader: Backup | None = None
        self._news, self._working, self._is_stopped = threading.Event(), threading.RLock(), False
        self._eager_until = time.monotonic() + _EAGER_SECONDS
        path.read_copy_from([])  # an earlier agent may have left the copy readable, and this one will not know of it

    def start(self) -> None:
        threading.Thread(target=self._run, name="head", daemon=True).start()

    def facts(self) -> HeadFacts:
        link = self.link
        is_linked = link.is_linked and (link.route or "").startswith(f"{self._context.descriptor.primary_term} ")
        return HeadFacts(link.attachment, is_linked, self.frontends.are_offered, link.failure, link.contact_ns / 1e9)

    def warning(self) -> str | None:
        link, name = self.link, self._name
        primary = self._cluster.name_of(self._context.descriptor.primary)
        if link.failure:
            return (
                f"Its open files on this node fail, as {link.failure}. Stop or unmount whatever uses it here; "
                "if this node is still a head, it then opens again."
            )
        if not self.facts().is_linked:
            return (
                f"I/O on this node waits for the primary {primary}{f' ({link.error})' if link.error else ''}. "
                f"If that is lost, run `volrep failover {name}` on a backup."
            )
        waited_seconds = (boot_time_ns() - link.waiting_since_ns) / 1e9 if link.waiting_since_ns else 0.0
        if waited_seconds > _OVERDUE_SECONDS:
            return f"I/O on this node has waited {waited_seconds:.0f} s for the primary {primary}. See its status."
        return None

    def wake(self) -> None:
        self._news.set()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """The thread makes no call meanwhile."""
        with self._working:
            yield

    def stop(self) -> None:
        """Ends this agent's part. The keeper keeps the session as it is."""
        with self._working:
            self._is_stopped = True
            if self._reader:
                self._reader.share_clean_blocks(None)
        self._news.set()

    def _run(self) -> None:
        before = self.facts()
        while True:
            self._news.clear()
            with self._working:
                if self._is_stopped:
                    return
                try:
                    self._look()
                except OSError as error:
                    _log.warning("%s: the head's link cannot be looked after: %s", self._name, describe(error))
                    self._eager_until = 0.0
            now = self.facts()
            if (now.is_linked, now.failure) != (before.is_linked, before.failure):
                self._context.wake()
            before, is_eager = now, not now.is_linked and time.monotonic() < self._eager_until
            self._news.wait(_EAGER_LOOK_SECONDS if is_eager else _LOOK_SECONDS)

    def _look(self) -> None:
        self._refresh()
        descriptor, link = self._context.descriptor, self.link
        if link.failure:
            self._read_from(None)
            return
        if link.route and int(link.route.partition("/")[0]) > descriptor.generation:
            return  # an earlier agent knew of a later primary, and could not record that on its failed disk
        if cause := self._why_ended(descriptor):
            self.path.fail(cause)
        elif descriptor.primary == self._cluster.me:
            self._link_here(descriptor)
        else:
            self._link_there(descriptor)
        self._read_from(self._roles.backup if descriptor.writes_through else None)
        self._refresh()

    def _refresh(self) -> None:
        before, self.link = self.link, self.path.link()
        if self.link.failure and not before.failure:
            _log.warning("%s: its open files on this node fail from now on: %s", self._name, self.link.failure)

    def _why_ended(self, descriptor: Descriptor) -> str | None:
        context, attachment = self._context, descriptor.heads.get(self._cluster.me)
        if attachment is None:
            return "this node is no longer a head"
        if attachment != self.link.attachment:
            return "writes that had completed may have been lost, or another node has had the volume since"
        is_removed = not context.is_listed and self._cluster.try_refresh(1) and not context.is_listed
        return "the volume was removed" if is_removed else None

    def _greeting(self, descriptor: Descriptor) -> Greeting:
        return Greeting(descriptor.id, descriptor.primary_term, descriptor.revision, self.link.attachment)

    def _link_there(self, descriptor: Descriptor) -> None:
        primary, link = descriptor.primary, self.link
        route = self._cluster.mesh.route_to(primary, head_link.PURPOSE, self._greeting(descriptor))
        name = f"{descriptor.primary_term} {route and route.host} {route and route.port}"
        if link.route == name or self.facts().is_linked:
            return
        if route:
            self.path.point(name, route)
            self._eager_until = time.monotonic() + _EAGER_SECONDS
        elif link.route and not link.route.startswith(f"{descriptor.primary_term} "):
            self.path.point("", None)

    def _link_here(self, descriptor: Descriptor) -> None:
        def serve(seat: int) -> None:
            self.path.link_here(f"{descriptor.primary_term} here", seat)

        if self.facts().is_linked:
            return
        if self.link.route:
            self.path.point("", None)
            self._eager_until = time.monotonic() + _EAGER_SECONDS
            self._refresh()
        if not (primary := self._roles.primary):
            return
        try:
            greeting, session = self._greeting(descriptor), self.link.session
            primary.admissions.admit(self._cluster.me, greeting, session, boot_time_ns(), _ADMISSION_SECONDS, serve)
        except SessionLost as cause:
            self.path.fail(str(cause))
        except Refused:
            return

    def _read_from(self, backup: Backup | None) -> None:
        if backup is not self._reader:
            if self._reader:
                self._reader.share_clean_blocks(None)
            self._reader = None
            self.path.read_copy_from([])
            if backup:
                with backup.files.for_reading() as images:
                    backup.share_clean_blocks(self.path.read_copy_from(images))
            self._reader = backup
