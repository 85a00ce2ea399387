"""Keeping the identities of open images on record, and noticing when their paths stop leading to them."""

import contextlib
import errno
import logging
import os
from collections.abc import Sequence

from msgspec.structs import replace

from volrep.agent.store.disks import likeness, samples_of
from volrep.agent.volume.candidates import identify
from volrep.agent.volume.identity import Identity
from volrep.agent.volume.local import Home
from volrep.kernel_shim import devices
from volrep.kernel_shim.images import is_device, size_of
from volrep.kernel_shim.mounts import FILESYSTEM, mount_id_of, pinned

_STALE_LIKENESS = 0.9
# A failed disk or a lack of resources says nothing about where a path leads.
_NOT_THE_PATH = (errno.EIO, errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_log = logging.getLogger(__name__)


class ImageWatch:
    """`fds` are the open images, which lie at `home.images`. They stay the caller's."""

    def __init__(self, home: Home, fds: Sequence[int]) -> None:
        self._home, self._fds, self._is_primary = home, list(fds), home.local.role == "primary"
        self._folder, self._is_open = os.stat(home.path), True
        self._frontend_ids: dict[int, int] = {}
        self._identities = [self._first_identity(disk) for disk in range(len(fds))]
        self._prefer_stable_paths()
        self.record()

    def displaced(self) -> list[int]:
        """The disks whose files have been deleted, renamed or replaced. A claimed device cannot be."""
        files = [disk for disk in range(len(self._fds)) if not self._identities[disk].is_device]
        return [disk for disk in files if self._is_open and not self._is_at_its_path(disk)]

    def is_deleted(self, disk: int) -> bool:
        """Whether the open file has no name left."""
        with contextlib.suppress(OSError):
            return not os.fstat(self._fds[disk]).st_nlink
        return False

    def is_lost(self, disk: int) -> bool:
        """Whether the open file has been deleted, and no copy with its size and time has taken its place."""
        if not self.is_deleted(disk):
            return False
        with contextlib.suppress(OSError):
            ours, there = os.fstat(self._fds[disk]), os.stat(self._home.given_images[disk])
            return (ours.st_size, ours.st_mtime_ns) != (there.st_size, there.st_mtime_ns)
        return True

    def describe(self, disk: int) -> str:
        given = self._home.given_images[disk]
        if os.path.lexists(given):
            return f"{given} is no longer the file that is open"
        return f"{given} has been {'deleted' if self.is_deleted(disk) else 'moved'}"

    def has_lost_folder(self) -> bool:
        """Whether the volume's folder is another, or gone. The stores that are open are then the old folder's."""
        try:
            return not os.path.samestat(os.stat(self._home.path), self._folder)
        except OSError as error:
            return error.errno not in _NOT_THE_PATH

    def moved(self, disk: int) -> None:
        """The disk's descriptor is now that of another file."""
        self._identities[disk] = identify(self._fds[disk], self._home.images[disk])
        self.record()

    def record(self) -> None:
        """Call it every few seconds. It writes only when the record has become stale."""
        self._record({}, in_use=True)

    def close(self, *, is_settled: bool, rescued: dict[int, str] | None = None) -> None:
        """Call it before the descriptors are closed. From then on, no disk is displaced and nothing is recorded."""
        self._record(rescued or {}, in_use=not is_settled)
        self._is_open = False

    def _record(self, rescued: dict[int, str], *, in_use: bool) -> None:
        if not self._is_open:
            return
        # A backup that has just been promoted is still open as one.
        displaced = self.displaced() if self._home.local.role == "primary" else []
        for disk, fd in enumerate(self._fds):
            known = self._identities[disk]
            if known.is_device or not (self._is_primary or self._home.owns(known.place)):
                with contextlib.suppress(OSError):
                    now = samples_of(fd, size_of(fd))
                    is_fresh = in_use and known.samples and likeness(known.samples, now) >= _STALE_LIKENESS
                    known = known if is_fresh else replace(known, samples=now)
            kept = rescued.get(disk, "")
            self._identities[disk] = replace(known, in_use=in_use, was_displaced=disk in displaced, rescued=kept)
        self._home.save_if_possible(identities=list(self._identities))

    def _first_identity(self, disk: int) -> Identity:
        home = self._home
        identity = identify(self._fds[disk], home.images[disk])
        if identity.is_device and not identity.name:
            _log.warning(
                "%s: %s has no serial number, so after a reboot it is recognised only by samples of its content",
                home.local.descriptor.name, identity.place,
            )  # fmt: skip
        elif identity.is_device:
            number, known = os.fstat(self._fds[disk]).st_rdev, home.identity(disk)
            others = [n for n in devices.named(identity.name) if n != number and devices.could_swap(number, n)]
            identity = replace(identity, has_namesakes=bool(others or (known and known.has_namesakes)))
        return identity

    def _prefer_stable_paths(self) -> None:
        """Earlier releases kept the kernel's name, such as /dev/dm-1, in place of the path that they were given."""
        home, images = self._home, list(self._home.local.images)
        for disk, fd in enumerate(self._fds):
            if home.identity(disk) is None and is_device(fd):
                images[disk] = devices.stable_path(os.fstat(fd).st_rdev) or images[disk]
        if images != home.local.images:
            home.save_if_possible(images=images, identities=list(self._identities))

    def _is_at_its_path(self, disk: int) -> bool:
        """Never asks a frontend for attributes, since all its threads may be waiting for a lease or a backup."""
        try:
            fd = os.open(self._home.given_images[disk], os.O_PATH)
        except OSError as error:
            return error.errno in _NOT_THE_PATH
        try:
            ours = os.fstat(self._fds[disk])
            if self._is_frontend(disk, fd):
                return ours.st_nlink > 0
            return os.path.samestat(os.fstat(fd), ours)
        except OSError as error:
            return error.errno in _NOT_THE_PATH
        finally:
            os.close(fd)

    def _is_frontend(self, disk: int, fd: int) -> bool:
        """A file cannot be renamed while it has a mount on it. The list of mounts is read only when that is another."""
        if os.readlink(name := f"/proc/self/fd/{fd}") != self._home.images[disk]:
            return False
        if self._frontend_ids.get(disk) != (mount_id := mount_id_of(fd)):
            with pinned(name) as (_, stack):
                if not stack or stack[0].filesystem != FILESYSTEM:
                    return False
            self._frontend_ids[disk] = mount_id
        return True
