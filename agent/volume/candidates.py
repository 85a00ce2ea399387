"""Looking at a file or a device without claiming or changing it, to learn whether it is an image of this node."""

import contextlib
import os
import stat
from collections.abc import Iterator

import msgspec

from volrep.agent.keeper.leftovers import has_frontend
from volrep.agent.replication.backup import replica as replicas
from volrep.agent.replication.backup import replica_state
from volrep.agent.replication.primary import source_state
from volrep.agent.store import formats
from volrep.agent.store.disks import Samples, fingerprint_of, samples_of
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.volume.identity import Candidate, Identity, Stored, has_content
from volrep.agent.volume.images import check_kind
from volrep.agent.volume.local import Home
from volrep.kernel_shim import devices, inodes, loop
from volrep.kernel_shim.images import is_device, is_hollow, size_of


def identify(fd: int, place: str) -> Identity:
    if is_device(fd):
        return identify_device(os.fstat(fd).st_rdev, place)
    return Identity(False, inodes.filesystem_of(fd), inodes.inode_of(fd), place)


def identify_device(number: int, place: str) -> Identity:
    return Identity(True, devices.name_of(number), devices.instance_of(number), place, devices.attachment_of(number))


def identify_path(place: str) -> Identity:
    """For an image that the operator has just named."""
    if devices.number_at(place) is None:
        check_kind(place)
    with reading(place) as fd:
        return msgspec.structs.replace(identify(fd, place), samples=samples_of(fd, size_of(fd)))


def stored_of(home: Home, disk: int) -> Stored | None:
    """None if the role has no store, or a damaged one."""
    folder, is_primary = home.folder, home.local.role == "primary"
    name = source_state.STORE if is_primary else replicas.STORE
    with contextlib.suppress(Damaged, IndexError):
        if not folder.exists(name):
            return None
        if is_primary:
            source = formats.require(folder.open(name), source_state.STATE_KEY, source_state.SourceState)
            return Stored(source.fingerprints[disk], is_quiet=False)
        copy = formats.require(folder.open(name), replica_state.STATE_KEY, replica_state.ReplicaState)
        return Stored(copy.fingerprints[disk], copy.quiet, copy.successors[disk] if copy.successors else None)
    return None


def looks_like_image(home: Home, disk: int, place: str) -> bool:
    """Whether what the operator has named has the content that this node left. A blank disk looks like every other."""
    with reading(place) as fd, Candidates(home, disk) as candidates:
        found, known = candidates.of(fd, place), home.identity(disk)
        if found.identity.is_device and not any(samples_of(fd, size_of(fd)).digests):
            return False
        # Most samples of an older snapshot match too, but that has another name.
        if known and known.is_device and known.name == found.identity.name and has_content(known, found):
            return True
        return found.is_as_stored()


@contextlib.contextmanager
def reading(path: str) -> Iterator[int]:
    """Unlike a claim, this keeps nobody from mounting a device, and does not make udev probe it again."""
    fd = os.open(path, os.O_RDONLY)
    try:
        yield fd
    finally:
        os.close(fd)


class Candidates(contextlib.ExitStack):
    """Candidates for one disk of a volume. They can be used until this is closed."""

    def __init__(self, home: Home, disk: int) -> None:
        super().__init__()
        self._home, self._disk = home, disk

    def at(self, place: str) -> Candidate:
        return self.of(self.enter_context(reading(place)), place)

    def of(self, fd: int, place: str) -> Candidate:
        def samples(size_bytes: int) -> Samples | None:
            with contextlib.suppress(OSError):
                return samples_of(fd, size_bytes) if size_bytes <= size_of(fd) else None
            return None

        def rivals() -> list[Candidate]:
            status = os.fstat(fd)
            return self.devices_like(status.st_rdev, size_of(fd)) if stat.S_ISBLK(status.st_mode) else []

        is_in_folder = self._home.owns(place) and not is_device(fd)
        return Candidate(
            identify(fd, place), is_in_folder, lambda: is_hollow(fd), lambda: self._is_as_stored(fd), samples, rivals
        )

    def devices_like(self, number: int, *sizes: int) -> list[Candidate]:
        """The other devices of the same driver that have one of these sizes, or the size that the image had."""
        known, stored = self._home.identity(self._disk), stored_of(self._home, self._disk)
        sizes += (known.samples.size_bytes,) if known and known.samples else ()
        sizes += (stored.fingerprint.size_bytes,) if stored else ()
        found = []
        for other in devices.present():
            if other == number or devices.size_bytes(other) not in sizes or not devices.could_swap(number, other):
                continue
            # Where the image has a name, no device with another can be taken for it, so none need be opened.
            if (node := devices.node_of(other)) and (known is None or devices.name_of(other) == known.name):
                with contextlib.suppress(OSError):
                    found += [] if has_frontend(loop.backing_file(node) or "") else [self.at(node)]
        return found

    def _is_as_stored(self, fd: int) -> bool:
        with contextlib.suppress(OSError):
            if stored := stored_of(self._home, self._disk):
                fitting = (one for one in stored.fingerprints if one.size_bytes <= size_of(fd))
                return any(fingerprint_of(fd, one.size_bytes).same_content(one) for one in fitting)
        return False
