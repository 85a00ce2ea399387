"""Mounting a one-file FUSE filesystem over a path, and finding and removing such mounts."""

import ctypes
import errno
import os
import re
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


def mounts() -> list[Mount]:
    """In the order of mounting. Touches none of them, so a hung one does no harm."""
    found = []
    with open("/proc/self/mountinfo", "rb") as listing:
        for line in listing:
            fields = [os.fsdecode(re.sub(rb"\\([0-7]{3})", _unescape, field)) for field in line.split(b" ")]
            rest = fields[fields.index("-", 6) + 1 :]
            major, minor = fields[2].split(":")
            found.append(Mount(fields[4], rest[0], rest[1], os.makedev(int(major), int(minor))))
    return found


def can_mount() -> bool:
    with open("/proc/self/status") as status:
        effective = next(int(line.split()[1], 16) for line in status if line.startswith("CapEff:"))
    cap_sys_admin = 21
    return bool(effective >> cap_sys_admin & 1) and os.access("/dev/fuse", os.R_OK | os.W_OK)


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


def unmount(target: str) -> None:
    """Uncovers the path at once, whoever still has the file open. Nothing being mounted there is no error."""
    if _libc.umount2(os.fsencode(target), _MNT_DETACH | _UMOUNT_NOFOLLOW):
        code = ctypes.get_errno()
        if code not in (errno.EINVAL, errno.ENOENT):
            raise OSError(code, f"cannot unmount: {os.strerror(code)}", target)


def _unescape(match: "re.Match[bytes]") -> bytes:
    return bytes([int(match[1], 8)])
