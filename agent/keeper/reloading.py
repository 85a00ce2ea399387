"""Replacing the keeper's program under running I/O, and knowing when not to."""

import functools
import logging
import subprocess
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from volrep.agent.base.errors import describe
from volrep.agent.keeper.calls import Calls
from volrep.agent.keeper.handover import HANDOVER_FORMAT, KEEPER
from volrep.agent.keeper.lanes import unfinished
from volrep.agent.keeper.served import Served
from volrep.kernel_shim.disk_waits import is_stuck

_PAUSE_SECONDS, _STUCK_SECONDS = 5, 10
_log = logging.getLogger("volrep.keeper")


def reload_trouble(agent_pid: int) -> str | None:
    """Why a reload would do harm now, if it would."""
    if trouble := _installation_trouble():
        return trouble
    if is_stuck(agent_pid, _STUCK_SECONDS):
        # Killed, it would still hold its port and its locks, and no volume would be replicated meanwhile.
        return "the agent is waiting for a stalled disk, and cannot end before that is back (see `volrep status`)"
    return None


def hand_over(calls: Calls, execute: Callable[[dict[str, Any]], None]) -> None:
    """Pauses the volumes and gives their state to `execute`. If that returns or raises, they go on as they were."""
    if calls.may_wait():
        # A request that waits for a lease, a backup or a primary cannot be paused, and only an agent can end its wait.
        cause = "this node is a head" if calls.heads.sessions else "a volume has mode=sync or failover=auto"
        _log.info("%s, so the data path stays as it is until a later reload or start", cause)
        return
    lanes, volumes = calls.lanes, calls.volumes
    # A write that is known to be stalled need not cost the other volumes a pause.
    probes = {key: lanes.submit(key, functools.partial(_await_write, volumes, key)) for key in calls.held_or_busy()}
    if _any_stalled(probes, volumes):
        return
    pauses = {key: lanes.submit(key, served.pause) for key, served in volumes.items()}
    if not _any_stalled(pauses, volumes):
        try:
            execute({key: pause.result() for key, pause in pauses.items()})
        except Exception as error:
            _log.error("the data path stays as it is, as its program cannot be replaced: %s", describe(error))
    resumes = {key: lanes.submit(key, functools.partial(_go_on, volumes, key, pause)) for key, pause in pauses.items()}
    unfinished({key: resumed for key, resumed in resumes.items() if pauses[key].done()}, _PAUSE_SECONDS)


def resume(paused: dict[str, Any]) -> dict[str, Served]:
    """Leaves out a volume that cannot go on. Its users get errors, and the agent opens it anew as after a kill."""
    volumes = {}
    for key, state in paused.items():
        try:
            volumes[key] = Served.resume(state)
        except Exception as error:
            _log.error("volume %s could not be resumed after the reload: %s", key, describe(error))
    return volumes


def _await_write(volumes: dict[str, Served], key: str) -> None:
    if served := volumes.get(key):
        served.capture.position()


def _any_stalled(results: dict[str, Future[Any]], volumes: dict[str, Served]) -> bool:
    stalled = unfinished(results, _PAUSE_SECONDS)
    for key in stalled:
        name = served.frontends.name if (served := volumes.get(key)) else None
        _log.warning("%s is stalled, so the data path stays as it is until the next reload", name or key)
    return bool(stalled)


def _go_on(volumes: dict[str, Served], key: str, pause: Future[dict[str, Any]]) -> None:
    if not pause.exception():
        volumes.pop(key).capture.close()
        volumes.update(resume({key: pause.result()}))


def _installation_trouble() -> str | None:
    """Why the volrep that is installed now could not take over, if it could not."""
    try:
        command = [*KEEPER, "--check", str(HANDOVER_FORMAT)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=20)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"the installed volrep does not start ({error})"
    last_words = "".join(done.stderr.strip().splitlines()[-1:])
    return f"the installed volrep cannot take over ({last_words})" if done.returncode else None
