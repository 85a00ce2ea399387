"""Mounts, loop devices and links that a killed node left behind."""

import contextlib
import errno
import os
from collections.abc import Collection
from pathlib import Path

from volrep.agent.base.layout import Layout
from volrep.agent.keeper.devices import DEVICE_LINKS, detach, detach_dead
from volrep.kernel_shim import loop, point_mounts
from volrep.kernel_shim.mounts import FILESYSTEM, mounts, unmount_fuse

__all__ = [
    "DEVICE_LINKS",
    "clear_mounts",
    "clear_node",
    "clear_shared",
    "detach",
    "has_frontend",
    "is_served",
    "own_mounts",
]


def clear_node(layout: Layout) -> list[str]:
    """Of a node that is not running. Returns the mounts that it removed, and the devices that had none."""
    detached = detach_dead(layout, is_running=False)
    clear_shared(layout)
    cleared = clear_mounts(layout.label, without_devices=detached.values())
    return [*cleared, *(device for device, file in detached.items() if file not in cleared)]


def clear_shared(layout: Layout) -> None:
    """Removes the second paths that volumes with a `group` had."""
    for folder in layout.shared_folders():
        for target in own_mounts(layout.label, under=folder):
            unmount_fuse(target)
        with contextlib.suppress(OSError):
            for path in folder.iterdir():
                path.unlink()
            folder.rmdir()


def own_mounts(label: str, under: Path | None = None) -> list[str]:
    found = [mount.target for mount in mounts() if (mount.filesystem, mount.source) == (FILESYSTEM, label)]
    return [target for target in found if under is None or Path(target).is_relative_to(under)]


def clear_mounts(label: str, under: Path | None = None, without_devices: Collection[str | None] = ()) -> list[str]:
    """Removes the FUSE mounts with this label. Whoever served them must be dead.

    Any loop device on the mounts in `without_devices` is known to be somebody else's.
    """
    found = own_mounts(label, under)
    for target in reversed(found):
        unmount_fuse(target) if target in without_devices else _clear(target)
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


def _clear(target: str) -> bool:
    """For a dead mount whose device is not on record. Its tag cannot be read any more, so its settings must tell."""

    def detach_if_ours(device: str) -> None:
        detach(device, lambda: loop.backing_file(device) == target and loop.is_plain(device) and loop.is_dead(device))

    point_mounts.remove(point_mounts.mounted_from(target))
    for device in loop.backed_by(target):
        detach_if_ours(device)
    return unmount_fuse(target)
