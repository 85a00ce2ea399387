"""The keeper's last duty: closing whatever volumes the agent has not, and leaving nothing behind on the machine."""

import functools
import logging
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from volrep.agent.base.errors import describe
from volrep.agent.base.layout import Layout
from volrep.agent.keeper.calls import Calls
from volrep.agent.keeper.covered_images import uncover_images
from volrep.agent.keeper.devices import detach_dead
from volrep.agent.keeper.lanes import unfinished
from volrep.agent.keeper.leftovers import clear_shared
from volrep.agent.keeper.stop_report import StopReport
from volrep.agent.keeper.write_out import write_out

_CLOSE_SECONDS, _STALLED_SECONDS = 10, 90
_log = logging.getLogger("volrep.keeper")


def close_volumes(layout: Layout, calls: Calls, report: StopReport, tick: Callable[[], object]) -> None:
    """A stalled volume is reported, and then given more time, as only its own close leaves its image plain."""
    frontends = calls.frontends()
    names = {key: offered.name or key for key, offered in frontends.items()}
    write_out(layout, report, {names[key]: offered.users for key, offered in frontends.items()}, tick)
    closes = {key: calls.lanes.submit(key, functools.partial(calls.close_all_of, key)) for key in calls.held_or_busy()}
    stalled = unfinished(closes, _CLOSE_SECONDS, tick)
    _tidy(layout, calls, tick)
    for key in stalled:
        name = names.get(key, key)
        text = f"{name} cannot be closed, as its image or the state directory is stalled."
        report.add("stalled", name, f"{text} When that disk is back, `volrep stop` clears what is left.")
    if stalled and len(unfinished(closes, _STALLED_SECONDS, tick)) < len(stalled):
        _tidy(layout, calls, tick)
    for key, closed in closes.items():
        if closed.done() and (error := closed.exception()):
            name = names.get(key, key)
            report.add("lost", name, f"{name} could not be closed ({describe(error)}). Run `volrep stop` again.")


def _tidy(layout: Layout, calls: Calls, tick: Callable[[], object]) -> None:
    """Most steps read the state directory, which may be stalled."""
    steps: dict[str, Future[Any]] = {
        "detaching loop devices": calls.lanes.submit(detach_dead, lambda: detach_dead(layout, is_running=True)),
        "removing shared paths": calls.lanes.submit(clear_shared, lambda: clear_shared(layout)),
        "uncovering images": calls.lanes.submit(uncover_images, lambda: uncover_images(layout)),
    }
    late = unfinished(steps, _CLOSE_SECONDS, tick)
    for step, result in steps.items():
        if error := TimeoutError("a disk is stalled") if step in late else result.exception():
            _log.error("%s failed, so run `volrep stop` again: %s", step, describe(error))
