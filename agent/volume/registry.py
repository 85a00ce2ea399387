"""The volumes on this node: finding one, and taking on those that the descriptors give it."""

import contextlib
import logging
import os
import threading
from collections.abc import Iterator, Sequence

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.records import Descriptor
from volrep.agent.rpc.call import Call
from volrep.agent.volume.backup.handle import BackupHandle
from volrep.agent.volume.candidates import identify_path
from volrep.agent.volume.host import Host
from volrep.agent.volume.images import create_image
from volrep.agent.volume.local import Local, own_image_names
from volrep.agent.volume.volume import Volume, not_a_backup

_log = logging.getLogger(__name__)


class Volumes:
    """`unreadable` says by id why a volume's record could not be read at the start, and `homeless` why none could be
    made for a new backup."""

    def __init__(self, cluster: Cluster, host: Host) -> None:
        self.cluster, self.kept, self._host = cluster, host.kept, host
        self.homeless: dict[str, str] = {}
        self._lock, self._is_stopping = threading.Lock(), False
        self._seen: dict[str, Descriptor | None] = {}
        homes, self.unreadable = host.load_homes()
        self._held = {home.local.descriptor.id: Volume(cluster, host, home) for home in homes}
        self._unstarted = list(self._held.values())
        for trouble in self.unreadable.values():
            _log.error("%s", trouble)

    def __iter__(self) -> Iterator[Volume]:
        return (volume for volume in self._held.values() if not volume.state.is_gone)

    @property
    def keeper_has_heads(self) -> bool:
        return self._host.keeper_has_heads

    def start(self) -> None:
        self.kept.start()
        while self._unstarted:
            self._unstarted.pop(0).start()

    def stop(self) -> None:
        with self._lock:
            self._is_stopping = True
        stoppers = [threading.Thread(target=volume.stop, name="stop") for volume in self]
        for stopper in stoppers:
            stopper.start()
        for stopper in stoppers:
            stopper.join()
        self.kept.stop()

    def get(self, key: str) -> Volume | None:
        """By id."""
        volume = self._held.get(key)
        return volume if volume and not volume.state.is_gone else None

    def named(self, name: str) -> list[Volume]:
        """There are two if a removed volume is still in use, and another has got its name."""
        return [volume for volume in self if volume.name == name]

    def find(self, name: str) -> tuple[Descriptor, Volume | None]:
        """A volume that is held here is found even if the metadata store has lost it."""
        name = name.strip()
        for held in self.named(name) if name not in self.cluster.volumes else ():
            if not held.is_removed:
                return held.descriptor, held
        descriptor = self.cluster.descriptor(name)
        volume = self.take_on(descriptor)
        return volume.descriptor if volume else descriptor, volume

    def find_primary(self, name: str) -> Volume:
        descriptor, volume = self.find(name)
        if descriptor.primary != self.cluster.me:
            raise VolrepError(f"The primary of {name} is now {self.cluster.name_of(descriptor.primary)}. Try again.")
        if volume is None:
            raise VolrepError(f"This node has lost its record of {name}. Run `volrep failover {name}` on a backup.")
        return volume

    def find_backup(self, name: str, command: str) -> tuple[Volume, BackupHandle]:
        descriptor, volume = self.find(name)
        if volume is None:
            raise not_a_backup(self.cluster, descriptor, command)
        return volume, volume.await_backup(command)

    def take_on(self, descriptor: Descriptor) -> Volume | None:
        """The volume, which gets a home if it is a new backup or head. Its place is never another node's to choose."""
        if (volume := self.get(descriptor.id)) or self.cluster.me not in (*descriptor.backups, *descriptor.heads):
            return volume
        with self._lock:
            if (volume := self.get(descriptor.id)) or self._is_stopping:
                return volume
            if not descriptor.id.isalnum() or "/" in descriptor.name or self._host.has_home(descriptor.id):
                return None
            if self.cluster.me == descriptor.primary:  # it has lost its record, and so its images
                return None
            local = Local(descriptor, "backup", descriptor.generation, own_image_names(len(descriptor.sizes)), [])
            if self.cluster.me not in descriptor.backups:
                local = Local(descriptor, "head", descriptor.generation, [], [])
            try:
                volume = Volume(self.cluster, self._host, self._host.make_home(local))
            except OSError as error:
                self.homeless = self.homeless | {descriptor.id: f"its disk fails ({describe(error)})"}
                return None
            self.homeless = {key: cause for key, cause in self.homeless.items() if key != descriptor.id}
            _log.info("%s: %s of %s", descriptor.name, local.role, self.cluster.name_of(descriptor.primary))
            self._held = self._held | {volume.id: volume}
            volume.start()
            return volume

    def create(self, call: Call, descriptor: Descriptor, images: Sequence[str], name_taken: VolrepError) -> Volume:
        """Makes this node the primary of a new volume. Images with a relative name are made in its folder."""

        def claim_name(found: Descriptor | None) -> Descriptor:
            call.check()
            if found is not None:
                raise name_taken
            return descriptor

        identities = [identify_path(os.path.realpath(image)) if os.path.isabs(image) else None for image in images]
        local = Local(
            descriptor, "primary", descriptor.generation, list(images), descriptor.sizes, unsettled=True,
            identities=identities,
        )  # fmt: skip
        home = self._host.make_home(local)
        volume = Volume(self.cluster, self._host, home, is_new=True)
        with self._lock:
            self._held = self._held | {volume.id: volume}
        try:
            for image, size_bytes in zip(images, descriptor.sizes, strict=True):
                if not os.path.isabs(image):
                    create_image(str(home.path / image), size_bytes)
            self.cluster.swap_volume(descriptor.name, claim_name)
            home.save(unsettled=False)
            volume.start()
            _await_first_service(volume)
        except (VolrepError, OSError):
            volume.stop()
            with self._lock:
                self._held = {key: other for key, other in self._held.items() if other is not volume}
            with contextlib.suppress(VolrepError):
                self.cluster.swap_volume(descriptor.name, lambda d: None if d and d.id == descriptor.id else d, 2)
            home.abandon(keep_images=False)
            raise
        return volume

    def follow_cluster(self) -> None:
        """Acts on what the metadata store has learnt."""
        known = self.cluster.volumes
        for volume in self:
            if self._seen.get(volume.id, ...) is not known.get(volume.name) or volume.state.waiting_for:
                volume.wake()
        self._seen = {volume.id: known.get(volume.name) for volume in self}
        for descriptor in known.values():
            self.take_on(descriptor)
        ours = {descriptor.id for descriptor in known.values() if self.cluster.me in descriptor.backups}
        with self._lock:
            self._held = {volume.id: volume for volume in self}
            self.homeless = {key: cause for key, cause in self.homeless.items() if key in ours}


def _await_first_service(volume: Volume) -> None:
    try:
        volume.await_primary(Call(), float("inf"))
        volume.await_duties(Call())
    except VolrepError as error:
        raise VolrepError(f"Cannot serve {volume.name}: {error}") from None
