"""Mounting a one-file FUSE filesystem over a path, and finding and removing such mounts."""

import contextlib
import ctypes
import errno
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass

FILESYSTEM = "fuse.volrep"

_MS_NOSUID, _MS_NODEV = 2, 4
_MNT_DETACH, _UMOUNT_NOFOLLOW = 2, 8
_libc = ctypes.CDLL(None, use_errno=True)


@dataclass(frozen=True)
class Mount:
    target: str
    filesystem: str
    source: str
    device_number: int
    options: frozenset[str] = frozenset()
    id: int = 0
    parent_id: int = 0


def mounts() -> list[Mount]:
    """In the order of mounting. Touches none of them, so a hung one does no harm."""
    found = []
    with open("/proc/self/mountinfo", "rb") as listing:
        for line in listing:
            fields = os.fsdecode(line).split(" ")
            if b"\\" in line:
                fields = [os.fsdecode(re.sub(rb"\\([0-7]{3})", _unescape, field)) for field in line.split(b" ")]
            rest = fields[fields.index("-", 6) + 1 :]
            major, minor = fields[2].split(":")
            device_number, options = os.makedev(int(major), int(minor)), frozenset(fields[5].split(","))
            found.append(Mount(fields[4], rest[0], rest[1], device_number, options, int(fields[0]), int(fields[1])))
    return found


@contextlib.contextmanager
def pinned(path: str) -> Iterator[tuple[str, list[Mount]]]:
    """A name for what is at `path` now, whatever is unmounted meanwhile, and the mounts on the path, topmost first.

    The file is not opened, so a hung or dead FUSE mount there does no harm. A missing path has no mounts.
    """
    try:
        fd = os.open(path, os.O_PATH)
    except (FileNotFoundError, NotADirectoryError):
        fd = -1
    if fd < 0:
        yield path, []
        return
    try:
        top_id = mount_id_of(fd)
        target = os.readlink(name := f"/proc/self/fd/{fd}")
        here, stack = {mount.id: mount for mount in mounts() if mount.target == target}, []
        while mount := here.pop(top_id, None):
            stack.append(mount)
            top_id = mount.parent_id
        yield name, stack
    finally:
        os.close(fd)


def mount_id_of(fd: int) -> int:
    with open(f"/proc/self/fdinfo/{fd}") as details:
        return next(int(line.split()[1]) for line in details if line.startswith("mnt_id:"))


def can_mount() -> bool:
    """Whether this process can mount FUSE."""
    return has_mount_right() and os.access("/dev/fuse", os.R_OK | os.W_OK)


def has_mount_right() -> bool:
    with open("/proc/self/status") as status:
        effective = next(int(line.split()[1], 16) for line in status if line.startswith("CapEff:"))
    cap_sys_admin = 21
    return bool(effective >> cap_sys_admin & 1)


def mount_fuse(target: str, source: str) -> int:
    """Returns the descriptor to serve. `source` only labels the mount, so that its owner can find it again."""
    fd = os.open("/dev/fuse", os.O_RDWR)
    options = (
        f"fd={fd},rootmode=100000,user_id={os.geteuid()},group_id={os.getegid()},"
        "default_permissions,allow_other,max_read=1048576"
    )
    flags = ctypes.c_ulong(_MS_NOSUID | _MS_NODEV)
    if _libc.mount(os.fsencode(source), os.fsencode(target), FILESYSTEM.encode(), flags, options.encode()):
        code = ctypes.get_errno()
        os.close(fd)
        raise OSError(code, f"cannot mount FUSE: {os.strerror(code)}", target)
    return fd


def unmount_fuse(target: str) -> bool:
    """Removes the topmost mount on the path if it is a FUSE mount of volrep, and says whether it was."""
    with pinned(target) as (name, stack):
        if found := bool(stack) and stack[0].filesystem == FILESYSTEM:
            unmount(name, follow=True)
        return found


def unmount(target: str, *, follow: bool = False) -> None:
    """Removes the topmost mount at once, whoever still has it open. Nothing being mounted there is no error."""
    if _libc.umount2(os.fsencode(target), _MNT_DETACH | (0 if follow else _UMOUNT_NOFOLLOW)):
        code = ctypes.get_errno()
        if code not in (errno.EINVAL, errno.ENOENT):
            raise OSError(code, f"cannot unmount: {os.strerror(code)}", target)


def _unescape(match: "re.Match[bytes]") -> bytes:
    return bytes([int(match[1], 8)])
