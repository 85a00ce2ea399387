"""Names for a filesystem and for a file in it, which outlast a reboot. `st_dev` does not."""

import contextlib
import fcntl
import os
import struct
import sys

from volrep.kernel_shim.mounts import mounts

_GET_GENERATION = 0x80007601 | struct.calcsize("l") << 16  # FS_IOC_GETVERSION
_XFS_GEOMETRY, _XFS_GEOMETRY_BYTES, _XFS_UUID = 0x80705864, 112, slice(64, 80)  # XFS_IOC_FSGEOMETRY_V1


def filesystem_of(fd: int) -> str:
    """ext4, btrfs and ZFS derive `f_fsid` from their UUID. XFS, f2fs and FAT put the device's number there."""
    fsid, device_number = os.fstatvfs(fd).f_fsid, os.fstat(fd).st_dev
    if fsid not in (0, device_number):
        return f"filesystem {fsid:016x}"
    mount = next((mount for mount in mounts() if mount.device_number == device_number), None)
    if mount is None:
        return "filesystem"
    if mount.filesystem == "xfs":
        with contextlib.suppress(OSError):
            return f"filesystem {fcntl.ioctl(fd, _XFS_GEOMETRY, bytes(_XFS_GEOMETRY_BYTES))[_XFS_UUID].hex()}"
    source = "" if mount.source.startswith("/") and not mount.source.startswith("//") else f" {mount.source!a}"
    return f"{mount.filesystem} filesystem{source}"


def inode_of(fd: int) -> str:
    """Includes the generation, where there is one, as ext4 gives a deleted file's number to the very next file."""
    try:
        generation = int.from_bytes(fcntl.ioctl(fd, _GET_GENERATION, bytes(8))[:4], sys.byteorder)
    except OSError:
        generation = 0
    return f"inode {os.fstat(fd).st_ino}.{generation}"
