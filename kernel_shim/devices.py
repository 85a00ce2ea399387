"""What sysfs says of block devices, and their names that outlast a reboot. Nothing here opens a device."""

import contextlib
import glob
import os
import stat
from pathlib import Path

SYSFS = Path("/sys")

# In the order of preference. Each driver has only some of them.
_NAMES = (
    ("dm/uuid", "mapper UUID"),
    ("dm/name", "mapper name"),
    ("md/uuid", "md UUID"),
    ("wwid", "WWID"),
    ("device/wwid", "WWID"),
    ("serial", "serial"),
    ("device/serial", "serial"),
    ("device/vpd_pg80", "serial"),
)
_VPD_HEADER_BYTES = 4
_STABLE_LINKS = ("/dev/mapper/*", "/dev/disk/by-id/*", "/dev/disk/by-partuuid/*")
_CONTENT_LINKS = ("/dev/disk/by-uuid/", "/dev/disk/by-label/", "/dev/disk/by-id/lvm-pv-uuid-")


def present() -> list[int]:
    """The numbers of all devices that have a size."""
    numbers = [os.makedev(*map(int, entry.name.split(":"))) for entry in (SYSFS / "dev/block").glob("*:*")]
    return sorted(number for number in numbers if size_bytes(number))


def size_bytes(number: int) -> int:
    return int(_read(_folder(number) / "size") or 0) * 512


def name_of(number: int) -> str:
    """The name that the device itself has, such as "serial X12", or "" if it has none."""
    folder = _folder(number)
    if not (folder / "partition").exists():
        return _name_of_disk(folder)
    disk = _name_of_disk(folder.parent)
    return disk and f"{disk}, from sector {_read(folder / 'start')}"


def naming_attributes(number: int) -> dict[str, str]:
    """The attributes of its disk that its name is made from, as udev reads them. udev cannot read a binary one."""
    folder = _folder(number)
    disk = folder.parent if (folder / "partition").exists() else folder
    if (disk / "loop/backing_file").exists():
        chosen = ["loop/backing_file", "loop/offset"]
    else:
        chosen = [attribute for attribute, _ in _NAMES if _read(disk / attribute).strip("0-")][:1]
    values = {attribute: _read(disk / attribute, strip=False).partition("\0")[0].rstrip() for attribute in chosen}
    return values if all(values.values()) else {}


def start_of(number: int) -> int | None:
    """A partition's first sector."""
    start = _read(_folder(number) / "start")
    return int(start) if start else None


def partitions_of(number: int) -> list[int]:
    entries = sorted(_folder(number).glob("*/partition"))
    return [os.makedev(*map(int, text.split(":"))) for entry in entries if (text := _read(entry.with_name("dev")))]


def beneath(number: int) -> set[int]:
    """The devices that a mapping or an array is stacked on, at any depth."""
    texts = [_read(entry / "dev") for entry in _folder(number).glob("slaves/*")]
    lower = {os.makedev(*map(int, text.split(":"))) for text in texts if text}
    return lower.union(*map(beneath, lower))


def named(name: str) -> list[int]:
    return [number for number in present() if name_of(number) == name]


def instance_of(number: int) -> str:
    """What tells two devices apart that had one name in turn, where the kernel shows it.

    That is a partition's UUID, or the inode of a loop's backing file.
    """
    folder = _folder(number)
    if backing := _read(folder / "loop/backing_file", strip=False):
        with contextlib.suppress(OSError):
            return f"inode {os.stat(backing).st_ino}"
    return _events(folder).get("PARTUUID", "")


def attachment_of(number: int) -> str:
    """Stays the same only while the device stays attached, and the machine up."""
    folder = _folder(number)
    disk = folder.parent if (folder / "partition").exists() else folder
    boot = _read(Path("/proc/sys/kernel/random/boot_id"))
    return f"{boot} {os.major(number)}:{os.minor(number)} {_read(disk / 'diskseq')}".strip()


def could_swap(number: int, other: int) -> bool:
    """Whether one driver numbers both, and `other` can be read as a disk in its own right."""
    folder = _folder(other)
    is_usable = not any((folder / "holders").glob("*")) and _read(folder / "dm/suspended") != "1"
    return is_usable and folder.name[:2] == _folder(number).name[:2]


def node_of(number: int) -> str | None:
    """The device's own node in /dev."""
    path = f"/dev/{_events(_folder(number)).get('DEVNAME', '')}"
    return path if number_at(path) == number else None


def stable_path(number: int) -> str | None:
    """A link that udev keeps pointing at the device."""
    links = (link for pattern in _STABLE_LINKS for link in sorted(glob.glob(pattern)))
    found = (link for link in links if os.path.islink(link) and number_at(link) == number)
    return next((link for link in found if not is_content_link(link)), None)


def is_content_link(path: str) -> bool:
    """Whether udev derives the link from what a device holds, so that it can lead to any copy of that."""
    return os.path.normpath(path).startswith(_CONTENT_LINKS)


def number_at(path: str) -> int | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_rdev if stat.S_ISBLK(status.st_mode) else None


def _name_of_disk(folder: Path) -> str:
    if backing := _read(folder / "loop/backing_file", strip=False):
        offset = int(_read(folder / "loop/offset") or 0)
        printable = os.fsencode(backing).decode(errors="backslashreplace")
        return f"loop on {printable}" + (f", from byte {offset}" if offset else "")
    for attribute, kind in _NAMES:
        value = _read(folder / attribute, skip_bytes=_VPD_HEADER_BYTES if "vpd" in attribute else 0)
        if value.strip("0-"):  # an array without a superblock has a UUID of zeros
            return f"{kind} {value}"
    return ""


def _folder(number: int) -> Path:
    return Path(os.path.realpath(SYSFS / f"dev/block/{os.major(number)}:{os.minor(number)}"))


def _events(folder: Path) -> dict[str, str]:
    lines = _read(folder / "uevent", strip=False).split("\n")
    return {key: value for key, _, value in (line.partition("=") for line in lines)}


def _read(path: Path, *, strip: bool = True, skip_bytes: int = 0) -> str:
    """An attribute that is missing, or that the device cannot supply, is empty. `strip` removes firmware's padding."""
    try:
        content = path.read_bytes()[skip_bytes:]
    except OSError:
        return ""
    if not strip:
        return os.fsdecode(content.removesuffix(b"\n"))
    return b" ".join(content.replace(b"\0", b" ").split()).decode("ascii", "backslashreplace")
