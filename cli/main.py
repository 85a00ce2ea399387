"""The `volrep` command."""

import importlib
import os
import signal
import sys

import click

from volrep.agent.base.errors import VolrepError, describe
from volrep.cli.common import directory_option
from volrep.cli.terminal import guard_output, plain

# Each command with its module, which is imported only when needed: scripts run `status` and `wait` in loops.
_SECTIONS = {
    "Nodes": {"start": "nodes", "stop": "nodes", "reload": "nodes", "invite": "nodes", "node": "nodes"},
    "Volumes": {"add": "volumes", "set": "volumes", "resize": "volumes", "adopt": "volumes", "remove": "volumes"},
    "Heads": {"attach": "heads", "detach": "heads"},
    "Looking": {"status": "status", "wait": "volumes", "verify": "volumes", "export": "volumes", "plan": "nodes"},
    "Recovery": dict.fromkeys(("drill", "switchover", "failover", "resync", "mark", "points", "discard"), "recovery"),
    "Files from the past": {"mount": "mounting", "unmount": "mounting"},
    "Archives": {"archive": "archive", "restore": "restore"},
    "This machine": {"demo": "nodes", "doctor": "service", "service": "service", "completion": "service"},
}
_MODULES = {name: module for section in _SECTIONS.values() for name, module in section.items()}


def _load(name: str) -> click.Command:
    module = importlib.import_module(f"volrep.cli.{_MODULES[name]}")
    command: click.Command = getattr(module, f"{name}_", None) or getattr(module, name)
    return command


class _Commands(click.Group):
    def list_commands(self, _context: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, _context: click.Context, name: str) -> click.Command | None:
        return _load(name) if name in _MODULES else None

    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{name:10}", _load(name).get_short_help_str(66)) for name in names])

    def resolve_command(
        self, context: click.Context, arguments: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if arguments == ["help"] and not context.resilient_parsing:
            click.echo(context.get_help())
            context.exit()
        if arguments[0] == "help" and arguments[1:]:
            arguments = [*arguments[1:], "--help"]
        if arguments[0] not in _MODULES and not context.resilient_parsing and not arguments[0].startswith("-"):
            from volrep.agent.base.names import no_such

            raise no_such("command", arguments[0], _MODULES)
        return super().resolve_command(context, arguments)


@click.group(cls=_Commands, epilog="`volrep COMMAND --help` gives its options and an example.")
@click.version_option(package_name="volrep", message="%(prog)s %(version)s")
@directory_option
def volrep() -> None:
    """Keeps a crash-consistent copy of a live volume on other machines.

    \b
      backup$   volrep start
      backup$   volrep invite
      primary$  volrep start disk.img --join TOKEN
    """


def main() -> None:
    for number in (signal.SIGTERM, signal.SIGHUP):  # as Ctrl-C does, so that unfinished work is cleared away
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    guard_output()
    try:
        volrep.main(prog_name="volrep", help_option_names=["-h", "--help"], max_content_width=100)
    except VolrepError as error:
        _fail(str(error), error.exit_code)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(1)
    except OSError as error:
        _fail(f"{describe(error)}. Put that right and try again.", 1)


def _fail(message: str, code: int) -> None:
    click.echo("volrep: " + plain(message), err=True)
    sys.exit(code)
