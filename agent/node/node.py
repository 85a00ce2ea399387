"""The running node: its place in the cluster, and the volumes that the descriptors give it."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.layout import Layout
from volrep.agent.cluster.options import Options
from volrep.agent.cluster.presence import Presence
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.keeper.wire import KeeperClient
from volrep.agent.net import netlink
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.context import Context
from volrep.agent.volume.local import FILE, Home, Local, own_image_names
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.volume import Volume
from volrep.kernel_shim.process import return_free_memory

_TICK_SECONDS = 5.0
_log = logging.getLogger(__name__)


class Node:
    """`volumes` are keyed by id. `troubles` were found at the start, and last until the next.
    `homeless` says why no home could be made for a new backup."""

    def __init__(self, layout: Layout, options: Options, presence: Presence, keeper: KeeperClient) -> None:
        self.layout, self.options, self.presence, self.cluster = layout, options, presence, presence.cluster
        self.context = Context(layout, self.cluster, keeper)
        self.volumes: dict[str, Volume] = {}
        self.troubles: dict[str, str] = {}
        self.homeless: dict[str, str] = {}
        self.on_volume_tick: Callable[[Volume], float | None] = lambda _: None
        self.news, self.stopping = threading.Event(), threading.Event()
        self.adding, self._lock = threading.Lock(), threading.RLock()
        self._online: dict[str, bool] = {}
        self.cluster.mesh.changed = self._peer_changed
        self._loaded: list[Volume] = []  # before any peer can ask about them
        for path in sorted(layout.volumes.glob(f"*/{FILE}")):
            try:
                self._loaded.append(self.hold(Home.load(path.parent)))
            except VolrepError as error:
                _log.error("%s", error)
                self.troubles[path.parent.name] = str(error)

    def start(self) -> None:
        for volume in self._loaded:
            volume.start()
        netlink.watch(self._network_changed)
        threading.Thread(target=self._run, name="node", daemon=True).start()

    def stop(self) -> None:
        self.stopping.set()
        with self._lock:
            stoppers = [threading.Thread(target=volume.stop) for volume in self.volumes.values()]
        for stopper in stoppers:
            stopper.start()
        for stopper in stoppers:
            stopper.join()

    def hold(self, home: Home, *, is_new: bool = False) -> Volume:
        """The caller starts it."""

        def earlier_volumes() -> int:
            primaries = [key for key, other in self.volumes.items() if other.home.local.role == "primary"]
            if volume in self._loaded and not volume.was_promoted:  # these open all at once
                return primaries.index(volume.id)
            return sum(key != volume.id for key in primaries)

        volume = Volume(self.context, home, earlier_volumes, lambda held: self.on_volume_tick(held), is_new=is_new)
        with self._lock:
            self.volumes = self.volumes | {volume.id: volume}
        return volume

    def forget(self, volume: Volume) -> None:
        with self._lock:
            self.volumes = {key: other for key, other in self.volumes.items() if other is not volume}

    def local(self, descriptor: Descriptor) -> Volume | None:
        volume = self.volumes.get(descriptor.id)
        return volume if volume and not volume.is_gone else None

    def find(self, name: str) -> tuple[Descriptor, Volume | None]:
        """A volume that is held here is found even if the metadata store has lost it."""
        for held in self.volumes.values():
            if held.name == name.strip() and not held.is_removed and name.strip() not in self.cluster.volumes:
                return held.descriptor, held
        descriptor = self.cluster.descriptor(name)
        volume = self.local(descriptor) or self.take_on(descriptor)
        return volume.descriptor if volume else descriptor, volume

    @contextlib.contextmanager
    def holding(self, volume: Volume) -> Iterator[Primary | Backup | None]:
        """The volume's role, brought up to date, which stays as it is meanwhile."""
        with volume.lock:
            volume.reconcile()
            yield volume.role

    def take_on(self, descriptor: Descriptor) -> Volume | None:
        """Makes a home for a new backup. Its place is never another node's to choose."""
        with self._lock:
            if self.local(descriptor) or self.cluster.me not in descriptor.backups or self.stopping.is_set():
                return self.local(descriptor)
            path = self.layout.volumes / descriptor.id
            if not descriptor.id.isalnum() or "/" in descriptor.name or (path / FILE).exists():
                return None
            local = Local(descriptor, "backup", descriptor.generation, own_image_names(len(descriptor.sizes)), [])
            try:
                home = Home.create(path, local)
            except OSError as error:
                self.homeless = self.homeless | {descriptor.id: f"its disk fails ({describe(error)})"}
                return None
            self.homeless = {key: cause for key, cause in self.homeless.items() if key != descriptor.id}
            _log.info("%s: backup of %s", descriptor.name, self.cluster.name_of(descriptor.primary))
            (volume := self.hold(home)).start()
            return volume

    def _run(self) -> None:
        seen: dict[str, Descriptor | None] = {}
        while not self.stopping.is_set():
            self.news.clear()
            self.cluster.absorb()
            self._log_changes()
            for volume in self.volumes.values():
                known = self.cluster.volumes.get(volume.name)
                if volume.is_gone:
                    self.forget(volume)
                elif seen.get(volume.id, ...) is not known or volume.waiting_for or volume.unconfirmed:
                    volume.notice()
            seen = {volume.id: self.cluster.volumes.get(volume.name) for volume in self.volumes.values()}
            self._take_on_all()
            with contextlib.suppress(VolrepError, OSError):
                self.presence.save_what_is_unsaved()
                if self.cluster.metadata.has_quorum():
                    self.presence.keep_entry_true()
                    self._give_first_backups()
            if not self.news.wait(_TICK_SECONDS):
                return_free_memory()

    def _take_on_all(self) -> None:
        descriptors = self.cluster.volumes.values()
        for descriptor in descriptors:
            self.take_on(descriptor)
        with self._lock:
            ours = {descriptor.id for descriptor in descriptors if self.cluster.me in descriptor.backups}
            self.homeless = {key: cause for key, cause in self.homeless.items() if key in ours}

    def _give_first_backups(self) -> None:
        me = self.cluster.me
        first = [node for node in self.cluster.members.storage_nodes() if node != me][:1]
        for descriptor in self.cluster.volumes.values():
            if first and descriptor.wants_backup and descriptor.primary == me:
                self.cluster.change_volume(
                    descriptor, lambda d: replace(d, backups=first, wants_backup=False) if d.wants_backup else d
                )

    def _log_changes(self) -> None:
        reachable = self.cluster.mesh.reachable()
        for node in self.cluster.members.nodes.keys() - {self.cluster.me}:
            if (online := node in reachable) != self._online.get(node, False):
                self._online[node] = online
                state = "online" if online else f"offline: {self.cluster.mesh.trouble_with(node)}"
                _log.log(
                    logging.INFO if online else logging.WARNING, "node %s is %s", self.cluster.name_of(node), state
                )

    def _peer_changed(self, node: str, online: bool) -> None:
        for volume in self.volumes.values():
            if isinstance(role := volume.role, Primary) and (uplink := role.uplinks.get(node)):
                uplink.backoff.hurry() if online else uplink.suspect()
        self.news.set()

    def _network_changed(self) -> None:
        self.presence.network_changed.set()
        self.cluster.mesh.hurry()
        for node in self.cluster.members.nodes:
            self._peer_changed(node, True)
