"""Filesystems that are mounted from a view of a recovery point, through a loop device that goes with the mount."""

import os
from collections.abc import Iterable

from volrep.kernel_shim import loop
from volrep.kernel_shim.mounts import FILESYSTEM, Mount, mounts, pinned, unmount

PREFIX = "_mount-"
"""Of the name of the file that serves such a view."""


def mounted_from(file: str) -> list[Mount]:
    """Opens neither the file nor a device, so the process that serves the file may ask."""
    devices = loop.backed_by(file) if os.path.basename(file).startswith(PREFIX) else []
    return [mount for mount in mounts() if mount.source in devices]


def is_of_a_point(mount: Mount) -> bool:
    """Also true once the view's own mount has gone, as after an agent's death under a keeper that knows no points."""
    if not mount.source.startswith("/dev/loop") or (file := loop.backing_file(mount.source)) is None:
        return False
    is_served = any((other.filesystem, other.target) == (FILESYSTEM, file) for other in mounts())
    if is_served:
        return os.path.basename(file).startswith(PREFIX)
    return "ro" in mount.options and loop.is_dead(mount.source)


def remove(found: Iterable[Mount]) -> None:
    """At once, whoever uses them. Nobody may serve their view any more, since this can wait for its reads."""
    for mount in found:
        with pinned(mount.target) as (name, stack):
            if stack and (stack[0].id, stack[0].source) == (mount.id, mount.source):
                unmount(name, follow=True)
