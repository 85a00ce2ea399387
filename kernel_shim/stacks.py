"""What is stacked on a file, and writing out what that has cached: loop devices, partitions, mapped devices such as
LVM and LUKS, filesystems on any of them, and loop devices over files in those.

These calls wait for the file's server, so that process must never make them. Nothing is unmounted or frozen.
"""

import contextlib
import ctypes
import fcntl
import glob
import os
import stat
import threading
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from volrep.kernel_shim import loop
from volrep.kernel_shim.mounts import FILESYSTEM, Mount, mounts, pinned

_BLKFLSBUF = 0x1261
_ASKING_SECONDS = 1.0
_libc = ctypes.CDLL(None, use_errno=True)


@dataclass(frozen=True)
class Layer:
    """A block device, by the kernel's name for it, and the mounts of its filesystem in this namespace."""

    name: str
    mounts: tuple[Mount, ...]

    @property
    def device(self) -> str:
        return f"/dev/{self.name}"

    def activity(self) -> str:
        """Changes whenever a request to the device ends."""
        with contextlib.suppress(OSError):
            counts = Path(f"/sys/class/block/{self.name}/stat").read_text().split()
            return f"{counts[0]} {counts[4]}"
        return ""


class Stacks:
    """A picture of the machine's loop devices and mounts, taken once."""

    def __init__(self) -> None:
        self._mounts = mounts()
        self._loops = _loop_backings(self._mounts)

    def over(self, file: Mount) -> list[Layer]:
        """On the file that a FUSE mount serves. Each layer comes before those that it lies on."""
        return self._above(self._loops_in({file.device_number}))

    def over_device(self, device: str) -> list[Layer]:
        """The device itself comes last."""
        return self._above([os.path.basename(device)])

    def over_nbd(self, client_pids: Collection[int]) -> list[Layer]:
        """On the kernel's NBD devices that these processes have connected."""
        names = []
        for path in Path("/sys/block").glob("nbd*/pid"):
            with contextlib.suppress(OSError):
                if int(path.read_text()) in client_pids:
                    names.append(path.parent.name)
        return self._above(names)

    def _above(self, names: Iterable[str]) -> list[Layer]:
        found: list[Layer] = []
        for name in names:
            folder = Path("/sys/class/block", name)
            with contextlib.suppress(FileNotFoundError):  # it has just gone
                number = _number_of(name)
                layer = Layer(name, tuple(m for m in self._mounts if number in (m.device_number, _source_number(m))))
                upper = [
                    *(partition.parent.name for partition in folder.glob("*/partition")),
                    *(holder.name for holder in folder.glob("holders/*")),
                    *self._loops_in({number, *(mount.device_number for mount in layer.mounts)}),
                ]
                found += [*self._above(upper), layer]
        return list(dict.fromkeys(found))

    def _loops_in(self, numbers: set[int]) -> list[str]:
        return [name for name, backing in self._loops.items() if backing in numbers]


def write_out(layer: Layer) -> None:
    """Returns once what the device and its filesystem had cached is durable in the layer below."""
    # Only syncfs reports a filesystem's errors, but it needs a mount that can be reached from here.
    is_synced = any(map(_sync_mount, layer.mounts))
    if not is_synced and glob.glob(f"/sys/fs/btrfs/*/devices/{layer.name}"):
        os.sync()  # on many kernels, btrfs cannot be reached through its device
    loop.ensure_node(layer.device)
    fd = os.open(layer.device, os.O_RDONLY)
    try:
        if not is_synced:
            fcntl.ioctl(fd, _BLKFLSBUF)  # this syncs the device's filesystem too, wherever that is mounted
        os.fsync(fd)
    finally:
        os.close(fd)


def _sync_mount(mount: Mount) -> bool:
    """False if it is hidden under another mount, or is that of a single file."""
    with contextlib.ExitStack() as opened:
        try:
            name, stack = opened.enter_context(pinned(mount.target))
            if not stack or stack[0].id != mount.id:
                return False
            opened.callback(os.close, fd := os.open(name, os.O_RDONLY | os.O_DIRECTORY))
        except OSError:
            return False
        if _libc.syncfs(fd):
            raise OSError(code := ctypes.get_errno(), os.strerror(code), mount.target)
        return True


def _loop_backings(known: list[Mount]) -> dict[str, int]:
    """For each loop device, the number of the device that backs it, or of the filesystem in which its file lies.

    A path means nothing outside its mount namespace, so each device is asked. That waits for its backing filesystem,
    which may hang and be none of our business.
    """

    def ask(device: str) -> None:
        with contextlib.suppress(OSError):
            found[os.path.basename(device)] = loop.backing_number(device)

    served = {mount.target: mount.device_number for mount in known if mount.filesystem == FILESYSTEM}
    found: dict[str, int] = {}
    askers = []
    for device in loop.devices():
        if number := served.get(loop.backing_file(device) or ""):
            found[os.path.basename(device)] = number
        else:
            askers.append(threading.Thread(target=ask, args=(device,), daemon=True))
            askers[-1].start()
    deadline = time.monotonic() + _ASKING_SECONDS
    for asker in askers:
        asker.join(max(0, deadline - time.monotonic()))
    return found.copy()


def _number_of(name: str) -> int:
    major, minor = Path(f"/sys/class/block/{name}/dev").read_text().split(":")
    return os.makedev(int(major), int(minor))


def _source_number(mount: Mount) -> int | None:
    """A btrfs has a number of its own, and is tied to its device only by name."""
    with contextlib.suppress(OSError):
        if mount.source.startswith("/dev/") and stat.S_ISBLK((status := os.stat(mount.source)).st_mode):
            return status.st_rdev
    return None
