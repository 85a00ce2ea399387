"""Loop devices. These calls reach into the backing file, so the process that serves it must never make them."""

import contextlib
import errno
import fcntl
import glob
import os
import struct
from collections.abc import Iterator

_CTL_GET_FREE, _CONFIGURE, _CLR_FD, _SET_CAPACITY = 0x4C82, 0x4C0A, 0x4C01, 0x4C07
_READ_ONLY, _DIRECT_IO = 1, 16
# struct loop_config: fd, block_size, then struct loop_info64 and reserved words
_CONFIG = struct.Struct("=II QQQQQ IIII 64s64s32s QQ 64x")
_ATTEMPTS = 64


def available() -> bool:
    return os.access("/dev/loop-control", os.R_OK | os.W_OK)


def attach(path: str, sector_bytes: int, *, offset: int = 0, length: int = 0, read_only: bool = False) -> str:
    """Attaches a free device with direct I/O, which is what lets requests overlap."""
    flags, name = _DIRECT_IO | (_READ_ONLY if read_only else 0), os.fsencode(path)[:63]
    with _opened(path, os.O_RDWR | os.O_DIRECT) as backing, _opened("/dev/loop-control", os.O_RDWR) as control:
        config = _CONFIG.pack(backing, sector_bytes, 0, 0, 0, offset, length, 0, 0, 0, flags, name, b"", b"", 0, 0)
        for _ in range(_ATTEMPTS):
            number = fcntl.ioctl(control, _CTL_GET_FREE)
            device = f"/dev/loop{number}"
            _ensure_node(device)
            try:
                with _opened(device, os.O_RDWR) as fd:
                    fcntl.ioctl(fd, _CONFIGURE, config)
                return device
            except OSError as error:
                if error.errno not in (errno.EBUSY, errno.ENXIO):  # another process took it first
                    raise
    raise OSError(errno.EBUSY, "no loop device stays free")


def backed_by(path: str) -> list[str]:
    """The devices whose backing file has this path."""
    found = []
    for entry in glob.glob("/sys/block/loop*/loop/backing_file"):
        with contextlib.suppress(OSError), open(entry, "rb") as backing:
            if backing.read().removesuffix(b"\n") == os.fsencode(path):
                found.append(f"/dev/{entry.split('/')[3]}")
    return sorted(found)


def flush(device: str) -> None:
    with _opened(device, os.O_RDONLY) as fd:
        os.fsync(fd)


def detach(device: str) -> None:
    """A device that is still open goes when its last user does."""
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
