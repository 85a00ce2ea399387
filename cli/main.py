"""The `volrep` command."""

import os
import signal
import sys

import click

from volrep.agent.errors import VolrepError, describe
from volrep.cli import nodes, recovery, status, volumes
from volrep.cli.common import directory_option

_SECTIONS = {
    "Nodes": [nodes.start, nodes.stop, nodes.reload, nodes.invite, nodes.node],
    "Volumes": [volumes.add, volumes.set_, volumes.resize, volumes.adopt, volumes.remove],
    "Looking": [status.status, volumes.wait, volumes.verify, volumes.export, nodes.plan, nodes.demo],
    "Recovery": [
        recovery.drill,
        recovery.switchover,
        recovery.failover,
        recovery.mark,
        recovery.points,
        recovery.discard,
    ],
}


class _Commands(click.Group):
    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{command.name:10}", command.get_short_help_str(66)) for command in commands])

    def resolve_command(
        self, context: click.Context, arguments: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if arguments[0] not in self.commands and not context.resilient_parsing and not arguments[0].startswith("-"):
            from volrep.agent.names import no_such

            raise no_such("command", arguments[0], self.commands)
        return super().resolve_command(context, arguments)


@click.group(cls=_Commands, commands=[command for section in _SECTIONS.values() for command in section])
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
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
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
    click.echo("volrep: " + "".join(c if c.isprintable() else "?" for c in message), err=True)
    sys.exit(code)
