"""Who else is using a file or a block device, in words that an error message can use."""

import contextlib
import errno
import glob
import os
import stat
from collections.abc import Collection, Iterator

from volrep.kernel_shim import loop
from volrep.kernel_shim.mounts import mounts


def holders(path: str, *, own_pids: Collection[int] = (), own_devices: Collection[str] = ()) -> list[str]:
    """`path` is absolute and free of links. Other users' processes are visible only to root."""
    found = [process_name(pid) for pid in _openers(path) if pid not in own_pids]
    for device in loop.backed_by(path):
        users = holders(device, own_pids=own_pids)
        if device in own_devices:
            found += users
        else:
            found.append(f"loop device {device}" + "".join(f", used by {user}" for user in users[:1]))
    if path.startswith("/dev/") and stat.S_ISBLK(os.stat(path).st_mode):
        found += _claims(path)
        if not found and is_claimed(path):
            found.append("the kernel (a mount in another namespace, swap or a volume manager)")
    return found


def _claims(device: str) -> list[str]:
    number = os.stat(device).st_rdev
    folder = f"/sys/dev/block/{os.major(number)}:{os.minor(number)}"
    numbers = {number}
    for partition in glob.glob(f"{folder}/*/partition"):
        with open(f"{os.path.dirname(partition)}/dev") as text:
            major, minor = text.read().split(":")
            numbers.add(os.makedev(int(major), int(minor)))
    found = [f"the mount on {m.target}" for m in mounts() if m.device_number in numbers or m.source == device]
    return found + [f"device {os.path.basename(holder)}" for holder in glob.glob(f"{folder}/holders/*")]


def is_claimed(device: str) -> bool:
    try:
        os.close(os.open(device, os.O_RDONLY | os.O_EXCL))
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def _openers(path: str) -> Iterator[int]:
    """Compares names first, since stat on another's descriptor would hang on a dead mount."""
    wanted = os.stat(path)
    aliased = wanted.st_nlink > 1
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError):
            for fd in os.listdir(f"/proc/{pid}/fd"):
                with contextlib.suppress(OSError):
                    link = f"/proc/{pid}/fd/{fd}"
                    name = os.readlink(link)
                    # A file that was opened through a detached mount of itself, such as a cover, is named "/".
                    likely = name == path or ((aliased or name == "/") and _inode(pid, fd) == wanted.st_ino)
                    if likely and _same(link, wanted):
                        yield int(pid)
                        break


def _same(link: str, wanted: os.stat_result) -> bool:
    return os.path.samestat(os.stat(link), wanted)


def _inode(pid: str, fd: str) -> int | None:
    with open(f"/proc/{pid}/fdinfo/{fd}") as details:
        return next((int(line.split()[1]) for line in details if line.startswith("ino:")), None)


def process_name(pid: int) -> str:
    try:
        with open(f"/proc/{pid}/comm", errors="replace") as name:
            return f"process {pid} ({''.join(c for c in name.read() if c.isprintable())})"
    except OSError:
        return f"process {pid}"
