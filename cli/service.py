"""Commands that fit volrep into a machine: systemd, the shell, and a check of the machine itself."""

import contextlib
import os
import time
from pathlib import Path
from typing import Any

import click

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.layout import SERVICE_ENV_FILE, make_private
from volrep.cli import terminal
from volrep.cli.common import (
    absolute,
    call,
    command,
    directory_option,
    env_file_option,
    json_option,
    layout,
    print_json,
)

_POLL_SECONDS = 0.2
_ROOT = click.option(
    "--root", default="/", metavar="DIR", type=click.Path(), help="Work on the system image in DIR instead."
)


@command("volrep service install\nsystemctl enable --now volrep")
@_ROOT
def install(root: str) -> None:
    """Install the systemd units, their options and the udev rules."""
    from volrep.cli import installation

    chosen = layout().root if "directory" in click.get_current_context().meta else None
    for path in installation.install(Path(absolute(root)).resolve(), chosen):
        click.echo(f"Wrote {path}")
    click.echo(f"Set options in {SERVICE_ENV_FILE}, then run `systemctl enable --now volrep`.")


@command("systemctl stop volrep\nvolrep service uninstall")
@_ROOT
def uninstall(root: str) -> None:
    """Remove the units and the rules. Options, state and images stay."""
    from volrep.cli import installation

    removed = installation.uninstall(Path(absolute(root)).resolve())
    for path in removed:
        click.echo(f"Removed {path}")
    click.echo("Take any volumes out of /etc/fstab too." if removed else "No units were installed.")


@command("volrep service await db", name="await")
@click.argument("volume")
@env_file_option
def await_(volume: str) -> None:
    """Wait until this node serves a volume as a block device.

    volrep-volume@.service runs this before a mount. It fails at once where another node is the primary.
    """
    from volrep.agent.base.frontend_names import export_names
    from volrep.agent.keeper.leftovers import DEVICE_LINKS
    from volrep.agent.operations.doctor.boot_tables import MOUNTABLE_LINKS

    found = _once_served(volume)
    for name, disk in zip(export_names(found["name"], len(found["disks"])), found["disks"], strict=True):
        if not disk["device"]:
            raise VolrepError(f"{name} is served without a block device. `volrep doctor` says why.")
        if os.path.realpath(DEVICE_LINKS / name) != disk["device"]:
            raise VolrepError(f"{DEVICE_LINKS / name} is not this node's disk. Mount {disk['device']} instead.")
    make_private(MOUNTABLE_LINKS.parent)
    with contextlib.suppress(FileExistsError):
        MOUNTABLE_LINKS.symlink_to(DEVICE_LINKS)
    click.echo(f"{found['name']} is at {DEVICE_LINKS / found['name']}.")


def _once_served(volume: str) -> dict[str, Any]:
    told = None
    while True:
        status = call("status", volume=volume)
        if not status["volumes"]:
            raise VolrepError(f"{volume} was removed. Only its history is kept here; see `volrep points {volume}`.")
        found: dict[str, Any] = status["volumes"][0]
        if status["node"] not in (heads := found.get("heads") or [found["primary"]]):
            raise VolrepError(
                f"The primary of {volume} is {found['primary']}, and it is open on {', '.join(heads)}. "
                "Mount it there, or move it with `volrep switchover` or `volrep attach`."
            )
        if found["serving"] and (heads == [found["primary"]] or found["disks"][0]["device"]):
            return found
        if found["attention"] != told:
            click.echo(f"{volume}: {' '.join(told := found['attention'])}")
        time.sleep(_POLL_SECONDS)


@click.group(commands=[install, uninstall, await_], epilog="\b\nExample:\n  volrep service install")
@directory_option
def service() -> None:
    """Install or remove the systemd units and the udev rules."""


@command("volrep doctor")
@json_option
def doctor(as_json: bool) -> None:
    """Check this machine and its peers, and say what to do.

    It changes nothing, works whether or not the node is running, and exits with 1 if it finds a problem.
    """
    from volrep.agent.operations.doctor.examining import examine
    from volrep.cli.doctor_text import render_findings
    from volrep.cli.installation import service_layout

    node = layout()
    findings = [finding._asdict() for finding in examine(node, is_service=node.root == service_layout().root)]
    problems = [finding["subject"] for finding in findings if finding["level"] == "problem"]
    if as_json:
        print_json({"passed": not problems, "findings": findings})
    else:
        terminal.show(render_findings(findings, terminal.width()))
    if problems:
        raise VolrepError(f"Put right: {', '.join(dict.fromkeys(problems))}. Then run `volrep doctor` again.")


@command(
    "volrep completion bash > /etc/bash_completion.d/volrep\n"
    "volrep completion zsh > /usr/local/share/zsh/site-functions/_volrep\n"
    "volrep completion fish > ~/.config/fish/completions/volrep.fish"
)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"], case_sensitive=False))
def completion(shell: str) -> None:
    """Print a script that completes commands and names in a shell."""
    from click import shell_completion

    kinds = {"bash": shell_completion.BashComplete, "zsh": shell_completion.ZshComplete}
    kind = kinds.get(shell, shell_completion.FishComplete)
    click.echo(kind(click.get_current_context().find_root().command, {}, "volrep", "_VOLREP_COMPLETE").source())
