"""Loop devices. These calls reach into the backing file, so the process that serves it must never make them."""

import contextlib
import errno
import fcntl
import glob
import os
import struct
from collections.abc import Callable, Iterator
from pathlib import Path

from volrep.kernel_shim.discards import lift_limit

_CTL_GET_FREE, _CONFIGURE, _CLR_FD, _SET_CAPACITY = 0x4C82, 0x4C0A, 0x4C01, 0x4C07
_SET_STATUS64, _GET_STATUS64, _SET_BLOCK_SIZE = 0x4C04, 0x4C05, 0x4C09
_AUTOCLEAR, _DIRECT_IO = 4, 16
_INFO_BYTES, _FLAGS_OFFSET, _NAME_OFFSET = 232, 52, 56
# struct loop_config: fd, block_size, then struct loop_info64 and reserved words
_CONFIG = struct.Struct("=II QQQQQ IIII 64s64s32s QQ 64x")
_ATTEMPTS = 64
_BACKING_FLAGS = os.O_RDWR | os.O_DIRECT | os.O_ASYNC  # by the last, fuse.c tells the device's writes from others


def available() -> bool:
    return os.access("/dev/loop-control", os.R_OK | os.W_OK)


def attach(path: str, sector_bytes: int, tag: str, record: Callable[[str], None]) -> str:
    """`tag` tells the device from others on the same file.

    Until `record` has returned, the device goes if this process dies. After that it stays until it is detached.
    """
    device, fd = _configure(path, sector_bytes, tag, _AUTOCLEAR, 0, 0)
    try:
        record(device)
        _keep(fd)
    finally:
        os.close(fd)
    return device


def adopt(device: str, tag: str, record: Callable[[str], None]) -> bool:
    """If the device has this tag, finishes what an interrupted `attach` may have left undone."""
    with held(device) as is_attached:
        if not is_attached or tag_of(device) != tag:
            return False
        record(device)
        with _opened(device, os.O_RDONLY) as fd:
            _keep(fd)
        return True


@contextlib.contextmanager
def attached(path: str, sector_bytes: int, *, offset: int = 0, length: int = 0) -> Iterator[str]:
    """The device goes with its last user, even if this process is killed."""
    device, fd = _configure(path, sector_bytes, "volrep", _AUTOCLEAR, offset, length)
    try:
        yield device
    finally:
        os.close(fd)


@contextlib.contextmanager
def held(device: str) -> Iterator[bool]:
    """Says whether the device is attached. If so, it stays attached to the same file for as long as this lasts."""
    with contextlib.ExitStack() as opened:
        try:
            ensure_node(device)
            opened.enter_context(_opened(device, os.O_RDONLY))
        except OSError as error:
            if error.errno not in (errno.ENXIO, errno.ENOENT):
                raise
            is_attached = False
        else:
            is_attached = backing_file(device) is not None
        yield is_attached


def devices() -> list[str]:
    """Those that are attached."""
    return sorted(f"/dev/{entry.split('/')[3]}" for entry in glob.glob("/sys/block/loop*/loop"))


def attachment_id(device: str) -> str:
    """Differs for each time that a device is attached, or before Linux 5.15 only for each boot."""
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return f"{os.path.basename(device)}.{_attribute(device, 'diskseq')}.{boot}"


def is_plain(device: str) -> bool:
    """Whether it is set up as `attach` does it: direct I/O to the whole file, without partitions."""
    wanted = {"dio": "1", "offset": "0", "sizelimit": "0", "partscan": "0"}
    return all(_attribute(device, f"loop/{name}") == value for name, value in wanted.items())


def is_dead(device: str) -> bool:
    """Whether its file lies on a FUSE mount whose server has gone. Such a device can never work again."""
    try:
        _status(device)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def backing_number(device: str) -> int:
    """The number of the block device that backs it, or else of the filesystem in which its file lies."""
    filesystem, _, block_device = struct.unpack_from("=3Q", _status(device))
    return int(block_device or filesystem)


def backed_by(path: str) -> list[str]:
    """The devices whose backing file has this path."""
    return [device for device in devices() if backing_file(device) == path]


def backing_file(device: str) -> str | None:
    try:
        with open(f"/sys/block/{os.path.basename(device)}/loop/backing_file", "rb") as backing:
            return os.fsdecode(backing.read().removesuffix(b"\n"))
    except OSError:
        return None


def tag_of(device: str) -> str | None:
    try:
        status = _status(device)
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


def _keep(fd: int) -> None:
    """Takes back the flag by which the device would go with its last user."""
    status = bytearray(fcntl.ioctl(fd, _GET_STATUS64, bytes(_INFO_BYTES)))
    (flags,) = struct.unpack_from("=I", status, _FLAGS_OFFSET)
    if flags & _AUTOCLEAR:
        struct.pack_into("=I", status, _FLAGS_OFFSET, flags & ~_AUTOCLEAR)
        fcntl.ioctl(fd, _SET_STATUS64, bytes(status))


def _status(device: str) -> bytes:
    """Its `struct loop_info64`, for which the kernel asks the backing file."""
    with _opened(device, os.O_RDONLY) as fd:
        return fcntl.ioctl(fd, _GET_STATUS64, bytes(_INFO_BYTES))


def _attribute(device: str, name: str) -> str:
    try:
        return Path(f"/sys/block/{os.path.basename(device)}/{name}").read_text().strip()
    except OSError:
        return ""


def _configure(path: str, sector_bytes: int, tag: str, flags: int, offset: int, length: int) -> tuple[str, int]:
    """Takes a free device, with direct I/O, which is what lets requests overlap."""
    with _opened(path, _BACKING_FLAGS) as backing, _opened("/dev/loop-control", os.O_RDWR) as control:
        info = (0, 0, 0, offset, length, 0, 0, 0, flags | _DIRECT_IO, tag.encode(), b"", b"", 0, 0)
        for _ in range(_ATTEMPTS):
            device = f"/dev/loop{fcntl.ioctl(control, _CTL_GET_FREE)}"
            ensure_node(device)
            try:
                with _opened(device, os.O_RDWR) as fd:
                    fcntl.ioctl(fd, _CONFIGURE, _CONFIG.pack(backing, sector_bytes, *info))
                    return device, os.dup(fd)
            except OSError as error:
                if error.errno not in (errno.EBUSY, errno.ENXIO):  # another process took it first
                    raise
    raise OSError(errno.EBUSY, "no loop device stays free")


def ensure_node(device: str) -> None:
    """A container's /dev does not gain nodes for new devices."""
    if not os.path.exists(device):
        with contextlib.suppress(FileExistsError):
            major, minor = Path(f"/sys/class/block/{os.path.basename(device)}/dev").read_text().split(":")
            os.mknod(device, 0o060600, os.makedev(int(major), int(minor)))


@contextlib.contextmanager
def _opened(path: str, flags: int) -> Iterator[int]:
    fd = os.open(path, flags)
    try:
        yield fd
    finally:
        os.close(fd)
