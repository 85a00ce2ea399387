"""Loop devices. These calls reach into the backing file, so the process that serves it must never make them."""

import contextlib
import errno
import fcntl
import glob
import os
import struct
from collections.abc import Iterator

from volrep.kernel_shim.discards import lift_limit

_CTL_GET_FREE, _CONFIGURE, _CLR_FD, _SET_CAPACITY = 0x4C82, 0x4C0A, 0x4C01, 0x4C07
_GET_STATUS64, _SET_BLOCK_SIZE = 0x4C05, 0x4C09
_AUTOCLEAR, _DIRECT_IO = 4, 16
_INFO_BYTES, _NAME_OFFSET = 232, 56
# struct loop_config: fd, block_size, then struct loop_info64 and reserved words
_CONFIG = struct.Struct("=II QQQQQ IIII 64s64s32s QQ 64x")
_ATTEMPTS = 64


def available() -> bool:
    return os.access("/dev/loop-control", os.R_OK | os.W_OK)


def attach(path: str, sector_bytes: int, tag: str) -> str:
    """The device stays until it is detached. `tag` tells it from others on the same file."""
    device, fd = _configure(path, sector_bytes, tag, 0, 0, 0)
    os.close(fd)
    return device


@contextlib.contextmanager
def attached(path: str, sector_bytes: int, *, offset: int = 0, length: int = 0) -> Iterator[str]:
    """The device goes with its last user, even if this process is killed."""
    device, fd = _configure(path, sector_bytes, "volrep", _AUTOCLEAR, offset, length)
    try:
        yield device
    finally:
        os.close(fd)


def backed_by(path: str) -> list[str]:
    """The devices whose backing file has this path."""
    devices = [f"/dev/{entry.split('/')[3]}" for entry in glob.glob("/sys/block/loop*/loop")]
    return sorted(device for device in devices if backing_file(device) == path)


def backing_file(device: str) -> str | None:
    try:
        with open(f"/sys/block/{os.path.basename(device)}/loop/backing_file", "rb") as backing:
            return os.fsdecode(backing.read().removesuffix(b"\n"))
    except OSError:
        return None


def tag_of(device: str) -> str | None:
    try:
        with _opened(device, os.O_RDONLY) as fd:
            status = fcntl.ioctl(fd, _GET_STATUS64, bytes(_INFO_BYTES))
    except OSError:
        return None
    return os.fsdecode(status[_NAME_OFFSET : _NAME_OFFSET + 64].partition(b"\0")[0])


def set_sector_size(device: str, sector_bytes: int) -> None:
    with _opened(device, os.O_RDWR) as fd:
        fcntl.ioctl(fd, _SET_BLOCK_SIZE, sector_bytes)


def flush(device: str) -> None:
    with _opened(device, os.O_RDONLY) as fd:
        os.fsync(fd)


def detach(device: str) -> None:
    """A device that is still open goes when its last user does."""
    lift_limit(device)
    try:
        with _opened(device, os.O_RDONLY) as fd:
            fcntl.ioctl(fd, _CLR_FD)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise


def refresh_size(device: str, path: str) -> None:
    os.stat(path)  # makes the kernel fetch the new size
    with _opened(device, os.O_RDWR) as fd:
        fcntl.ioctl(fd, _SET_CAPACITY)


def _configure(path: str, sector_bytes: int, tag: str, flags: int, offset: int, length: int) -> tuple[str, int]:
    """Takes a free device, with direct I/O, which is what lets requests overlap."""
    with _opened(path, os.O_RDWR | os.O_DIRECT) as backing, _opened("/dev/loop-control", os.O_RDWR) as control:
        info = (0, 0, 0, offset, length, 0, 0, 0, flags | _DIRECT_IO, tag.encode(), b"", b"", 0, 0)
        for _ in range(_ATTEMPTS):
            device = f"/dev/loop{fcntl.ioctl(control, _CTL_GET_FREE)}"
            _ensure_node(device)
            try:
                with _opened(device, os.O_RDWR) as fd:
                    fcntl.ioctl(fd, _CONFIGURE, _CONFIG.pack(backing, sector_bytes, *info))
                    return device, os.dup(fd)
            except OSError as error:
                if error.errno not in (errno.EBUSY, errno.ENXIO):  # another process took it first
                    raise
    raise OSError(errno.EBUSY, "no loop device stays free")


def _ensure_node(device: str) -> None:
    """A container's /dev does not gain nodes for new devices."""
    if not os.path.exists(device):
        with open(f"/sys/block/{os.path.basename(device)}/dev") as numbers, contextlib.suppress(FileExistsError):
            major, minor = numbers.read().split(":")
            os.mknod(device, 0o060600, os.makedev(int(major), int(minor)))


@contextlib.contextmanager
def _opened(path: str, flags: int) -> Iterator[int]:
    fd = os.open(path, flags)
    try:
        yield fd
    finally:
        os.close(fd)
