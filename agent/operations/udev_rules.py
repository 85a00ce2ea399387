"""The udev rules that name this node's device images, so that nothing claims one at boot before the node does.

systemd/12-volrep.rules acts on what they find. Each image has a file of its own, whose name ends in a hash of its
content. So a listing, even that of an initramfs, tells whether a rule is there and current.
"""

import contextlib
import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.layout import Layout, sync_directory
from volrep.agent.volume.api import FILE, Home
from volrep.kernel_shim import devices
from volrep.kernel_shim.probing import output_of, signature_of

RULES_FOLDER = Path("/etc/udev/rules.d")
COMMON_RULES = "12-volrep.rules"
IMAGE_RULES = "12-volrep-image-*.rules"

# In the order of preference. A member of an array or of a btrfs filesystem has a UUID of its own.
_CONTENT_KEYS = ("ID_PART_ENTRY_UUID", "ID_FS_UUID_SUB_ENC", "ID_FS_UUID_ENC", "ID_PART_TABLE_UUID")
_PROBE = 'IMPORT{builtin}="blkid"'


@dataclass(frozen=True)
class DeviceImage:
    """`number` is None while the device is absent, or the node has yet to recognise it."""

    volume: str
    key: str
    path: str
    number: int | None
    has_unique_name: bool

    @property
    def node(self) -> str | None:
        return None if self.number is None else devices.node_of(self.number)

    def rule(self) -> tuple[str, str] | None:
        """The name and the text of its file. There is none for a device with neither a name nor a UUID."""
        if self.number is None or not (node := self.node):
            return None
        if not (match := _by_name(self.number) if self.has_unique_name else _by_content(node)):
            return None
        text = (
            f"# An image of the volume {self.volume}. volrep writes and removes this file.\n"
            f'ACTION!="remove", SUBSYSTEM=="block", {match}, ENV{{VOLREP_ROLE}}="image"\n'
        )
        return IMAGE_RULES.replace("*", f"{self.key}-{hashlib.sha256(os.fsencode(text)).hexdigest()[:8]}"), text


@dataclass(frozen=True)
class Changes:
    """`missing` has the image and the text for each file that should be there. `stale` files should not."""

    missing: dict[Path, tuple[DeviceImage, str]]
    stale: list[Path]


def device_images(home: Home) -> Iterator[DeviceImage]:
    for disk, path in enumerate(home.given_images):
        known = home.identity(disk)
        if not (known.is_device if known else path.startswith("/dev/") and not os.path.isfile(path)):
            continue
        named = devices.named(known.name) if known and known.name else []
        # Several disks can have one serial, and a rule for that would hide them all.
        has_unique_name = len(named) == 1 and bool(devices.naming_attributes(named[0]))
        number = named[0] if has_unique_name else devices.number_at(known.place) if known else None
        if known and number is not None and not has_unique_name:
            # Older kernels have no disk sequence number, so another device can have the same attachment.
            is_same = (devices.name_of(number), devices.attachment_of(number)) == (known.name, known.attachment)
            number = number if is_same else None
        yield DeviceImage(home.local.descriptor.name, f"{home.path.name}-{disk}", path, number, has_unique_name)


def readable_homes(layout: Layout) -> Iterator[Home]:
    for record in sorted(layout.volumes.glob(f"*/{FILE}")):
        with contextlib.suppress(VolrepError):
            yield Home.load(record.parent)


def compare(layout: Layout, folder: Path) -> Changes:
    """A rule stays for as long as it may be needed: while its device is away, or its volume's record unreadable."""
    homes, present = list(readable_homes(layout)), set(folder.glob(IMAGE_RULES))
    unreadable = {record.parent.name for record in layout.volumes.glob(f"*/{FILE}")} - {h.path.name for h in homes}
    wanted, kept = {}, {path for volume in unreadable for path in rules_of(volume, folder)}
    for image in (image for home in homes for image in device_images(home)):
        if rule := image.rule():
            wanted[folder / rule[0]] = image, rule[1]
        elif image.number is None:
            kept.update(rules_of(image.key, folder))
        else:  # its UUID may only have been unreadable this time, but a rule by name is for a former image
            kept.update(path for path in rules_of(image.key, folder) if _PROBE.encode() in path.read_bytes())
    missing = {path: rule for path, rule in wanted.items() if not _holds(path, rule[1])}
    return Changes(missing, sorted(present - kept - set(wanted)))


def rules_of(key: str, folder: Path) -> list[Path]:
    return list(folder.glob(IMAGE_RULES.replace("*", f"{key}-*")))


def update(layout: Layout, folder: Path) -> Changes:
    """Durable when it returns. New rules come before old ones go, so that no image is ever without one."""
    changes = compare(layout, folder)
    for path, (_, text) in changes.missing.items():
        draft = folder / f".volrep-{os.getpid()}.new"
        with open(draft, "wb") as file:
            file.write(os.fsencode(text))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    for path in changes.stale:
        path.unlink(missing_ok=True)
    if changes.missing or changes.stale:
        sync_directory(folder)
    return changes


def apply_now(changes: Changes) -> None:
    """Has a running udev look again at the devices that have become images, or may have ceased to be."""
    if not (changes.missing or changes.stale) or output_of("udevadm", "control", "--reload") is None:
        return
    selections = [f"--parent-match={image.node}" for image, _ in changes.missing.values()]
    for selection in [*selections, *(["--property-match=VOLREP_ROLE=image"] if changes.stale else [])]:
        output_of("udevadm", "trigger", "--action=change", "--subsystem-match=block", "--settle", selection)


def _by_name(number: int) -> str:
    disk = devices.naming_attributes(number)
    if (start := devices.start_of(number)) is None:
        return f'ENV{{DEVTYPE}}=="disk", {_matches("ATTR", disk)}'
    return f'ATTR{{start}}=="{start}", {_matches("ATTRS", disk)}'


def _by_content(node: str) -> str | None:
    """Among the devices of one driver, which leaves out the volume's own."""
    signature, driver = signature_of(node), re.split(r"(?<=d)[a-z]*\d*$|\d", os.path.basename(node))[0]
    if not (key := next((key for key in _CONTENT_KEYS if key in signature), None)):
        return None
    kind = "partition" if "ID_PART_ENTRY_NUMBER" in signature else "disk"
    # udev tests properties before it imports any, whatever their order in a line.
    candidates = f'KERNEL=="{driver}*", ENV{{DEVTYPE}}=="{kind}"'
    return f"{candidates}, {_PROBE}\n{candidates}, {_matches('ENV', {key: signature[key]})}"


def _matches(kind: str, values: Mapping[str, str]) -> str:
    """udev cannot quote the characters of its patterns, so each stands for any one character."""
    patterns = {key: re.sub(r'[][*?|"\\\x00-\x1f]', "?", value) for key, value in values.items()}
    return ", ".join(f'{kind}{{{key}}}=="{pattern}"' for key, pattern in patterns.items())


def _holds(path: Path, text: str) -> bool:
    try:
        return path.read_bytes() == os.fsencode(text)
    except OSError:
        return False
