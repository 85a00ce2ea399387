"""Bind mounts of one file, which get their flags before anyone else can reach them.

Each is made private first. As a peer of its source, it would pass whatever is later mounted on top of it back to the
source's mount, where that would appear a second time. Attached below a shared mount, it reaches other mount
namespaces like any new mount.
"""

import contextlib
import ctypes
import errno
import os
import struct
import tempfile
from collections.abc import Iterator

from volrep.kernel_shim.mounts import unmount

OPTIONS = frozenset({"nosuid", "nodev", "noexec", "nodiratime"})
"""How mountinfo lists the flags of these mounts. It has no word for the last of them, `strictatime`."""

# These numbers are the same on every little-endian architecture but Alpha and MIPS.
_OPEN_TREE, _MOVE_MOUNT, _MOUNT_SETATTR = 428, 429, 442
_AT_FDCWD, _AT_EMPTY_PATH, _OPEN_TREE_CLONE = -100, 0x1000, 1
_MOVE_FROM_EMPTY_PATH, _MOVE_TO_SYMLINKS = 0x4, 0x10
_READ_ONLY, _NOSUID_NODEV_NOEXEC = 0x1, 0xE  # the same bits for mount and for mount_setattr
_ATTR_ATIME_MASK, _ATTR_STRICTATIME, _ATTR_NODIRATIME = 0x70, 0x20, 0x80
_MS_REMOUNT, _MS_NODIRATIME, _MS_BIND, _MS_PRIVATE, _MS_STRICTATIME = 1 << 5, 1 << 11, 1 << 12, 1 << 18, 1 << 24
_libc = ctypes.CDLL(None, use_errno=True)


def bind(source: str, target: str) -> None:
    """Shows the mount on `source` at a second path, with the same flags."""
    _mount(source, target, _MS_BIND)


def bind_read_only(path: str) -> None:
    """Mounts the file over itself."""
    if (tree := _detached(path, _READ_ONLY)) is None:
        with _staged(path, _READ_ONLY) as stage:
            _mount(stage, path, _MS_BIND)
        return
    try:
        _syscall(_MOVE_MOUNT, tree, b"", _AT_FDCWD, os.fsencode(path), _MOVE_FROM_EMPTY_PATH | _MOVE_TO_SYMLINKS)
    finally:
        os.close(tree)


def open_through_bind(path: str, flags: int) -> int:
    """Opens the file through a writable mount of its own, which goes with the last descriptor."""
    if (tree := _detached(path, 0)) is None:
        with _staged(path, 0) as stage:
            return os.open(stage, flags)
    try:
        return os.open(f"/proc/self/fd/{tree}", flags & ~os.O_NOFOLLOW)
    finally:
        os.close(tree)


def _detached(path: str, read_only: int) -> int | None:
    """A mount that is attached nowhere. None before Linux 5.12, or where a seccomp filter denies these calls."""
    wanted = read_only | _NOSUID_NODEV_NOEXEC | _ATTR_STRICTATIME | _ATTR_NODIRATIME
    attributes = struct.pack("=4Q", wanted, _ATTR_ATIME_MASK | (_READ_ONLY & ~read_only), _MS_PRIVATE, 0)
    with contextlib.ExitStack() as undo:
        try:
            tree = _syscall(_OPEN_TREE, _AT_FDCWD, os.fsencode(path), _OPEN_TREE_CLONE | os.O_CLOEXEC)
            undo.callback(os.close, tree)
            _syscall(_MOUNT_SETATTR, tree, b"", _AT_EMPTY_PATH, attributes, len(attributes))
        except OSError as error:
            if error.errno in (errno.ENOSYS, errno.EPERM):
                return None
            raise
        undo.pop_all()
    return tree


@contextlib.contextmanager
def _staged(path: str, read_only: int) -> Iterator[str]:
    """A mount in a folder that only this user can enter, since the older call changes only attached mounts."""
    with contextlib.ExitStack() as undo:
        # Nothing here removes a tree or writes to a file: while it is mounted, the stage is the image.
        undo.callback(os.rmdir, folder := tempfile.mkdtemp(prefix="volrep-bind-"))
        os.close(os.open(stage := os.path.join(folder, "file"), os.O_RDONLY | os.O_CREAT | os.O_EXCL, 0o600))
        undo.callback(os.unlink, stage)
        _mount(path, stage, _MS_BIND)
        undo.callback(unmount, stage)
        _mount("", stage, _MS_PRIVATE)
        _mount("", stage, _MS_REMOUNT | _MS_BIND | read_only | _NOSUID_NODEV_NOEXEC | _MS_STRICTATIME | _MS_NODIRATIME)
        yield stage


def _mount(source: str, target: str, flags: int) -> None:
    _checked(_libc.mount(os.fsencode(source), os.fsencode(target), None, ctypes.c_ulong(flags), None))


def _syscall(*arguments: int | bytes) -> int:
    return _checked(_libc.syscall(*(ctypes.c_long(one) if isinstance(one, int) else one for one in arguments)))


def _checked(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result
