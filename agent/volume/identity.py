"""What an image is, apart from its path, and the rules by which this node recognises one as its own.

what the path leads to                                                     a primary       a backup
the same device or inode                                                   serves it       writes it
a device without a name of its own, with the content that was left         serves it       writes it
any other device                                                           waits           waits
a file in the volume's folder, or a copy with the same size and time       serves it       writes it
another file in the same place, with the content that was left or none     serves it       writes it
any other file in the same place                                           serves it       waits
any other file elsewhere, or on another filesystem                         waits           waits

Whether the content is still what the stored state describes is a separate question, which fingerprints answer.
Nothing here does I/O.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import msgspec

from volrep.agent.store.disks import Fingerprint, Samples, likeness


class Identity(msgspec.Struct, frozen=True, omit_defaults=True):
    """An image as this node last opened it. `place` is its path with the links resolved.

    A device has its WWID, serial, mapper or md UUID or backing file as its `name`, if it has any. A file has its
    filesystem, and its inode as the `instance`. A device `has_namesakes` once another has been seen with its name.
    `attachment` is the same for as long as a device stays attached. `samples` are of the content, which is `in_use`
    while it may be changing.

    A primary's file `was_displaced` if its path stopped leading to it while it was served. What lies there now lacks
    the later writes, which are in the file `rescued` if the image was deleted.
    """

    is_device: bool
    name: str = ""
    instance: str = ""
    place: str = ""
    attachment: str = ""
    has_namesakes: bool = False
    samples: Samples | None = None
    in_use: bool = False
    was_displaced: bool = False
    rescued: str = ""

    def is_same(self, other: "Identity") -> bool:
        """Whether the names alone say so. Only newer kernels show a device's `instance`."""
        if (self.is_device, self.name) != (other.is_device, other.name):
            return False
        if not self.name:
            return self.attachment == other.attachment
        return self.instance == other.instance or (self.is_device and not (self.instance and other.instance))

    def __str__(self) -> str:
        if self.is_device:
            return f"the device with {self.name}" if self.name else "a device without a serial number"
        return f"the file with {self.instance} in {self.name}"


@dataclass(frozen=True)
class Candidate:
    """What a path leads to. The functions cost I/O, so they are called only where the names leave a doubt.

    `is_as_stored` compares it with the fingerprint in the role's store. `samples` reads it up to a given size.
    `rivals` are the other devices that could have had its path.
    """

    identity: Identity
    is_in_folder: bool
    is_blank: Callable[[], bool]
    is_as_stored: Callable[[], bool]
    samples: Callable[[int], Samples | None]
    rivals: Callable[[], Sequence["Candidate"]]


@dataclass(frozen=True)
class Stored:
    """What the role's store says of an image. Unless `is_quiet`, it may have been written since.

    After `adopt` has moved a copy, `fingerprint` may still be the former image's. `successor` is then the new one's,
    until the first write.
    """

    fingerprint: Fingerprint
    is_quiet: bool
    successor: Fingerprint | None = None

    @property
    def fingerprints(self) -> list[Fingerprint]:
        return [self.fingerprint, *filter(None, [self.successor])]


def is_recognised(known: Identity, found: Candidate, *, is_primary: bool) -> bool:
    if known.is_device or found.identity.is_device:
        return _is_same_device(known, found)
    if known.is_same(found.identity):
        return True
    if known.was_displaced and is_primary:
        return not known.in_use and found.is_as_stored()
    if found.is_in_folder or found.is_as_stored():
        return True
    if (known.place, known.name) != (found.identity.place, found.identity.name):
        return False
    return is_primary or found.is_blank() or has_content(known, found)


def is_recognised_without_identity(
    stored: Stored | None, found: Candidate, now: Fingerprint, *, is_primary: bool, was_just_held: bool
) -> bool:
    """For the state of a release that kept only a path.

    The image `was_just_held` if only the agent has restarted. One that was killed while it wrote leaves no other proof.
    """
    is_device = found.identity.is_device
    if found.is_in_folder or (stored is None and is_primary and not is_device):
        return True
    if stored is None:
        return False
    if was_just_held and not stored.is_quiet:
        return True
    if not any(is_device == (not fingerprint.inode) for fingerprint in stored.fingerprints):
        return False
    if is_device:  # one that is held open keeps its number, so no other can have taken its path
        return found.is_as_stored() and (was_just_held or not any(rival.is_as_stored() for rival in found.rivals()))
    is_same_inode = (now.inode, now.size_bytes) == (stored.fingerprint.inode, stored.fingerprint.size_bytes)
    return is_primary or found.is_as_stored() or found.is_blank() or (is_same_inode and not stored.is_quiet)


def has_content(known: Identity, found: Candidate) -> bool:
    """Every sample must be as it was left, or most of them if the image was still being written."""
    share = _likeness(known, found)
    return share > 0.5 if known.in_use else share == 1


def _is_same_device(known: Identity, found: Candidate) -> bool:
    identity = found.identity
    if (known.is_device, known.name) != (identity.is_device, identity.name):
        return False
    if known.attachment == identity.attachment and known.is_same(identity):
        return bool(known.name) or known.in_use or has_content(known, found)
    # Some USB enclosures and virtual disks all have the same serial.
    rivals = [rival for rival in found.rivals() if rival.identity.name == known.name]
    if known.name and known.is_same(identity) and not rivals and not known.has_namesakes:
        return True
    share = _likeness(known, found)
    return has_content(known, found) and all(_likeness(known, rival) < share for rival in rivals)


def _likeness(known: Identity, found: Candidate) -> float:
    samples = found.samples(known.samples.size_bytes) if known.samples else None
    return likeness(known.samples, samples) if known.samples and samples else 0.0
