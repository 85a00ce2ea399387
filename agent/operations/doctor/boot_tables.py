"""The devices that a boot is told to use: by fstab, by crypttab and by the initramfs."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

# It leads to /dev/volrep. For a path under /dev, systemd would wait for udev to announce it.
MOUNTABLE_LINKS = Path("/run/volrep/dev")

_FSTAB, _CRYPTTAB = "etc/fstab", "etc/crypttab"
_RESUME, _COMMAND_LINE = "etc/initramfs-tools/conf.d/resume", "proc/cmdline"
_TAGS = {"UUID": "uuid", "LABEL": "label", "PARTUUID": "partuuid", "PARTLABEL": "partlabel", "ID": "id"}


class Entry(NamedTuple):
    """`source` is as written. `target` is a mount point, or the name of a mapping."""

    kind: Literal["fstab", "crypttab", "initramfs"]
    where: str
    source: str
    target: str = ""
    options: tuple[str, ...] = ()

    @property
    def path(self) -> str:
        """The path that systemd makes of the source."""
        tag, _, value = self.source.partition("=")
        if tag not in _TAGS:
            return os.path.normpath(self.source)
        return f"/dev/disk/by-{_TAGS[tag]}/" + re.sub(r"[^\w#+.:=@\x80-\U0010ffff-]", _escape, value.strip("\"'"))


def read_entries(root: Path) -> Iterator[Entry]:
    for where, (source, target, _, options) in _rows(root, _FSTAB):
        yield Entry("fstab", where, source, target, tuple(options.split(",")))
    for where, (target, source, _, options) in _rows(root, _CRYPTTAB):
        is_early = "initramfs" in options.split(",")
        yield Entry("initramfs" if is_early else "crypttab", where, source, target, tuple(options.split(",")))
    for where, (assignment, *_) in _rows(root, _RESUME):
        if assignment.startswith("RESUME="):
            yield Entry("initramfs", where, assignment.removeprefix("RESUME=").strip("\"'"))
    for key, value in re.findall(r"(?<!\S)(resume|rd\.luks\.uuid)=(\S+)", _text_of(root / _COMMAND_LINE)):
        source = value if key == "resume" else f"UUID={value.removeprefix('luks-')}"
        yield Entry("initramfs", f"The kernel's option {key}", source)


def change_times() -> list[int | None]:
    paths = [Path("/", name) for name in (_FSTAB, _CRYPTTAB, _RESUME)]
    return [_change_time(path) for path in paths]


def _change_time(path: Path) -> int | None:
    try:
        return path.stat().st_ctime_ns
    except OSError:
        return None


def _rows(root: Path, name: str) -> Iterator[tuple[str, list[str]]]:
    """The first four fields of each line, of which the missing ones are empty."""
    for number, line in enumerate(_text_of(root / name).split("\n"), 1):
        if (fields := line.split()) and not fields[0].startswith("#"):
            fields = [re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field) for field in fields]
            yield f"Line {number} of /{name}", [*fields, "", "", ""][:4]


def _text_of(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _escape(character: re.Match[str]) -> str:
    return f"\\x{ord(character[0]):02x}"
