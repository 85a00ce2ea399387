"""The operator's hooks: executables in this node's own state directory, so no other node can make it run anything."""

import contextlib
import logging
import os
import signal
import subprocess
import tempfile
from collections.abc import Sequence

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.frontend_names import Frontend, environment_of
from volrep.agent.base.layout import Layout
from volrep.agent.base.units import parse_duration

HOOKS = ("promote", "demote", "freeze", "thaw")

_log = logging.getLogger(__name__)


class HookFailed(VolrepError):
    pass


def time_limit_seconds() -> float:
    return parse_duration(os.environ.get("VOLREP_HOOK_TIMEOUT") or "30s")


def run_hook(layout: Layout, hook: str, volume: str, frontends: Sequence[Frontend]) -> None:
    """A hook that is absent succeeds. One that overruns is killed with its children."""
    path, seconds = layout.hooks / hook, time_limit_seconds()
    if not os.path.lexists(path):
        return
    variables = {
        "VOLREP_DIR": str(layout.root),
        "VOLREP_HOOK": hook,
        "VOLREP_VOLUME": volume,
        **environment_of(frontends),
    }
    _log.info("%s: running the %s hook", volume, hook)
    # A file rather than a pipe, which a service that the hook starts would hold open.
    with tempfile.TemporaryFile(dir=layout.run) as output:
        try:
            process = subprocess.Popen(
                [path, volume], stdin=subprocess.DEVNULL, stdout=output, stderr=output, cwd="/",
                env=os.environ | variables, process_group=0,
            )  # fmt: skip
        except OSError as error:
            raise HookFailed(
                f"The {hook} hook cannot be run ({describe(error)}). It needs mode +x and a #! line."
            ) from None
        try:
            outcome = f"exited with code {code}" if (code := process.wait(seconds)) else None
        except subprocess.TimeoutExpired:
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGKILL)
                process.wait(5)
            outcome = f"was killed after {seconds:g} s"
        if outcome:
            output.seek(max(0, output.tell() - 300))
            said = " ".join(output.read().decode(errors="replace").split())
            raise HookFailed(f"The hook {path} {outcome}{f': {said}' if said else ''}. Mend it, or remove it.")


def try_hook(layout: Layout, hook: str, volume: str, frontends: Sequence[Frontend]) -> str | None:
    """For when there is no going back. Returns the failure, if any."""
    try:
        run_hook(layout, hook, volume, frontends)
    except HookFailed as error:
        _log.error("%s: %s", volume, error)
        return str(error)
    return None
