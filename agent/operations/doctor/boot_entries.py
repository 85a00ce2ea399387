"""`doctor`: boot entries that would use an image behind volrep's back, or wait for a volume in vain."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

from volrep.agent.keeper.leftovers import DEVICE_LINKS
from volrep.agent.operations.doctor.boot_tables import MOUNTABLE_LINKS, Entry, read_entries
from volrep.agent.operations.doctor.findings import Finding
from volrep.agent.operations.doctor.images import Image
from volrep.kernel_shim import devices

_CONTENT_LINKS = {"uuid": "ID_FS_UUID_ENC", "label": "ID_FS_LABEL_ENC"}
_PARTITION_LINKS = {"partuuid": "ID_PART_ENTRY_UUID", "partlabel": "ID_PART_ENTRY_NAME"}

Use = Literal["image", "inner partition", "volume", "unannounced link", "logical volume"]


def check_entries(images: Sequence[Image], root: Path = Path("/")) -> Iterator[Finding]:
    for entry in read_entries(root):
        for image in images:
            if fault := _fault_of(entry, image, root):
                yield Finding(entry.kind, image.volume, "problem", f"{entry.where} {fault[0]}.", fault[1])


def _fault_of(entry: Entry, image: Image, root: Path) -> tuple[str, str] | None:
    """What is wrong with the entry, and the advice."""
    if not (use := _use_of(entry.path, image)):
        return None
    unit = f"volrep-{'lvm' if use == 'logical volume' else 'volume'}@{image.volume}.service"
    instead = f"Name {MOUNTABLE_LINKS / image.export} instead, {_ordering(entry, unit)}."
    bypass = f"names {entry.source}, the image of {image.volume}, which would then be used without replication"
    if entry.kind == "initramfs":
        advice = "Take that out, and run `update-initramfs -u -k all`."
        return f"has the initramfs use {image.volume}, before volrep can run", advice
    if use == "inner partition":
        advice = "Take the entry out. Give the volume to a virtual machine, or replicate each partition as a disk."
        return f"names {entry.source}, a partition inside the image of {image.volume}", advice
    if use == "image" and image.device:
        return bypass, instead
    if use == "unannounced link":
        return f"names {entry.path}, for which systemd would wait in vain", instead
    if "noauto" in entry.options or _is_ordered(entry, unit, root):
        return None
    early = f"needs {image.volume} before volrep can serve it, which can stop the boot"
    return bypass if use == "image" else early, f"Keep the entry, {_ordering(entry, unit)}."


def _use_of(path: str, image: Image) -> Use | None:
    """What of this image or its volume the path leads to, now or once udev has its rules."""
    served = str(DEVICE_LINKS / image.export)
    if path == served:
        return "unannounced link"
    if path == str(MOUNTABLE_LINKS / image.export):
        return "volume"
    if not path.startswith("/dev/"):  # it is not followed, since it may lead onto a hung mount
        return "image" if path in (image.path, image.node) else None
    place, nodes = os.path.realpath(path), [served, image.device.node if image.device else None, *image.partitions]
    ours = {devices.number_at(node) for node in nodes if node}
    # A name that leads to an unrelated device means that one, though a virtual machine's image may have it too.
    if (number := devices.number_at(place)) is not None and number not in ours:
        if not devices.beneath(number) & ours:
            return None
        return "logical volume" if image.holding("LVM2_member") else "volume"
    part = _part_named(path, image) if path.startswith("/dev/disk/") else None
    if (part or place) in image.partitions:
        return "inner partition"
    if part and path.split("/")[3].removeprefix("by-") in _CONTENT_LINKS:
        return "volume"
    if part or path == image.path or place == image.node:
        return "image"
    return "logical volume" if _is_logical_volume(path, image) else None


def _part_named(path: str, image: Image) -> str | None:
    """The image or the partition in it that udev would give this link, were it not for volrep's rules."""
    for node, signature in image.signatures.items():
        for folder, key in (_CONTENT_LINKS | _PARTITION_LINKS).items():
            if key in signature and path == f"/dev/disk/by-{folder}/{signature[key]}":
                return node
    return None


def _is_logical_volume(path: str, image: Image) -> bool:
    if found := re.fullmatch(r"/dev/mapper/((?:[^-]|--)+)-[^-].*", path):
        return found[1].replace("--", "-") in image.volume_groups
    return bool((found := re.fullmatch(r"/dev/([^/]+)/[^/]+", path)) and found[1] in image.volume_groups)


def _is_ordered(entry: Entry, unit: str, root: Path) -> bool:
    if "_netdev" not in entry.options:
        return False
    if entry.kind == "fstab":
        return f"x-systemd.requires={unit}" in entry.options
    drop_ins = (root / "etc/systemd/system" / f"{_unit_of_mapping(entry.target)}.d").glob("*.conf")
    text = "\n".join(path.read_text(errors="replace") for path in drop_ins)
    wanted = re.escape(unit)
    return all(re.search(rf"^\s*({keys})\s*=.*{wanted}", text, re.M) for keys in ("Requires|BindsTo", "After"))


def _ordering(entry: Entry, unit: str) -> str:
    if entry.kind == "fstab":
        return f"with the options _netdev,nofail,x-systemd.requires={unit}"
    return (
        f"with the options _netdev,nofail. crypttab has no x-systemd.requires=, so add Requires={unit} and "
        f"After={unit} under [Unit] with `systemctl edit '{_unit_of_mapping(entry.target)}'`"
    )


def _unit_of_mapping(name: str) -> str:
    escaped = re.sub(rb"[^\w:.]|^\.", lambda byte: b"\\x%02x" % ord(byte[0]), os.fsencode(name))
    return f"systemd-cryptsetup@{escaped.decode()}.service"
