"""The command line's part of `drill`: devices on the view, and the checks. They run as the operator."""

import contextlib
import errno
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from volrep.agent.base.frontend_names import Frontend, environment_of
from volrep.agent.rpc.client import Progress, Session
from volrep.kernel_shim import loop
from volrep.kernel_shim.probing import partitions_of
from volrep.kernel_shim.process import die_with_parent

_SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
_MAGIC = {"ext4": (0x438, b"\x53\xef"), "xfs": (0, b"XFSB"), "btrfs": (0x10040, b"_BHRfS_M")}
_CHECKERS = {
    "ext4": ("e2fsck", "-fn"),
    "xfs": ("xfs_repair", "-n"),
    "btrfs": ("btrfs", "check", "--readonly", "--force"),
}
_PACKAGES = {"ext4": "e2fsprogs", "xfs": "xfsprogs", "btrfs": "btrfs-progs"}
_MOUNT_OPTIONS = {"xfs": "nouuid", "btrfs": "rw"}


@dataclass(frozen=True)
class Check:
    """`passed` is None for what could not be checked."""

    disk: int | None
    partition: int | None
    kind: str | None
    passed: bool | None
    detail: str


def drill(
    session: Session, volume: str, command: str | None, at: str | None, progress: Progress | None
) -> dict[str, Any]:
    began = time.monotonic()
    opened = session.call("open_drill", progress, volume=volume, at=at)
    sector_bytes, mounted = opened.pop("sector_bytes"), opened.pop("mounted")
    with contextlib.ExitStack() as attached:
        frontends = []
        for frontend in opened.pop("doors"):
            device = (
                attached.enter_context(loop.attached(frontend["file"], sector_bytes)) if mounted else frontend["file"]
            )
            frontends.append(Frontend(frontend["file"], device, frontend["nbd"]))
        rto_seconds = round(time.monotonic() - began, 3)
        if command is not None:
            checks = [_run_command(command, opened["volume"], frontends)]
        else:
            checks = [
                c
                for disk, frontend in enumerate(frontends)
                for c in _examine(disk, frontend.device or "", sector_bytes, mounted)
            ]
    outcome = {
        "passed": all(check.passed is not False for check in checks),
        "checked": any(check.passed is not None for check in checks),
        "rpo_seconds": opened["rpo_seconds"],
        "rto_seconds": rto_seconds,
    }
    if not session.call("close_drill", volume=volume, outcome=outcome):
        checks.append(Check(None, None, "checksums", False, "the image has blocks that fail their checksums"))
        outcome |= {"passed": False, "checked": True}
    return {**opened, **outcome, "checks": [vars(check) for check in checks]}


def _run_command(command: str, volume: str, frontends: Sequence[Frontend]) -> Check:
    """Its output goes to standard error, which leaves standard output to the report."""
    environment = os.environ | environment_of(frontends) | {"VOLREP_VOLUME": volume}
    code = _run(["sh", "-c", command], env=environment, stdout=sys.stderr)
    return Check(None, None, "command", code == 0, f"the check exited with code {code}")


def _examine(disk: int, device: str, sector_bytes: int, can_attach: bool) -> Iterator[Check]:
    try:
        yield from _examine_readable(disk, device, sector_bytes, can_attach)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        yield Check(disk, None, None, False, "it cannot be read")


def _examine_readable(disk: int, device: str, sector_bytes: int, can_attach: bool) -> Iterator[Check]:
    if kind := _recognise(device, 0):
        yield _check_filesystem(disk, None, kind, device, can_attach)
        return
    partitions = partitions_of(device)
    for number, offset, length in partitions:
        kind = _recognise(device, offset)
        if kind and can_attach:
            with loop.attached(device, sector_bytes, offset=offset, length=length) as part:
                yield _check_filesystem(disk, number, kind, part, can_attach)
        else:
            yield Check(
                disk, number, kind, None, "checking a partition needs root" if kind else "no filesystem recognised"
            )
    if not partitions:
        yield Check(disk, None, None, None, "no partition table and no ext4, XFS or btrfs recognised")


def _recognise(device: str, offset: int) -> str | None:
    with open(device, "rb", buffering=0) as file:
        found = (
            kind for kind, (at, magic) in _MAGIC.items() if os.pread(file.fileno(), len(magic), offset + at) == magic
        )
        return next(found, None)


def _check_filesystem(disk: int, partition: int | None, kind: str, device: str, can_mount: bool) -> Check:
    name, *options = _CHECKERS[kind]
    if not (checker := shutil.which(name, path=_SEARCH_PATH)):
        return Check(disk, partition, kind, False, f"{name} is not installed; install {_PACKAGES[kind]}")
    if kind == "ext4":
        code, said = _capture([checker, "-p", "-E", "journal_only", device])
        replayed = code in (0, 1)
    else:
        code, said = _mount_once(kind, device) if can_mount else (1, "mounting needs root")
        replayed = code == 0
        if not replayed and can_mount and _kernel_has(kind):
            return Check(disk, partition, kind, False, f"it does not mount: {said}")
    if kind == "ext4" and not replayed:
        return Check(disk, partition, kind, False, f"its journal cannot be replayed: {said}")
    code, said = _capture([checker, *options, device])
    if not replayed and code and kind == "xfs":
        return Check(disk, partition, kind, None, "its log cannot be replayed, as XFS cannot be mounted here")
    journal = "journal replayed" if replayed else f"journal not replayed, as {kind} cannot be mounted here"
    return Check(
        disk, partition, kind, code == 0, f"{journal}; {name} {'found no fault' if code == 0 else f'says: {said}'}"
    )


def _mount_once(kind: str, device: str) -> tuple[int, str]:
    """In a namespace of its own, so that the mount ends with the process whatever happens."""
    script = 'mount -t "$1" -o "$2" "$3" "$4" && umount "$4"'
    arguments = [kind, f"{_MOUNT_OPTIONS[kind]},nosuid,nodev,noexec", device, tempfile.gettempdir()]
    return _capture(["unshare", "--mount", "sh", "-c", script, "sh", *arguments])


def _kernel_has(kind: str) -> bool:
    with open("/proc/filesystems") as listing:
        return kind in listing.read().split()


def _capture(command: Sequence[str]) -> tuple[int, str]:
    with tempfile.TemporaryFile() as output:
        code = _run(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        output.seek(max(0, output.tell() - 400))
        return code, " ".join(output.read().decode(errors="replace").split())


def _run(command: Sequence[str], **options: Any) -> int:
    """Neither the command nor what it started outlives the drill."""
    interactive = sys.stdin is not None and sys.stdin.isatty()
    process = subprocess.Popen(command, process_group=None if interactive else 0, preexec_fn=die_with_parent, **options)
    try:
        return process.wait()
    finally:
        process.kill()
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
