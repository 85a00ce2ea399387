"""Mounts, loop devices and links that a killed node left behind."""

import contextlib
import errno
import os
from pathlib import Path

from volrep.kernel_shim import loop
from volrep.kernel_shim.mounts import FILESYSTEM, mounts, unmount_fuse

DEVICE_LINKS = Path("/dev/volrep")


def clear_mounts(label: str, under: Path | None = None) -> list[str]:
    """Removes the FUSE mounts with this label. Whoever served them must be dead."""
    found = [mount.target for mount in mounts() if (mount.filesystem, mount.source) == (FILESYSTEM, label)]
    found = [target for target in found if under is None or Path(target).is_relative_to(under)]
    for target in reversed(found):
        _clear(target)
    return found


def has_frontend(path: str) -> bool:
    return any((mount.filesystem, mount.target) == (FILESYSTEM, path) for mount in mounts())


def is_served(path: str) -> bool:
    """Whether a running volrep serves the path. A dead mount there, whoever made it, is removed."""
    while has_frontend(path):
        try:
            os.statvfs(path)
        except OSError as error:
            if error.errno not in (errno.ENOTCONN, errno.ECONNABORTED):
                raise
            if not _clear(path):
                raise
        else:
            return True
    return False


def detach(device: str) -> None:
    """Removes the links to the device first, since its number may soon belong to something else."""
    for link in DEVICE_LINKS.glob("*"):
        with contextlib.suppress(OSError):
            if os.readlink(link) == device:
                link.unlink()
    loop.detach(device)


def _clear(target: str) -> bool:
    for device in loop.backed_by(target):
        detach(device)
    return unmount_fuse(target)
