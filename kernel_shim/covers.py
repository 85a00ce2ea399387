"""Covers: read-only mounts of images over their own paths, so that an application cannot write to a backup's copy.

A cover outlives the process that made it, and is known by its flags alone. They include `nodiratime` together with
`strictatime`, which mean nothing for a read-only file, so no operator's mount has them. While it is covered, a file
can be neither renamed nor deleted. Descriptors that were open before are not affected.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator

from volrep.kernel_shim import binds
from volrep.kernel_shim.mounts import FILESYSTEM, Mount, has_mount_right, mounts, pinned, unmount


def cover(path: str) -> None:
    """Leaves alone a block device, a path that is read-only already, and one with volrep's FUSE mount on top.

    Does nothing without the right to mount.
    """
    if not has_mount_right():
        return
    with pinned(path) as (name, stack), _reported("cannot cover", path):
        if stack and stack[0].filesystem == FILESYSTEM:
            return
        if stat.S_ISREG(os.stat(name).st_mode) and not os.statvfs(name).f_flag & os.ST_RDONLY:
            with contextlib.suppress(PermissionError):  # a user namespace or a security module may still forbid it
                binds.bind_read_only(name)


def uncover(path: str) -> bool:
    """Says whether it removed a cover. One that lies under another mount, such as the FUSE mount, stays."""
    removed = False
    while True:
        with pinned(path) as (name, stack), _reported("cannot uncover", path):
            if not stack or not _is_cover(stack[0]):
                return removed
            unmount(name, follow=True)
            if any(mount.id == stack[0].id for mount in mounts()):
                raise OSError(errno.EPERM, "the mount belongs to a more privileged namespace")
        removed = True


def is_covered(path: str, *, on_top: bool = False) -> bool:
    """Unless `on_top` is asked for, a cover also counts under volrep's FUSE mount."""
    with pinned(path) as (_, stack):
        top = next((mount for mount in stack if on_top or mount.filesystem != FILESYSTEM), None)
    return top is not None and _is_cover(top)


def open_writable(path: str, flags: int) -> int:
    """Like `os.open`, as if there were no cover. The cover stays in force for everyone else."""
    with pinned(path) as (name, stack):
        if stack and _is_cover(stack[0]) and has_mount_right() and _is_writable_beneath(stack[0]):
            with _reported("cannot open under its cover", path):
                return binds.open_through_bind(name, flags)
    return os.open(path, flags, 0o600)


def _is_cover(mount: Mount) -> bool:
    return mount.options >= binds.OPTIONS | {"ro"} and not mount.options & {"relatime", "noatime"}


def _is_writable_beneath(mount: Mount) -> bool:
    """The operator may have made the mount under the cover read-only since."""
    known = {other.id: other for other in mounts()}
    while (beneath := known.pop(mount.parent_id, None)) and beneath.target == mount.target and _is_cover(beneath):
        mount = beneath
    return beneath is None or "ro" not in beneath.options


@contextlib.contextmanager
def _reported(action: str, path: str) -> Iterator[None]:
    """Errors would otherwise name a path in /proc."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"{action}: {error.strerror}", path) from None
