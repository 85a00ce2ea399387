"""`volrep status`."""

import os
import sys
import time
from collections import defaultdict, deque
from typing import Any

import click

from volrep.agent.errors import NoAgent, VolrepError
from volrep.cli.common import command, connect, json_option, print_json, volume_argument
from volrep.cli.status_view import GRAPH_SAMPLES, render_status

_ANSWER_SECONDS, _WATCH_SECONDS = 10, 1.0


@command("volrep status\nvolrep status db --watch")
@volume_argument(required=False)
@json_option
@click.option("--watch", is_flag=True, help="Keep it up to date, with a graph of the lag.")
@click.option("--check", is_flag=True, help="Exit with 1 if anything needs attention.")
def status(volume: str | None, as_json: bool, watch: bool, check: bool) -> None:
    """Show the nodes, the volumes and how far behind each backup is."""
    if watch:
        _watch(volume, as_json)
        return
    found = _fetch(volume)
    print_json(found) if as_json else click.echo(render_status(found, _width()), color=_colour())
    attention = [*found["attention"], *(f"{v['name']}: {text}" for v in found["volumes"] for text in v["attention"])]
    if check and attention:
        raise VolrepError(attention[0] + (f" (and {len(attention) - 1} more)" if len(attention) > 1 else ""))


def _fetch(volume: str | None) -> dict[str, Any]:
    with connect(patience_seconds=0) as session:
        session.connection.settimeout(_ANSWER_SECONDS)
        found: dict[str, Any] = session.call("status", volume=volume)
    return found


def _watch(volume: str | None, as_json: bool) -> None:
    """Outlasts a restart of the agent. In a pipe, one status follows another."""
    import json

    lags: dict[tuple[str, str], deque[float]] = defaultdict(lambda: deque(maxlen=GRAPH_SAMPLES))
    found, on_screen = _fetch(volume), sys.stdout.isatty() and not as_json
    try:
        click.echo("\x1b[?1049h\x1b[?25l" * on_screen, nl=False, color=True)
        while True:
            for shown in found["volumes"]:
                for backup in shown["backups"]:
                    lags[shown["name"], backup["node"]].append(backup["lag_seconds"])
            _show(json.dumps(found) if as_json else render_status(found, _width(), lags) + "\n", on_screen)
            while True:
                time.sleep(_WATCH_SECONDS)
                try:
                    found = _fetch(volume)
                    break
                except NoAgent as error:
                    _show(str(error), True) if on_screen else click.echo(f"volrep: {error}", err=True)
    except KeyboardInterrupt:
        pass
    finally:
        click.echo("\x1b[?25h\x1b[?1049l" * on_screen, nl=False, color=True)


def _show(text: str, on_screen: bool) -> None:
    if on_screen:
        lines = (text if _colour() else click.unstyle(text)).splitlines()[: (os.get_terminal_size().lines or 25) - 1]
        text = "\x1b[H" + "\x1b[K\n".join(lines) + "\x1b[J"
    click.echo(text, color=on_screen or _colour())


def _colour() -> bool:
    return sys.stdout.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def _width() -> int:
    return max(40, os.get_terminal_size().columns or 80) if sys.stdout.isatty() else 80
