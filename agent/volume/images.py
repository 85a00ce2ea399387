"""Opening images for this node alone, and saying why one will not do."""

import contextlib
import errno
import fcntl
import os
import shlex
import stat
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from volrep.agent.base.errors import BadValue, Refused, VolrepError, describe
from volrep.agent.base.layout import sync_directory
from volrep.agent.keeper.leftovers import has_frontend, is_served
from volrep.agent.store.disks import ImageDisks
from volrep.kernel_shim import covers, devices, loop
from volrep.kernel_shim.holders import holders
from volrep.kernel_shim.images import is_device, reopen, size_of, writer_for

_PROBING_SECONDS = 2
_GROWING_FORMATS = {b"QFI\xfb": "qcow2", b"QED\0": "qed", b"KDMV": "vmdk", b"vhdx": "vhdx"}


def path_to_remember(path: str) -> str:
    """An image's path as the operator gave it, unless that is a link which would lead to the volume's own device."""
    if devices.is_content_link(path) and (number := devices.number_at(path)):
        return devices.stable_path(number) or os.path.realpath(path)
    return str(Path(path).absolute())


def inspect_image(path: str, *, may_be_empty: bool = False) -> int:
    """Checks an image that the operator offers, and returns its size."""
    try:
        with claimed([path], exclusive=True) as (fd,):
            size_bytes, magic = size_of(fd), os.pread(fd, 4, 0)
    except FileNotFoundError:
        raise BadValue(
            f"{path} does not exist. Check the path, or create it with `truncate -s SIZE {shlex.quote(path)}`."
        ) from None
    except OSError as error:
        raise VolrepError(f"Cannot open the image ({describe(error)}). It must be readable and writable.") from None
    if not size_bytes and not may_be_empty:
        raise BadValue(f"{path} is empty. Give it a size with `truncate -s SIZE {shlex.quote(path)}`.")
    if kind := _GROWING_FORMATS.get(magic):
        raise BadValue(
            f"{path} is a {kind} file, which grows as it is used, and a volume's size is fixed. Convert it first: "
            f"qemu-img convert -O raw {shlex.quote(path)} {shlex.quote(str(Path(path).with_suffix('.raw')))}"
        )
    return size_bytes


@contextlib.contextmanager
def claimed(
    paths: Sequence[str], *, exclusive: bool = False, beneath: Mapping[str, int] | None = None
) -> Iterator[list[int]]:
    """Descriptors that keep other nodes out for as long as any copy of them is open.

    A file is locked. A device is opened with O_EXCL and not locked, because udev skips a disk that is.
    With `exclusive`, a process or a mount that already uses an image is refused too. A file that lies `beneath` this
    node's own frontend is reached by the descriptor given, and nothing else can have opened it since.
    """
    with contextlib.ExitStack() as opened:
        fds = []
        for path in paths:
            fds.append(_claim_beneath(beneath[path]) if beneath and path in beneath else _claim(path, exclusive))
            opened.callback(os.close, fds[-1])
        yield fds


def own_disks(fds: Sequence[int], sizes: Sequence[int]) -> ImageDisks:
    """For a primary's agent, which reads and syncs the images and grows files, while the keeper writes."""
    return ImageDisks([reopen(fd, os.O_RDONLY if is_device(fd) else os.O_RDWR) for fd in fds], sizes)


def writable_disks(claims: Sequence[int]) -> ImageDisks:
    return ImageDisks([writer_for(fd) for fd in claims], [size_of(fd) for fd in claims])


def unlock_devices(claims: Sequence[int]) -> None:
    """Earlier releases locked devices too, and a keeper that has run since then still holds those locks."""
    for fd in filter(is_device, claims):
        fcntl.flock(fd, fcntl.LOCK_UN)


def users_of(path: str, *, is_claimed: bool = False) -> list[str]:
    """Other than this node, which may have `is_claimed` it. Waits for udev, which opens a device after each writer."""
    is_a_device, deadline = devices.number_at(path) is not None, time.monotonic() + _PROBING_SECONDS
    while True:
        users = holders(path, own_pids=[os.getpid(), os.getppid()])
        if is_a_device and is_claimed:
            users = [user for user in users if user.startswith("process")]
        is_passing = is_a_device and all(user.startswith("process") for user in users)
        if not users or not is_passing or time.monotonic() >= deadline:
            return users
        time.sleep(0.05)


def create_image(path: str, size_bytes: int) -> None:
    """Sparse, and never in place of another file."""
    fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        os.ftruncate(fd, size_bytes)
        os.fsync(fd)
    except OSError:
        os.unlink(path)
        raise
    finally:
        os.close(fd)
    sync_directory(Path(path).parent)


def check_kind(path: str) -> int:
    """Refuses what cannot be an image, without opening it. Returns its mode."""
    replicated = Refused(f"{path} is already replicated by volrep. See `volrep status` on the node that serves it.")
    if is_served(path) or (path.startswith("/dev/loop") and has_frontend(loop.backing_file(path) or "")):
        raise replicated
    mode = os.stat(path).st_mode
    if not stat.S_ISREG(mode) and not stat.S_ISBLK(mode):
        kind = "a directory" if stat.S_ISDIR(mode) else "neither a file nor a block device"
        raise BadValue(f"{path} is {kind}. Give a disk image or a block device.")
    return mode


def _claim(path: str, exclusive: bool) -> int:
    mode = check_kind(path)
    users = users_of(path) if exclusive else []
    try:
        fd = covers.open_writable(path, os.O_RDWR | (os.O_EXCL if stat.S_ISBLK(mode) else 0))
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        raise _in_use(path, users or holders(path)) from None
    try:
        if not is_device(fd):
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if users:
            raise _in_use(path, users)
    except (BlockingIOError, Refused) as error:
        os.close(fd)
        if isinstance(error, Refused):
            raise
        raise Refused(f"{path} is already replicated, or locked by {_list(users)}. Stop that first.") from None
    return fd


def _claim_beneath(reader: int) -> int:
    fd = reopen(reader, os.O_RDWR)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(fd)
        raise
    return fd


def _in_use(path: str, users: Sequence[str]) -> Refused:
    return Refused(
        f"{path} is in use by {_list(users)}, whose writes would not be replicated. Stop or unmount that first."
    )


def _list(users: Sequence[str]) -> str:
    return ", ".join(users) or "another process"
