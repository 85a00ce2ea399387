"""The files of kept copies: a folder for each under `kept/`, with raw images, `history.mdb` and `kept.json`.

One rename makes a kept copy: that of the volume's whole folder, or that of its history into a folder which has had the
images copied to it. So after any crash the history is in exactly one place, beside the images that it leads back from.
"""

import contextlib
import errno
import itertools
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import msgspec

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.layout import Layout, damaged_file, make_private, read_json, sync_directory, write_json
from volrep.agent.store.checked_disks import CHECKSUMS, ChecksumState
from volrep.agent.store.copy_on_write import HISTORY
from volrep.agent.store.disks import Disks, ImageDisks
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.volume.local import FILE, Home, own_image_names
from volrep.kernel_shim.images import is_device, size_of
from volrep.kernel_shim.patches import MAX_DISKS
from volrep.kernel_shim.reflinks import reflink

_RECORD = "kept.json"
_FOUND_SECONDS = 30 * 86_400.0
_SPARE_BYTES, _TRIAL_BYTES = 8 << 20, 64 << 10


class KeptRecord(msgspec.Struct, frozen=True):
    """A history that this node went on keeping when it stopped being a backup of the volume, for that `reason`.

    `since_ns` and `ended_ns` are this node's wall times of the first point and of that end. `age_seconds` is its
    running time since. `was_moved` means that the images are the backup's own files, and no copies. `rewound_in` is the
    primary term for which the volume was taken back to a point.
    """

    volume: str
    volume_id: str
    reason: str
    images: list[str]
    sector_bytes: int
    keep_seconds: float
    since_ns: int | None
    ended_ns: int
    points: int
    history_bytes: int
    age_seconds: float = 0.0
    was_moved: bool = False
    rewound_in: str | None = None
    checksums: ChecksumState = ChecksumState()


class KeptFolders:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._root = layout, layout.root / "kept"

    def load(self) -> tuple[dict[str, KeptRecord], list[str]]:
        """The records by folder, and why any could not be read. Deletes the copies that never got their history."""
        records, troubles = {}, []
        for path in sorted(self._root.glob("*/")):
            try:
                record = _read(path / _RECORD)
            except (VolrepError, OSError) as error:
                troubles.append(str(error))
                continue
            has_history = self.stores(path.name).exists(HISTORY)
            if record and (has_history or record.age_seconds or record.was_moved):
                records[path.name] = record
            elif has_history:
                records[path.name] = _record_for(path)
            elif "-" in path.name:  # not a volume's own folder, which the operator may have put here
                shutil.rmtree(path, ignore_errors=True)
        return records, troubles

    def path_of(self, name: str) -> str:
        return str(self._root / name)

    def stores(self, name: str) -> LmdbFolder:
        return LmdbFolder(self._root / name)

    def can_move(self, home: Home) -> bool:
        """Whether the images lie in the volume's folder, and that on the filesystem of the state directory."""
        is_alone = not home.beneath and all(map(home.owns, home.images))
        return is_alone and not home.path.is_symlink() and home.path.stat().st_dev == self._layout.root.stat().st_dev

    def can_share(self, disks: ImageDisks) -> bool:
        """Whether `share_images` would work."""
        try:
            with tempfile.TemporaryFile(dir=self._layout.root) as trial:
                for fd in disks.fds:
                    trial.truncate(0)
                    reflink(fd, trial.fileno(), _TRIAL_BYTES if size_of(fd) > _TRIAL_BYTES else 0)
        except OSError:
            return False
        return True

    def lacking_bytes(self, disks: ImageDisks) -> int:
        """How much more room a copy of these images needs."""
        need_bytes = sum(size_of(fd) if is_device(fd) else os.fstat(fd).st_blocks * 512 for fd in disks.fds)
        return max(0, need_bytes + _SPARE_BYTES - shutil.disk_usage(self._layout.root).free)

    def share_images(self, name: str, disks: ImageDisks) -> None:
        with contextlib.closing(self.make_images(name, [0] * len(disks.fds))) as copies:
            for source, target in zip(disks.fds, copies.fds, strict=True):
                reflink(source, target)
            copies.sync()

    def make_images(self, name: str, sizes: Sequence[int]) -> ImageDisks:
        """Opens them for writing. Those that exist keep their content."""
        make_private(self._make_root() / name)
        sync_directory(self._root)
        disks = self._open(name, own_image_names(len(sizes)), os.O_RDWR | os.O_CREAT)
        try:
            disks.grow(sizes)
        except OSError:
            disks.close()
            raise
        return disks

    def open_images(self, name: str, record: KeptRecord) -> Disks:
        return self._open(name, record.images, os.O_RDONLY)

    def save(self, name: str, record: KeptRecord) -> None:
        write_json(self._root / name / _RECORD, msgspec.to_builtins(record))

    def take_history(self, name: str, home: Home) -> None:
        """If this raises, the history may have moved all the same."""
        home.folder.move(HISTORY, self._root / name)

    def take_checksums(self, name: str, home: Home) -> None:
        home.folder.move_file(CHECKSUMS, self._root / name)
        sync_directory(self._root / name)

    def take_folder(self, name: str, home: Home, record: KeptRecord) -> None:
        """Nothing in it may be open. If this raises, the folder may have moved all the same."""
        write_json(home.path / _RECORD, msgspec.to_builtins(record))
        home.path.rename(self._make_root() / name)
        sync_directory(self._root)
        sync_directory(home.path.parent)
        for entry in list((self._root / name).iterdir()):  # among the rest are an archive's secrets
            if entry.suffix != ".img" and not entry.name.startswith((_RECORD, HISTORY, CHECKSUMS)):
                entry.unlink()

    def has_history(self, name: str) -> bool:
        return self.stores(name).exists(HISTORY)

    def delete(self, name: str, record: KeptRecord | None = None) -> None:
        """Images that were moved here go back to the volume's folder, where a removal leaves them on other nodes."""
        if not (path := self._root / name).exists():
            return
        self.stores(name).delete(HISTORY)
        for entry in list(path.iterdir()):
            if entry.suffix == ".img" and record and record.was_moved:
                self._give_back(entry, record)
            elif entry.name != _RECORD:
                entry.unlink()
        shutil.rmtree(path)
        sync_directory(self._root)

    def _give_back(self, image: Path, record: KeptRecord) -> None:
        """A node that is a backup again has a later copy. An image that was set aside is like no other."""
        folder = self._layout.volumes / record.volume_id
        if image.name in record.images and (folder / FILE).exists():
            image.unlink()
            return
        make_private(folder)
        try:
            os.link(image, folder / image.name)
        except OSError as error:
            if error.errno == errno.EEXIST and image.samefile(folder / image.name):
                return
            image.rename(folder / f"{image.stem}-{image.parent.name.rpartition('-')[2]}.img")
        finally:
            sync_directory(folder)

    def _make_root(self) -> Path:
        make_private(self._root)
        sync_directory(self._layout.root)
        return self._root

    def _open(self, name: str, images: Sequence[str], flags: int) -> ImageDisks:
        with contextlib.ExitStack() as opened:
            fds = []
            for image in images:
                fds.append(os.open(self._root / name / image, flags, 0o600))
                opened.callback(os.close, fds[-1])
            disks = ImageDisks(fds, list(map(size_of, fds)))
            opened.pop_all()
        return disks


def _record_for(path: Path) -> KeptRecord:
    """For a volume's folder that the operator has put here, to read it on a node that no peer can disturb."""
    name = path.name
    with contextlib.suppress(VolrepError, OSError, LookupError, TypeError):
        name = str((read_json(path / FILE) or {})["descriptor"]["name"])
    images = list(itertools.takewhile(lambda image: (path / image).exists(), own_image_names(MAX_DISKS)))
    return KeptRecord(
        name, path.name, "removed", images or own_image_names(1), 512, _FOUND_SECONDS, since_ns=None,
        ended_ns=path.stat().st_mtime_ns, points=0, history_bytes=0, was_moved=True,
    )  # fmt: skip


def _read(path: Path) -> KeptRecord | None:
    try:
        return None if (content := read_json(path)) is None else msgspec.convert(content, KeptRecord)
    except msgspec.ValidationError:
        raise damaged_file(path) from None
