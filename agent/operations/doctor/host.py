"""`doctor`: what the kernel and this process's privileges allow, and whether the hooks can run."""

import os
import re
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path

from volrep.agent.base.layout import Layout
from volrep.agent.base.names import nearest
from volrep.agent.operations.doctor.findings import Finding
from volrep.agent.volume.api import HOOKS
from volrep.kernel_shim import loop
from volrep.kernel_shim.mounts import can_mount
from volrep.kernel_shim.process import may_be_flusher, memory_limit_bytes

_LOOP_CONFIGURE_SINCE = (5, 8)


def abilities() -> dict[str, bool]:
    """Of the calling process. A service may have others than the operator's shell."""
    return {
        "root": os.geteuid() == 0,
        "mount": can_mount(),
        "loop": loop.available(),
        "flusher": may_be_flusher(),
        "memory_limited": memory_limit_bytes() is not None,
    }


def mount_namespace(process: str = "self") -> str | None:
    try:
        return os.readlink(f"/proc/{process}/ns/mnt")
    except OSError:
        return None


def check_namespace(nodes: str | None) -> Iterator[Finding]:
    if {mount_namespace(), mount_namespace("1")} - {nodes, None}:
        yield Finding(
            "namespace", "namespace", "warning",
            "The node has a mount namespace of its own. Outside it, a write to an image's path is not replicated.",
            "Use the block device or NBD, or start the node without one: with `nsenter --net` rather than "
            "`ip netns exec`, and with no Private* or Protect* option in its unit.",
        )  # fmt: skip


def check_kernel(release: str) -> Finding:
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < _LOOP_CONFIGURE_SINCE:
        return Finding(
            "kernel", "kernel", "warning", f"Linux {release} may lack the loop driver's LOOP_CONFIGURE call.",
            "For block devices, upgrade to Linux 5.8 or later.",
        )  # fmt: skip
    return Finding("kernel", "kernel", "ok", f"Linux {release}")


def check_privileges(able: dict[str, bool]) -> Iterator[Finding]:
    if not able["root"] and not able["mount"]:
        yield Finding(
            "privileges", "privileges", "warning", "Without root, volumes are served over NBD only.",
            "Run the node as root for block devices, and to replicate an image at its own path.",
        )  # fmt: skip
        return
    if able["mount"]:
        yield Finding("fuse", "FUSE", "ok", "Images are replicated at their own paths.")
    else:
        advice = "Grant CAP_SYS_ADMIN and access to /dev/fuse." if os.path.exists("/dev/fuse") else None
        detail = "It cannot be mounted, so volumes are served over NBD only."
        yield Finding("fuse", "FUSE", "warning", detail, advice or "Run `modprobe fuse`, or pass /dev/fuse in.")
    if able["loop"]:
        yield Finding("loop", "loop devices", "ok", "Volumes can be block devices.")
    else:
        yield Finding(
            "loop", "loop devices", "warning", "There are none, so volumes get no block device.",
            "Run `modprobe loop`, or pass /dev/loop-control in.",
        )  # fmt: skip
    if able["flusher"]:
        yield Finding("flusher", "writeback", "ok", "The data path never waits for its own volumes' writeback.")
    else:
        cost = "images are written with direct I/O" if able["memory_limited"] else "I/O can stall if memory runs out"
        detail = f"The node may not mark itself as an I/O flusher, so {cost}."
        yield Finding("flusher", "writeback", "warning", detail, "Grant it CAP_SYS_RESOURCE.")


def check_drill_tools() -> Finding:
    search_path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    packages = {"e2fsck": "e2fsprogs", "partx": "util-linux"}
    if missing := [tool for tool in packages if not shutil.which(tool, path=search_path)]:
        detail = f"Without {' and '.join(missing)}, a drill needs a --check of its own."
        return Finding(
            "tools", "drills", "warning", detail, f"Install {' and '.join(map(packages.__getitem__, missing))}."
        )
    found = [tool for tool in ("e2fsck", "xfs_repair", "btrfs") if shutil.which(tool, path=search_path)]
    return Finding("tools", "drills", "ok", f"Filesystems are checked with {', '.join(found)}.")


def check_hooks(layout: Layout) -> Iterator[Finding]:
    paths = sorted(layout.hooks.glob("*"))
    if not paths:
        yield Finding("hook", "hooks", "ok", "None are installed.")
    for path in paths:
        subject = f"hook {path.name}"
        if path.name not in HOOKS:
            near = nearest(path.stem, HOOKS)
            advice = f"Rename it to {near}." if near else f"A hook is named one of: {', '.join(HOOKS)}."
            yield Finding("hook", subject, "warning", f"{path} is never run.", advice)
        elif fault := _fault_of(path):
            yield Finding("hook", subject, "problem", f"{path} {fault[0]}.", fault[1])
        else:
            yield Finding("hook", subject, "ok", str(path))
    if (layout.hooks / "freeze").exists() and not (layout.hooks / "thaw").exists():
        yield Finding("hook", "hook thaw", "problem", "Nothing undoes the freeze hook.", "Add a hook named thaw.")


def _fault_of(path: Path) -> tuple[str, str] | None:
    if not path.is_file():
        return "is not a file, or is a broken link", "Replace it, or remove it."
    if not os.access(path, os.R_OK | os.X_OK):
        return "is not executable", "Give it that mode with `chmod +x`."
    if path.stat().st_mode & stat.S_IWOTH:
        return "can be changed by every user", "Stop that with `chmod o-w`."
    with path.open("rb") as file:
        line = file.readline(256)
    if line.startswith(b"\x7fELF"):
        return None
    if not line.startswith(b"#!") or not (words := line[2:].split()):
        return "does not begin with #!", "Make `#!/bin/sh` its first line, with no byte-order mark."
    if line.endswith(b"\r\n"):
        return "has Windows line ends", "Save it with Unix line ends."
    if not os.access(words[0], os.X_OK):
        return f"is run by {os.fsdecode(words[0])}, which is missing", "Install that, or correct the first line."
    return None
