"""The command line's part of `mount` and `unmount`: finding the filesystem on a view. It runs as the operator."""

import contextlib
import os
import struct
import subprocess
from typing import Any, NamedTuple

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.rpc.client import Progress, Session
from volrep.kernel_shim import loop, point_mounts
from volrep.kernel_shim.mounts import has_mount_right, pinned
from volrep.kernel_shim.probing import partitions_of, signature_of

_OPTIONS = "ro,nosuid,nodev,noexec"
_BTRFS_DEVICE_COUNT_AT = 0x10088
_OTHER_WAY = "Open it yourself on the device that `volrep drill --at POINT --check bash` gives."


class _Found(NamedTuple):
    partition: int | None
    device: str
    signature: dict[str, str]

    @property
    def kind(self) -> str | None:
        return self.signature.get("ID_FS_TYPE")

    @property
    def is_filesystem(self) -> bool:
        return self.signature.get("ID_FS_USAGE") == "filesystem"

    def __str__(self) -> str:
        label = self.signature.get("ID_FS_LABEL")
        return f"{self.partition} ({self.kind or 'nothing known'}{f', {label}' * bool(label)})"


def mount(
    session: Session, folder: str, partition: int | None, progress: Progress | None, **point: Any
) -> dict[str, Any]:
    """`point` has the volume, the moment and the disk."""
    _check_folder(folder)
    opened = session.call("open_point", progress, **point)
    file, sector_bytes = opened.pop("file"), opened.pop("sector_bytes")
    with contextlib.ExitStack() as attached:  # a device that is mounted by then stays until it is unmounted

        def look(number: int | None, offset: int = 0, length: int = 0) -> _Found:
            device = attached.enter_context(loop.attached(file, sector_bytes, offset=offset, length=length))
            return _Found(number, device, signature_of(device))

        whole = look(None)
        table = [] if whole.kind else partitions_of(whole.device)
        found = _choose(whole, [look(*entry) for entry in table], partition)
        _run("mount", "-t", found.kind or "auto", "-o", _options_for(found), found.device, folder)
    return {**opened, "partition": found.partition, "filesystem": found.kind, "folder": folder}


def unmount(folder: str) -> None:
    _check_right()
    with pinned(folder) as (_, stack):
        if not stack or not point_mounts.is_of_a_point(stack[0]):
            raise BadValue(f"No recovery point is mounted on {folder}. Name the folder that `volrep mount` was given.")
    try:
        _run("umount", stack[0].target)
    except VolrepError as error:
        raise Refused(f"{error} Leave the folder and close its files, then try again.") from None


def _check_right() -> None:
    if not has_mount_right():
        raise Refused("Mounting and unmounting need root. Use sudo, or `volrep export --at`.")


def _check_folder(folder: str) -> None:
    _check_right()
    with pinned(folder) as (_, stack):
        if stack:
            raise Refused(f"Something is already mounted on {folder}. Unmount that, or name another folder.")
    if not os.path.isdir(folder):
        raise BadValue(f"{folder} is not a folder. Make an empty one with `mkdir`, and name that.")
    if os.listdir(folder):
        raise Refused(f"{folder} is not empty, and its files would be hidden. Name an empty folder.")


def _choose(whole: _Found, parts: list[_Found], wanted: int | None) -> _Found:
    listed = ", ".join(map(str, parts))
    if wanted is not None:
        if not (candidates := [part for part in parts if part.partition == wanted]):
            step = f"Give --partition one of {listed}." if parts else "Leave --partition out."
            raise BadValue(f"That disk has no partition {wanted} at that point. {step}")
    else:
        candidates = [part for part in parts if part.is_filesystem] or [whole]
    if len(candidates) > 1:
        raise BadValue(f"That disk has several filesystems. Give --partition one of {listed}.")
    if not (found := candidates[0]).is_filesystem:
        holds = f"the partitions {listed}" if found is whole and parts else found.kind or "nothing that blkid knows"
        raise VolrepError(f"There is no filesystem to mount: at that point it holds {holds}. {_OTHER_WAY}")
    return found


def _options_for(found: _Found) -> str:
    """The kernel must not look for the rest of a filesystem among this machine's own devices, and write to them."""
    if found.kind == "btrfs":
        with open(found.device, "rb", buffering=0) as device:
            (count,) = struct.unpack("<Q", os.pread(device.fileno(), 8, _BTRFS_DEVICE_COUNT_AT))
        if count != 1:
            raise VolrepError(f"That btrfs spans {count} devices. Export each disk, and mount them on another machine.")
    if "ID_FS_EXT_JOURNAL" in found.signature:
        return f"{_OPTIONS},noload"
    return f"{_OPTIONS},nouuid" if found.kind == "xfs" else _OPTIONS


def _run(*command: str) -> None:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise VolrepError(" ".join(done.stderr.split()) or f"{command[0]} exited with {done.returncode}.")
