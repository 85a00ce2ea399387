"""What the commands share: finding the node, calling it, and printing."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.base.layout import SERVICE_ENV_FILE, Layout, default_directory
from volrep.agent.rpc.client import Session
from volrep.cli.progress import ProgressBar
from volrep.cli.terminal import plain

F = TypeVar("F", bound=Callable[..., Any])

_RESTART_SECONDS, _COMPLETION_SECONDS = 10, 3


class _Flag:
    is_set = False

    def set(self) -> None:
        self.is_set = True


interruption = _Flag()
"""Set by a Ctrl-C that the work in hand has outlasted, so that `--all` starts no further volume."""


def _note_directory(context: click.Context, _: click.Parameter, value: str | None) -> None:
    if value is not None:
        if not value.strip():  # an unset variable in a script must not mean the default node
            raise BadValue("--dir is empty. Name the node's state directory, or leave the option out.")
        context.meta["directory"] = value


def _load_env_file(context: click.Context, _: click.Parameter, value: str | None) -> None:
    """A variable that is set already comes first."""
    if value is not None and not context.resilient_parsing:
        from volrep.cli.env_file import read_env_file

        variables = read_env_file(Path(absolute(value)))
        os.environ.update({name: text for name, text in variables.items() if not os.environ.get(name)})


def env_file_option(function: F) -> F:
    return click.option(
        "--env-file", type=click.Path(readable=False), metavar="FILE", expose_value=False, is_eager=True,
        callback=_load_env_file, help="Read VOLREP_* variables from this file.",
    )(function)  # fmt: skip


def directory_option(function: F) -> F:
    return click.option(
        "--dir", type=click.Path(readable=False), metavar="DIR", expose_value=False, is_eager=True,
        callback=_note_directory, help="The node's state directory.  [env: VOLREP_DIR]",
    )(function)  # fmt: skip


def command(example: str, name: str | None = None, **options: Any) -> Callable[[Callable[..., Any]], click.Command]:
    def make(function: Callable[..., Any]) -> click.Command:
        made: click.Command = click.command(name, epilog=epilog, **options)(function)
        return directory_option(made)

    epilog = "\b\nExample:\n" + "\n".join(f"  {line}" for line in example.splitlines())
    return make


def json_option(function: F) -> F:
    return click.option("--json", "as_json", is_flag=True, help="Print JSON.")(function)


def volume_argument(*, required: bool = True) -> Callable[[F], F]:
    return click.argument("volume", required=required, shell_complete=_complete("volumes"))


def all_option(which: str) -> Callable[[F], F]:
    return click.option("--all", "every", is_flag=True, help=f"Every volume {which}.")


def check_volume_or_all(volume: str | None, every: bool) -> None:
    context = click.get_current_context()
    if volume is None and not every:
        raise click.UsageError("Missing argument 'VOLUME'. Name a volume, or give --all.", context)
    if volume is not None and every:
        raise click.UsageError(f"Give either the volume {volume!r} or --all, not both.", context)


def complete_node(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    return _complete("nodes")(context, parameter, typed)


def from_environment(name: str) -> str | None:
    """An environment file from another system may leave a carriage return behind."""
    return os.environ.get(f"VOLREP_{name}", "").strip() or None


def layout(context: click.Context | None = None) -> Layout:
    typed = (context or click.get_current_context()).meta.get("directory")
    return Layout(typed or from_environment("DIR") or _service_directory() or default_directory())


def _service_directory() -> str | None:
    """Root's commands find the service's node wherever its environment file puts it."""
    if os.geteuid() != 0 or not SERVICE_ENV_FILE.exists():
        return None
    from volrep.cli.env_file import read_env_file

    return read_env_file(SERVICE_ENV_FILE, only="VOLREP_DIR").get("VOLREP_DIR")


def connect(patience_seconds: float = _RESTART_SECONDS, context: click.Context | None = None) -> Session:
    return Session(layout(context), patience_seconds)


def call(operation: str, fds: Sequence[int] = (), **arguments: Any) -> Any:
    with connect() as session, ProgressBar() as progress:
        try:
            return session.call(operation, progress, fds, **arguments)
        except KeyboardInterrupt:
            interruption.set()
            progress.clear()
            result = session.cancel()
            warn("It was too late to interrupt the command, and it has finished.")
            return result


def absolute(path: str) -> str:
    """The agent has another working directory. `..` is left for it, as it may follow a link."""
    path = os.path.expanduser(path)
    return path if os.path.isabs(path) else os.path.join(os.getcwd(), path)


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def warn(message: str) -> None:
    click.echo(f"volrep: {plain(message)}", err=True)


def frontends_of(volume: dict[str, Any]) -> str:
    return ", ".join(disk["device"] or disk["file"] or disk["nbd"] or "-" for disk in volume["disks"])


def _complete(kind: str) -> Callable[[click.Context, click.Parameter, str], list[str]]:
    def complete(context: click.Context, _: click.Parameter, typed: str) -> list[str]:
        if kind == "volumes" and context.params.get("every"):
            return []
        try:
            with Session(layout(context)) as session:
                session.connection.settimeout(_COMPLETION_SECONDS)
                return [found["name"] for found in session.call("status")[kind] if found["name"].startswith(typed)]
        except (VolrepError, OSError):
            return []

    return complete
