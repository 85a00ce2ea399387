"""Stopping every volume between requests, and going on with them in this program or the next. No agent is running."""

import functools
import logging
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from typing import Any

from volrep.agent.base.errors import describe
from volrep.agent.keeper.calls import Calls
from volrep.agent.keeper.lanes import unfinished
from volrep.agent.keeper.served import Served
from volrep.kernel_shim.process import set_resting

PAUSE_SECONDS = 5

_SETTLING_SECONDS = 0.2
_log = logging.getLogger("volrep.keeper")

Paused = dict[str, dict[str, Any]]
"""Under "volumes" the write paths, and under "sessions" those of heads, each by volume."""


def hand_over(calls: Calls, execute: Callable[[Paused], None], *, with_sessions: bool) -> str:
    """Pauses the volumes and gives their state to `execute`. If that is not possible, or if it returns or raises, they
    go on as they were once the caller has ended the rest, and the result says why."""
    probes = probe(calls)
    unfinished(probes, PAUSE_SECONDS)
    if obstacle := stalled(calls, probes) or _obstacle(calls, with_sessions=with_sessions):
        return obstacle
    pauses = {key: calls.lanes.submit(key, functools.partial(_pause, calls, key)) for key in calls.frontends()}
    unfinished(pauses, PAUSE_SECONDS)
    if not (obstacle := stalled(calls, pauses)):
        try:
            execute(_merged(pause.result() for pause in pauses.values()))
            obstacle = "the node is stopping"
        except Exception as error:
            obstacle = f"its program cannot be replaced ({describe(error)})"
    resumes = {key: calls.lanes.submit(key, functools.partial(_go_on, calls, key, pauses[key])) for key in pauses}
    unfinished({key: resumed for key, resumed in resumes.items() if pauses[key].done()}, PAUSE_SECONDS)
    return obstacle


def resume(calls: Calls, paused: Mapping[str, Any]) -> None:
    """Leaves out a volume that cannot go on. Its users get errors, and the agent opens it anew as after a kill."""
    for kind in ("volumes", "sessions"):  # a session may be linked to this node's own write path
        for key, state in paused.get(kind, {}).items():
            try:
                if kind == "volumes":
                    calls.volumes[key] = Served.resume(state)
                else:
                    calls.keep_threads_for_heads()
                    calls.heads.resume(key, state, calls.volumes.get(key))
            except Exception as error:
                _log.error("volume %s could not be resumed after the reload: %s", key, describe(error))


def probe(calls: Calls) -> dict[str, Future[None]]:
    """Each is done when the volume's calls so far, and a write that has begun, have ended."""

    def await_write(key: str) -> None:
        if served := calls.volumes.get(key):
            served.capture.position()

    return {key: calls.lanes.submit(key, functools.partial(await_write, key)) for key in calls.held_or_busy()}


def stalled(calls: Calls, results: Mapping[str, Future[Any]]) -> str | None:
    frontends = calls.frontends()
    names = [(key in frontends and frontends[key].name) or key for key, result in results.items() if not result.done()]
    return f"{names[0]} is stalled" if names else None


def restless(calls: Calls) -> str | None:
    """Names a volume that cannot be paused without an agent, as one of its requests may be waiting for that."""
    names = [frontends.name for frontends in calls.frontends_that_may_wait() if not frontends.is_at_rest()]
    return f"a request to {names[0] or 'a volume'} is waiting for another node, or for its client" if names else None


def _obstacle(calls: Calls, *, with_sessions: bool) -> str | None:
    """The agent may have changed any of this up to its end."""
    if calls.heads.sessions and not with_sessions:
        return "this node is a head that forwards, and the installed volrep starts too slowly or is too old for that"
    if any(served.capture.has_suspension() for served in calls.volumes.values()):
        return "a volume has been suspended after a disk error"
    set_resting(True)
    deadline = time.monotonic() + _SETTLING_SECONDS
    while (obstacle := restless(calls)) and time.monotonic() < deadline:
        time.sleep(0.002)
    return obstacle


def _pause(calls: Calls, key: str) -> Paused:
    served, session = calls.volumes.get(key), calls.heads.sessions.get(key)
    sessions = {key: session.pause(served)} if session else {}
    return {"sessions": sessions, "volumes": {key: served.pause()} if served else {}}


def _merged(states: Iterable[Paused]) -> Paused:
    merged: Paused = {"volumes": {}, "sessions": {}}
    for state in states:
        for kind, entries in state.items():
            merged[kind] |= entries
    return merged


def _go_on(calls: Calls, key: str, pause: Future[Paused]) -> None:
    if not pause.exception():
        calls.heads.sessions.pop(key, None)
        if served := calls.volumes.pop(key, None):
            served.capture.close()
        resume(calls, pause.result())
