"""The operator's hooks: executables in this node's own state directory, so no other node can make it run anything."""

import contextlib
import json
import logging
import os
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from volrep.agent.base.clock import boot_time_seconds
from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.frontend_names import Frontend, environment_of
from volrep.agent.base.layout import Layout
from volrep.agent.base.units import parse_duration

HOOKS = ("promote", "demote", "freeze", "thaw", "alert")

_log = logging.getLogger(__name__)


class HookFailed(VolrepError):
    pass


def time_limit_seconds() -> float:
    return parse_duration(os.environ.get("VOLREP_HOOK_TIMEOUT") or "30s")


def version_of(path: Path) -> object:
    """Changes when the hook is edited, replaced or removed. None if there is no hook."""
    try:
        status = path.stat()
    except OSError:
        return os.path.lexists(path) or None
    return status.st_ino, status.st_ctime_ns


def run_hook(layout: Layout, hook: str, volume: str, frontends: Sequence[Frontend]) -> None:
    """A hook that is absent succeeds."""
    pair = "mark" if hook in ("freeze", "thaw") else "role"
    _await_orphan(record := layout.run / f"hook-{pair}-{volume}.json")
    if os.path.lexists(layout.hooks / hook):
        _log.info("%s: running the %s hook", volume, hook)
        _run(layout, hook, volume, environment_of(frontends), record)


def run_alert(layout: Layout, volume: str, variables: Mapping[str, str]) -> None:
    """`volume` is empty for a warning about the node. A hook that is absent fails, as nobody has been told."""
    _await_orphan(record := layout.run / "hook-alert.json")
    _run(layout, "alert", volume, variables, record)


def _run(layout: Layout, hook: str, volume: str, more: Mapping[str, str], record: Path) -> None:
    """A hook that overruns is killed with its children."""
    path, seconds = layout.hooks / hook, time_limit_seconds()
    variables = {"VOLREP_DIR": str(layout.root), "VOLREP_HOOK": hook, "VOLREP_VOLUME": volume, **more}
    # Not a pipe, which a service that the hook starts would hold open, and not on a disk, which may be full.
    with open(os.memfd_create("volrep-hook"), "w+b") as output:
        try:
            process = subprocess.Popen(
                [path, volume], stdin=subprocess.DEVNULL, stdout=output, stderr=output, cwd="/",
                env=os.environ | variables, process_group=0,
            )  # fmt: skip
        except OSError as error:
            raise HookFailed(
                f"The {hook} hook cannot be run ({describe(error)}). It needs mode +x and a #! line."
            ) from None
        with contextlib.suppress(OSError):
            record.write_text(json.dumps([process.pid, _start_of(process.pid), boot_time_seconds() + seconds]))
        try:
            outcome = f"exited with code {code}" if (code := process.wait(seconds)) else None
        except subprocess.TimeoutExpired:
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGKILL)
                process.wait(5)
            outcome = f"was killed after {seconds:g} s"
        with contextlib.suppress(OSError):
            record.unlink()
        if outcome:
            output.seek(max(0, output.seek(0, os.SEEK_END) - 300))
            said = " ".join(output.read().decode(errors="replace").split())
            raise HookFailed(f"The hook {path} {outcome}{f': {said}' if said else ''}. Fix it, or remove it.")


def _await_orphan(record: Path) -> None:
    """A hook outlives an agent that is killed. Its counterpart must not overtake it, and its time limit still holds."""
    try:
        pid, began, deadline = json.loads(record.read_bytes())
    except (OSError, ValueError, TypeError):
        return
    while began is not None and _start_of(pid) == began:
        if boot_time_seconds() > deadline:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)
            return
        time.sleep(0.05)


def _start_of(pid: int) -> str | None:
    """Tells a running process from any other that has had its id, also before a reboot."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return None
    return None if state == b"Z" else f"{boot}/{int(fields[18])}"
