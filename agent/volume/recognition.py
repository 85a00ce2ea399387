"""Finding a volume's images when it opens, and claiming them only if `identity` says that they are its own."""

import contextlib
import logging
import os
import shlex
from collections.abc import Iterator, Sequence

from volrep.agent.base.errors import VolrepError
from volrep.agent.store.disks import fingerprint_of
from volrep.agent.volume.candidates import Candidates, identify, identify_device, reading, stored_of
from volrep.agent.volume.identity import Identity, has_content, is_recognised, is_recognised_without_identity
from volrep.agent.volume.images import check_kind, claimed
from volrep.agent.volume.local import Home
from volrep.kernel_shim import devices, inodes
from volrep.kernel_shim.images import size_of

_log = logging.getLogger(__name__)


@contextlib.contextmanager
def claimed_images(home: Home, *, exclusive: bool = False, is_restart: bool = False) -> Iterator[list[int]]:
    """Sets `home.images` to where they are. `is_restart` means that the node ran on while its agent was replaced."""
    was_just_held = _is_first_sight(home) and is_restart
    places = [at if at in home.beneath else _find(home, disk, was_just_held) for disk, at in enumerate(home.images)]
    with claimed(places, exclusive=exclusive, beneath=home.beneath) as fds:
        for disk, (fd, place) in enumerate(zip(fds, places, strict=True)):
            if not is_own(home, disk, fd, place, was_just_held=was_just_held):
                raise VolrepError(f"{place} changed while it was being opened. It will be tried again.")
        home.images = places
        yield fds


def resume_images(home: Home, fds: Sequence[int]) -> None:
    """Sets `home.images` for those that the keeper has kept open. Their paths may have changed since."""
    places = []
    for disk, (fd, given) in enumerate(zip(fds, home.given_images, strict=True)):
        known = home.identity(disk)
        is_known = known is not None and known.is_same(identify(fd, known.place))
        places.append(known.place if known and is_known else os.path.realpath(given))
    home.images = places


def is_own(home: Home, disk: int, fd: int, place: str, *, was_just_held: bool = False) -> bool:
    known, is_primary = home.identity(disk), home.local.role == "primary"
    with Candidates(home, disk) as candidates:
        found = candidates.of(fd, place)
        if known:
            return is_recognised(known, found, is_primary=is_primary)
        stored, now = stored_of(home, disk), fingerprint_of(fd, size_of(fd))
        return is_recognised_without_identity(stored, found, now, is_primary=is_primary, was_just_held=was_just_held)


def has_other_files(home: Home, fds: Sequence[int]) -> bool:
    """Whether an image is another file than before. Fingerprints miss that if the inode's number was used again."""
    pairs = zip(home.local.identities, fds, strict=False)
    return any(known and not known.is_device and known.instance != inodes.inode_of(fd) for known, fd in pairs)


def holds_image(home: Home, path: str) -> bool:
    """Whether the path is one of the volume's images, by either of its names or by the device's identity."""
    place, number = os.path.realpath(path), devices.number_at(path)
    if path in home.given_images or place in map(os.path.realpath, home.given_images):
        return True
    found = None if number is None else identify_device(number, place)
    return any(known and found and known.is_same(found) for known in home.local.identities)


def _is_first_sight(home: Home) -> bool:
    """True once for a record without identities. After a refusal, a restart of the agent must prove nothing."""
    if home.local.identities or all(map(home.owns, home.given_images)):
        return False
    with contextlib.suppress(OSError):
        home.save(identities=[None] * len(home.given_images))
        return True
    return False


def _find(home: Home, disk: int, was_just_held: bool) -> str:
    def is_at(place: str) -> bool:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if devices.number_at(place) is None:
                check_kind(place)
            elif not devices.size_bytes(os.stat(place).st_rdev):  # a node without a disk
                return False
            with reading(place) as fd:
                return is_own(home, disk, fd, place, was_just_held=was_just_held)
        return False

    given, known = home.given_images[disk], home.identity(disk)
    if is_at(place := os.path.realpath(given)):
        return place
    namesakes = _namesakes(known)
    if len(namesakes) == 1 and is_at(namesakes[0]):
        if home.images[disk] != namesakes[0]:
            name = home.local.descriptor.name
            _log.warning("%s: %s is no longer %s, so %s is used, which is", name, given, known, namesakes[0])
        return namesakes[0]
    raise VolrepError(f"{_doubt(home, disk, place)} {_way_out(home, disk, place, namesakes)}")


def _namesakes(known: Identity | None) -> list[str]:
    if not known or not known.is_device or not known.name:
        return []
    return [node for number in devices.named(known.name) if (node := devices.node_of(number))]


def _doubt(home: Home, disk: int, place: str) -> str:
    given, known = home.given_images[disk], home.identity(disk)
    refusal = "it is not served" if home.local.role == "primary" else "it is not written"
    number = devices.number_at(place)
    if not os.path.exists(place) or (number is not None and not devices.size_bytes(number)):
        return f"{given} is missing" + (f", and was {known}." if known and known.is_device else ".")
    if known is None:
        return f"{given} does not clearly hold what this node left there, and may be another disk now, so {refusal}."
    if known.was_displaced:
        return f"{given} was replaced while it was served, and lacks the writes since then, so {refusal}."
    with reading(place) as fd:
        found = identify(fd, place)
    if known.is_device and (found.is_device, found.name) == (True, known.name):
        return f"Neither a serial number nor its content shows that {given} is still this volume's disk, so {refusal}."
    return f"{given} was {known} and is now {found}, so {refusal}."


def _way_out(home: Home, disk: int, place: str, namesakes: Sequence[str]) -> str:
    known, name = home.identity(disk), home.local.descriptor.name
    likely = [known.rescued] if known and known.rescued else _lookalikes(home, disk, place) or namesakes
    path = shlex.quote(likely[0]) if len(likely) == 1 else "PATH"
    images = [path if number == disk else shlex.quote(image) for number, image in enumerate(home.given_images)]
    adopt = f"`volrep adopt {name} --image {' --image '.join(images)}`"
    hint = f"It seems to be {' or '.join(likely)}. " if likely else ""
    if home.local.role == "backup":
        return f"{hint}Put it back, or run {adopt} to keep the copy there."
    return f"{hint}Put it back, name the right image with {adopt}, or run `volrep failover {name}` on a backup."


def _lookalikes(home: Home, disk: int, place: str) -> list[str]:
    """Devices with the content that was left. A snapshot has that too, so only the operator can choose one."""
    known, number = home.identity(disk), devices.number_at(place)
    if number is None:
        return []
    with Candidates(home, disk) as candidates:
        found = candidates.devices_like(number)
        with contextlib.suppress(OSError):
            found.insert(0, candidates.at(place))
        places = [one.identity.place for one in found if (has_content(known, one) if known else one.is_as_stored())]
    return [devices.stable_path(devices.number_at(place) or 0) or place for place in places]
