"""Before a node stops: writing out what its volumes' users have cached, and reporting who they were.

Another process does the work. It may get stuck on a stalled image, and can then be left behind.
"""

import functools
import json
import select
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

from volrep.agent.base.errors import describe
from volrep.agent.base.layout import Layout
from volrep.agent.keeper.devices import unmounted_devices
from volrep.agent.keeper.lanes import Lanes, unfinished
from volrep.agent.keeper.leftovers import own_mounts
from volrep.agent.keeper.stop_report import StopReport

QUIET_SECONDS, LONGEST_SECONDS = 20, 300
"""A disk is given up when none of its requests has ended for the first, and in any case after the second."""

_WRITER = (sys.executable, "-P", "-m", "volrep.agent.keeper.writer")
_ASKING_SECONDS, _TICK_SECONDS = 5, 1
_DEVICES = "/"  # no volume has this name


def write_out(
    layout: Layout, report: StopReport, users: Mapping[str, Callable[[], Any]], tick: Callable[[], object]
) -> None:
    """`users` has the keeper's call of that name for each volume, by name. `tick` is called every second."""
    task, given_up = _find_task(layout, users, tick), report.subjects("lost")
    for kind in ("files", "devices"):
        task[kind] = [subject for subject in task[kind] if subject not in given_up]
    if not (subjects := [*task["files"], *task["devices"], *task["clients"]]):
        return
    try:
        outcomes = _run_writer(task, tick)
    except (OSError, ValueError) as error:
        failure = f"the program that writes them out failed ({describe(error)})"
        outcomes = {subject: {"users": [], "failure": failure} for subject in subjects}
    for subject, outcome in outcomes.items():
        add, named = functools.partial(report.add, subject=subject), ", ".join(outcome["users"])
        if outcome["failure"]:
            text = f"Writes to {subject} that were cached by {named or 'its users'} may be lost: {outcome['failure']}."
            add("lost", text=f"{text} Unmount whatever is on it, and check that before its next use.")
        elif named:
            text = f"{subject} was still in use by {named}. What this machine's kernel had cached is written out."
            add("in use", text=f"{text} Later writes fail, so stop or unmount that.")


def _find_task(layout: Layout, users: Mapping[str, Callable[[], Any]], tick: Callable[[], object]) -> dict[str, Any]:
    """A keeper or a state directory that does not answer must not keep the rest from being written out."""
    lanes = Lanes()
    answers = {name: lanes.submit(name, ask) for name, ask in users.items()}
    answers[_DEVICES] = lanes.submit(_DEVICES, lambda: unmounted_devices(layout))
    unfinished(answers, _ASKING_SECONDS, tick)
    known = {name: answer.result() for name, answer in answers.items() if answer.done() and not answer.exception()}
    views, devices = own_mounts(layout.label, under=layout.views), known.pop(_DEVICES, [])
    seconds = [file for folder in layout.shared_folders() for file in own_mounts(layout.label, under=folder)]
    return {
        "label": layout.label,
        "files": [file for file in own_mounts(layout.label) if file not in (*views, *seconds)],
        "devices": devices,
        "clients": {name: counts["nbd_pids"] for name, counts in known.items() if counts["nbd_pids"]},
    }


def _run_writer(task: dict[str, Any], tick: Callable[[], object]) -> dict[str, Any]:
    command = [*_WRITER, str(QUIET_SECONDS), str(LONGEST_SECONDS)]
    # In a session of its own, it is spared a second Ctrl-C.
    writer = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
    deadline, poller = time.monotonic() + LONGEST_SECONDS + QUIET_SECONDS, select.poll()
    try:
        if writer.stdin is None or writer.stdout is None:
            raise OSError("it has no pipes")
        with writer.stdin:
            writer.stdin.write(json.dumps(task).encode())
        with writer.stdout:
            poller.register(writer.stdout, select.POLLIN)
            while not poller.poll(_TICK_SECONDS * 1000):
                tick()
                if time.monotonic() > deadline:
                    raise TimeoutError("it does not answer")
            outcomes: dict[str, Any] = json.loads(writer.stdout.readline())
            return outcomes
    finally:
        writer.kill()
        # Until it has gone, it may hold a device open.
        unfinished({"": Lanes().submit("", writer.wait)}, _TICK_SECONDS)
