"""Keeps one volume on this node in the role that its descriptor gives it, through restarts and failures."""

import contextlib
import logging
import os
import threading
import time
from collections.abc import Callable

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.cluster.cluster import QuorumLost
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.volume import roles
from volrep.agent.volume.address import AddressHolder
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.backup.diverged import write_out_diverged
from volrep.agent.volume.context import Allowance, Context
from volrep.agent.volume.hooks import try_hook
from volrep.agent.volume.local import Home
from volrep.agent.volume.primary.primary import Primary

_TICK_SECONDS, _ASKING_SECONDS = 5.0, 10.0
_PEERS = "its peers to say whether it is still primary"
_log = logging.getLogger(__name__)


class Volume:
    """`lock` is held for every change of role. Reading a volume's state takes no lock.

    `waiting_for` says why a primary does not serve, and `unconfirmed` that it serves though no peer has answered.
    """

    def __init__(
        self,
        context: Context,
        home: Home,
        earlier_volumes: Callable[[], int],
        on_tick: Callable[["Volume"], float | None],
        *,
        is_new: bool = False,
    ) -> None:
        self.context, self.home, self.folder = context, home, LmdbFolder(home.path)
        self.id, self.name = home.local.descriptor.id, home.local.descriptor.name
        self.lock, self.address = threading.RLock(), AddressHolder(home)
        self.role: Primary | Backup | None = None
        self.error: str | None = None
        self.warning: str | None = None
        self.waiting_for = _PEERS if home.local.role == "primary" and not is_new else None
        self.unconfirmed = self.is_removed = self.is_gone = self.was_promoted = False
        self._on_tick = on_tick
        self._cluster, self._earlier_volumes = context.cluster, earlier_volumes
        self._hint = home.local.descriptor
        self._news = threading.Event()
        self._asking_since: float | None = None if is_new else time.monotonic()
        self._promoted = self._stopped = False
        self._term_is_new = is_new
        self._tidied_at = time.monotonic()

    def start(self) -> None:
        threading.Thread(target=self._run, name="volume", daemon=True).start()

    @property
    def descriptor(self) -> Descriptor:
        """A peer may know of a later generation before the metadata store does."""
        known = self._cluster.volumes.get(self.name)
        return known if known and known.id == self.id and known.generation >= self._hint.generation else self._hint

    @property
    def is_serving(self) -> bool:
        role = self.role
        return isinstance(role, Primary) and bool(role.frontends.open) and self.descriptor.primary == self._cluster.me

    def notice(self, hint: Descriptor | None = None) -> None:
        """Never blocks. A superseded primary is fenced here and now."""
        if hint and hint.id == self.id and hint.generation > self._hint.generation:
            self._hint = hint
        if isinstance(role := self.role, Primary) and self.descriptor.primary != self._cluster.me:
            role.ring.fence()
        self._news.set()

    def reconcile(self) -> None:
        with self.lock:
            if self._stopped:
                return
            try:
                self._reconcile()
                error = None
            except (VolrepError, OSError, Damaged) as failure:
                error, self.waiting_for = describe(failure), None
            if error and error != self.error:
                _log.error("%s: %s", self.name, error)
            self.error = error

    def close_role(self) -> None:
        role, self.role = self.role, None
        self.address.hold(None)
        if role:
            role.close()

    def stop(self) -> None:
        with self.lock:
            self._stopped = True
            self._news.set()
            try:
                self.close_role()
            except (OSError, Damaged) as error:
                _log.error("%s: not stopped cleanly, so its next start recovers as from a kill: %s", self.name, error)
            self.folder.close()

    def withdraw(self, primary: Primary) -> None:
        primary.frontends.withdraw(for_good=False)
        self.address.hold(None)

    def expect_promote_hook(self) -> None:
        self._promoted = True

    def _run(self) -> None:
        while not self._stopped:
            self._news.clear()
            self.reconcile()
            if time.monotonic() - self._tidied_at >= _TICK_SECONDS:
                self._tidy()
            sooner = self._on_tick(self)
            self._news.wait(
                0.1 if self.waiting_for else 1.0 if self.error or self.is_removed else sooner or _TICK_SECONDS
            )

    def _reconcile(self) -> None:
        home, me = self.home, self._cluster.me
        if home.local.unsettled and not self._settle():
            return
        if self._is_unwanted():
            self._retire()
            return
        if home.local.role == "primary" and self.role is None:
            self._open()
        if isinstance(self.role, Primary) and not self._may_serve(self.role):
            return
        descriptor = self._hint = self.descriptor
        self._remember(descriptor)
        if home.local.role == "primary" and descriptor.primary != me:
            self._step_down(descriptor)
        if self.role is None:
            self._open()
        if isinstance(self.role, Backup):
            self.role.follow(descriptor)
            if descriptor.primary == me:
                self._step_up(self.role, descriptor)
        if isinstance(self.role, Primary):
            self._serve(self.role, descriptor)
        holds_lease = isinstance(self.role, Primary) and not self.role.in_sync.lacks_lease()
        self.address.hold(descriptor.settings.address if holds_lease else None)
        if self._promoted and isinstance(self.role, Primary):
            self._promoted = False
            if self.warning == roles.POINT_LOST:  # not the image that was asked for, so no service is started on it
                return
            self.warning = try_hook(self.context.layout, "promote", self.name, self.role.frontends.open)

    def _remember(self, descriptor: Descriptor) -> None:
        """A full disk must not keep a volume from running as it did."""
        try:
            self.home.save(descriptor=descriptor)
        except OSError:
            saved = self.home.local.descriptor
            if (saved.primary_term, saved.stored_settings) != (descriptor.primary_term, descriptor.stored_settings):
                raise

    def _open(self) -> None:
        home = self.home
        roles.clear_other_role(home, self.folder)
        if home.local.role == "backup":
            self.waiting_for = None
            self.context.keeper.call("close", volume=self.id, settled=True)
            self.role = Backup(self.context, home, self.folder)
            return
        is_lost = all(home.owns(image) and not os.path.exists(image) for image in home.images)
        if is_lost and self.descriptor.primary != self._cluster.me:
            home.save(role="backup", descriptor=self.descriptor)  # nothing is left to set aside
            self._open()
            return
        allowance = Allowance.for_volume(self._earlier_volumes())
        self.role = Primary(self.context, home, self.folder, allowance, self.notice, self._news.set)
        if self._term_is_new:
            self.role.in_sync.begin_term()
        self._term_is_new = False

    def _may_serve(self, primary: Primary) -> bool:
        """A primary that has been away asks whether it was superseded meanwhile."""
        cluster, self.waiting_for = self._cluster, None
        if primary.frontends.are_offered:
            self._asking_since = None
        if self._asking_since is None and not self.unconfirmed:
            return True
        others = [node for node in cluster.members.nodes if node != cluster.me]
        answers = cluster.ask_each(others, "descriptor", Descriptor, 1, volume=self.name)
        for answer in answers.values():
            self.notice(answer)
        self._news.clear()
        descriptor = self.descriptor
        is_decided = descriptor.primary != cluster.me or set(descriptor.backups) <= answers.keys()
        if is_decided or (answers and cluster.try_refresh(0.5)):
            self._asking_since, self.unconfirmed = None, False
        elif self._asking_since is not None:
            if time.monotonic() - self._asking_since < _ASKING_SECONDS:
                self.waiting_for = _PEERS
                return False
            _log.warning("%s: serving, although no peer has confirmed that this node is still primary", self.name)
            self._asking_since, self.unconfirmed = None, True
        return True

    def _serve(self, primary: Primary, descriptor: Descriptor) -> None:
        primary.follow(descriptor)
        if descriptor.generation != self.home.local.generation:
            # The merge of a forced split has given the volume back before this node had stepped down.
            primary.ring.fence(False)
            self.notice()
        if not primary.frontends.open:
            primary.frontends.offer(descriptor.settings.sector_size, primary.allowance.fuse_threads)
            places = ", ".join(frontend.device or frontend.nbd or "" for frontend in primary.frontends.open)
            _log.info("%s: primary in generation %d, at %s", self.name, descriptor.generation, places)
        self.home.save(generation=descriptor.generation)
        primary.frontends.set_sector_size(descriptor.settings.sector_size)
        primary.grow(descriptor.sizes)
        if (sizes := primary.ring.sizes) != descriptor.sizes and self._cluster.metadata.has_quorum():
            with contextlib.suppress(QuorumLost):
                self._cluster.change_volume(descriptor, lambda d: replace(d, sizes=list(map(max, d.sizes, sizes))), 2)

    def _step_up(self, backup: Backup, descriptor: Descriptor) -> None:
        self.warning = roles.promote(self.home, self.folder, backup)
        self.role, self._asking_since, self._promoted = None, None, True
        self.was_promoted = self._term_is_new = True
        _log.info("%s: taking over as primary", self.name)
        self._open()

    def _step_down(self, descriptor: Descriptor) -> None:
        if not isinstance(primary := self.role, Primary):
            return
        _log.info("%s: %s is primary now", self.name, self._cluster.name_of(descriptor.primary))
        primary.ring.fence()
        self.address.hold(None)
        if primary.frontends.are_offered:
            self.warning = try_hook(self.context.layout, "demote", self.name, primary.frontends.open)
        roles.demote(self.home, self.folder, primary)
        self.role, self.unconfirmed, self._promoted = None, False, False

    def _settle(self) -> bool:
        try:
            self._cluster.swap_volume(self.name, lambda found: found, 2)
        except QuorumLost:
            self.waiting_for = "a quorum to say how an interrupted change of primary ended"
            return False
        self.waiting_for = self._asking_since = None
        if self.descriptor.primary == self._cluster.me:  # otherwise the change of role clears it
            self.home.save(unsettled=False)
        return True

    def _is_unwanted(self) -> bool:
        """Absence from a cache proves nothing, so a quorum must confirm it."""

        def seems_so() -> bool:
            known = self._cluster.volumes.get(self.name)
            return not known or known.id != self.id or self._cluster.me not in self.descriptor.holders

        return self.is_removed or (seems_so() and self._cluster.try_refresh(1) and seems_so())

    def _retire(self) -> None:
        """A removed volume that is in use stays served, alone, until its last user has gone."""
        if self.role is None and self.id in self.context.keeper.call("hello")["volumes"]:
            self._open()
        role, self.is_removed, self.waiting_for = self.role, True, None
        if isinstance(role, Primary) and self.descriptor.primary == self._cluster.me and role.frontends.users(0):
            role.follow(replace(role.descriptor, backups=[], stored_settings={}))
            return
        if isinstance(role, Backup):
            write_out_diverged(self.home, role)
        self.stop()
        self.home.abandon()
        self.is_gone = True
        _log.info("%s: no longer replicated here; left in place: %s", self.name, ", ".join(self.home.images))

    def _tidy(self) -> None:
        self._tidied_at = time.monotonic()
        with self.lock:
            try:
                if isinstance(self.role, Primary):
                    self.role.checkpoint()
                elif self.role:
                    self.role.tidy()
            except (OSError, Damaged) as error:
                _log.debug("%s: %s", self.name, describe(error))
