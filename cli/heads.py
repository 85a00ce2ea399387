"""Commands that choose where a volume is used."""

import os
import signal
import subprocess
import sys
from typing import Any, TextIO

import click

from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.base.frontend_names import Frontend, environment_of
from volrep.cli.common import (
    call,
    command,
    frontends_of,
    interruption,
    json_option,
    layout,
    print_json,
    volume_argument,
)


@command("volrep attach db")
@volume_argument()
@click.option("--force", is_flag=True, help="Fence a head that does not answer.")
@json_option
def attach(volume: str, force: bool, as_json: bool) -> None:
    """Use the volume on this node, with or without a copy.

    With writers=one it is closed on the node that had it. With writers=many this node is added.
    """
    result = call("attach", volume=volume, force=force)
    shown = result["volume"]
    print_json(result) if as_json else click.echo(f"{shown['name']} is open on this node, at {frontends_of(shown)}.")
    if result["warning"]:
        raise VolrepError(result["warning"])


@command("volrep detach db")
@volume_argument()
@click.option("--force", is_flag=True, help="Close it even if it is in use.")
@json_option
def detach(volume: str, force: bool, as_json: bool) -> None:
    """Stop using the volume on this node.

    If no other node is a head, it opens on its primary.
    """
    result = call("detach", volume=volume, force=force)
    print_json(result) if as_json else click.echo(f"The heads of {volume.strip()}: {', '.join(result['heads'])}.")
    if result["warning"]:
        raise VolrepError(result["warning"])


def check_move(shell_command: str) -> None:
    if not shell_command.strip():  # an unset variable in a script must not pass for a migration that went well
        raise BadValue("--with is empty. Give the command that moves the application, such as `virsh migrate`.")


def move_with(volume: str, to: str, shell_command: str, *, as_json: bool) -> dict[str, Any]:
    """Returns what `switchover` does. With `as_json` the command prints to standard error."""
    begun = call("begin_move", volume=volume, to=to)
    shown = begun["target"]["volume"]
    variables = {
        "VOLREP_DIR": str(layout().root), "VOLREP_VOLUME": shown["name"], "VOLREP_FROM": begun["source"],
        "VOLREP_TO": to.strip(), **environment_of([Frontend(d["file"], d["device"], d["nbd"]) for d in shown["disks"]]),
    }  # fmt: skip
    outcome = _run(shell_command, variables, sys.stderr if as_json else None)
    try:
        result: dict[str, Any] = call("end_move", volume=volume, to=to, has_moved=outcome is None)
    except VolrepError as error:
        raise VolrepError(f"The command {outcome or 'went well'}, but the move could not be ended. {error}") from None
    if outcome:
        raise VolrepError(f"The command {outcome}, so {shown['name']} stays on {begun['source']}, as it was.")
    return result


def _run(shell_command: str, variables: dict[str, str], output: TextIO | None) -> str | None:
    """Returns how it failed. Only the command knows where the application is, so a signal is its to act on."""
    process: subprocess.Popen[bytes] | None = None

    def pass_on(number: int, _frame: object) -> None:
        interruption.set()
        if process and (number != signal.SIGINT or not _is_in_foreground()):  # a terminal sends its own
            process.send_signal(number)

    before = {number: signal.signal(number, pass_on) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    try:
        process = subprocess.Popen(shell_command, shell=True, env=os.environ | variables, stdout=output)
        code = process.wait()
    except OSError as error:
        return f"could not be run ({error.strerror})"
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    return None if code == 0 else f"exited with code {code}" if code > 0 else f"was killed by signal {-code}"


def _is_in_foreground() -> bool:
    try:
        with open("/dev/tty", "rb") as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
