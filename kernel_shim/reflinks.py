"""Copying a file by sharing its extents, which XFS and btrfs can do at once and without space."""

import fcntl
import struct

_CLONE_RANGE = 0x4020940D  # FICLONERANGE


def reflink(source: int, target: int, length: int = 0) -> None:
    """The first `length` bytes, or with 0 all of them. Raises `OSError` where the filesystems do not allow it."""
    fcntl.ioctl(target, _CLONE_RANGE, struct.pack("=qQQQ", source, 0, length, 0))
