"""What this node keeps about a volume outside its stores, so that those can be rebuilt. Saving it changes the role."""

import contextlib
import shutil
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import msgspec

from volrep.agent.base.layout import damaged_file, make_private, read_json, sync_directory, write_json
from volrep.agent.cluster.records import Descriptor
from volrep.agent.replication.timeline import Span
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.volume.identity import Identity

FILE = "volume.json"


class ArchiveSettings(msgspec.Struct, frozen=True):
    """`id` is the archive's own, by which another at the same URL is told from it. The secrets are in another file."""

    url: str
    every_seconds: float
    keep_seconds: float
    id: str = ""


class Local(msgspec.Struct, frozen=True):
    """The durable state of a volume's lifecycle.

    `descriptor` is the last that was acted on, and `generation` that in which the role was taken. Images are absolute
    paths as the operator gave them, or names in the volume's folder. Earlier releases recorded no `identities` for
    them. `sizes` are a primary's. While `unsettled`, a swap that decides who is primary may or may not have taken
    effect, and neither a frontend nor a link opens until a later one has. `was_served` means that applications may
    know the images' paths. `clocks` turn stream times into wall times. Until `promised_ns` of CLOCK_BOOTTIME, a backup
    that has announced a restart owes its primary a lease.

    The role is "head" on a node without a copy. `attachment` is that of the session with which this node forwards, in
    any role. It `is_incoming` until a migration has brought the service here. `former_images` are no longer a copy,
    but still have the frontends mounted over them.
    """

    descriptor: Descriptor
    role: Literal["primary", "backup", "head"]
    generation: int
    images: list[str]
    sizes: list[int]
    unsettled: bool = False
    address: str | None = None
    checks: dict[str, dict[str, Any]] = {}
    owes_promote: bool = False
    owes_thaw: bool = False
    was_served: bool = False
    clocks: list[Span] = []
    identities: list[Identity | None] = []
    attachment: int = 0
    is_incoming: bool = False
    former_images: list[str] = []
    archive: ArchiveSettings | None = None
    promised_ns: int = 0


class Home:
    """`beneath` has a descriptor for each image that lies under a head's frontend, by its path. Anything that asks that
    path for its attributes may wait until the head has a primary, and so must not be part of becoming one."""

    def __init__(self, path: Path, local: Local) -> None:
        self.path, self.local = path, local
        self.folder: LmdbFolder = LmdbFolder(path)
        self._saved, self._places = local, list[str]()
        self.beneath: dict[str, int] = {}
        self._saving = threading.Lock()

    @classmethod
    def create(cls, path: Path, local: Local) -> "Home":
        make_private(path)
        sync_directory(path.parent)
        write_json(path / FILE, msgspec.to_builtins(local))
        return cls(path, local)

    @classmethod
    def load(cls, path: Path) -> "Home":
        try:
            return cls(path, msgspec.convert(read_json(path / FILE), Local))
        except msgspec.ValidationError:
            raise damaged_file(path / FILE) from None

    @property
    def given_images(self) -> list[str]:
        return [str(self.path / image) for image in self.local.images]

    @property
    def images(self) -> list[str]:
        """Where the images were found, free of links. Until they have been, a device has the path that was given."""
        return self._places or [self._last_place(disk) for disk in range(len(self.local.images))]

    @images.setter
    def images(self, places: list[str]) -> None:
        self._places = places

    def identity(self, disk: int) -> Identity | None:
        return self.local.identities[disk] if disk < len(self.local.identities) else None

    @property
    def intent(self) -> Path:
        return self.path / "intent.map"

    def owns(self, image: str) -> bool:
        return Path(image).parent == self.path

    def drop_intent(self) -> None:
        self.intent.unlink(missing_ok=True)

    def save(self, **changes: Any) -> None:
        """If this raises, `local` is as it was."""
        with self._saving:
            changed = msgspec.structs.replace(self.local, **changes)
            if changed != self.local or any(getattr(self._saved, key) != value for key, value in changes.items()):
                self._write(changed)
                self.local = self._saved = changed

    def save_images(self, paths: Sequence[str], identities: Sequence[Identity], **changes: Any) -> None:
        """An image in the volume's folder is kept by its name, so that it moves with the state directory."""
        images = [Path(path).name if self.owns(path) else path for path in paths]
        self.save(images=images, identities=list(identities), **changes)
        self._places = [identity.place for identity in identities]

    def save_if_possible(self, **changes: Any) -> None:
        """For what must hold in memory even if the disk is full or has failed. The next write makes it durable."""
        with self._saving:
            self.local = msgspec.structs.replace(self.local, **changes)
            if self.local != self._saved:
                with contextlib.suppress(OSError):
                    self._write(self.local)
                    self._saved = self.local

    def remember(self, descriptor: Descriptor) -> None:
        """A full disk must not keep a volume from running as it did. A new term or setting must be saved, though."""
        saved = self._saved.descriptor
        is_alike = (saved.primary_term, saved.stored_settings) == (descriptor.primary_term, descriptor.stored_settings)
        (self.save_if_possible if is_alike else self.save)(descriptor=descriptor)

    def abandon(self, *, keep_images: bool = True) -> None:
        (self.path / FILE).unlink(missing_ok=True)
        sync_directory(self.path)
        for entry in self.path.iterdir():
            if entry.suffix != ".img":
                entry.unlink()
        if not keep_images or not any(self.path.iterdir()):
            shutil.rmtree(self.path)

    def _last_place(self, disk: int) -> str:
        image, known = self.local.images[disk], self.identity(disk)
        return known.place if known and not known.is_device and Path(image).is_absolute() else str(self.path / image)

    def _write(self, local: Local) -> None:
        write_json(self.path / FILE, msgspec.to_builtins(local))


def own_image_names(count: int) -> list[str]:
    return [f"disk{number}.img" for number in range(count)]
