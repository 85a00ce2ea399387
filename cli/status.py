"""`volrep status`."""

import json
import os
import time
from collections import defaultdict, deque
from typing import Any

import click

from volrep.agent.base.errors import BadValue, VolrepError
from volrep.cli import terminal
from volrep.cli.common import command, connect, json_option, print_json, volume_argument, warn
from volrep.cli.status_text import GRAPH_SAMPLES, render_status

_ANSWER_SECONDS, _WATCH_SECONDS = 10, 1.0
_CSI = terminal.ESCAPE + "["
# Wrapping is off meanwhile, as a long path would push the top of the screen out of sight.
_ENTER_SCREEN, _LEAVE_SCREEN = f"{_CSI}?1049h{_CSI}?25l{_CSI}?7l", f"{_CSI}?7h{_CSI}?25h{_CSI}?1049l"
_HOME, _CLEAR_RIGHT, _CLEAR_BELOW = f"{_CSI}H", f"{_CSI}K", f"{_CSI}J"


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
    print_json(found) if as_json else terminal.show(render_status(found, terminal.width()))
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
    lags: dict[tuple[str, str], deque[float]] = defaultdict(lambda: deque(maxlen=GRAPH_SAMPLES))
    found, on_screen = _fetch(volume), terminal.has_screen() and not as_json
    try:
        terminal.show(_ENTER_SCREEN * on_screen, end="")
        while True:
            for shown in found["volumes"]:
                for backup in shown["backups"]:
                    lags[shown["name"], backup["node"]].append(backup["lag_seconds"])
            text = json.dumps(found) if as_json else render_status(found, terminal.width(), lags) + "\n"
            _draw(text) if on_screen else terminal.show(text)
            found = _await_next(volume, on_screen)
    except KeyboardInterrupt:
        pass
    finally:
        terminal.show(_LEAVE_SCREEN * on_screen, end="")


def _await_next(volume: str | None, on_screen: bool) -> dict[str, Any]:
    while True:
        time.sleep(_WATCH_SECONDS)
        try:
            return _fetch(volume)
        except BadValue:
            raise
        except VolrepError as error:
            _draw("\n".join(terminal.wrap(str(error), terminal.width()))) if on_screen else warn(str(error))


def _draw(text: str) -> None:
    """The clock shows that the screen is live, also when nothing else moves."""
    lines = text.splitlines()
    room = max(1, (os.get_terminal_size().lines or 24) - 3)
    hint = f"{len(lines) - room} more lines: name a volume to see it." if len(lines) > room else "Ctrl-C quits."
    footer = ["", f"{time.strftime('%H:%M:%S')}  {hint}"]
    terminal.show(_HOME + "\n".join(_CLEAR_RIGHT + line for line in (*lines[:room], *footer)) + _CLEAR_BELOW)
