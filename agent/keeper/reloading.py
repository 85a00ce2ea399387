"""Replacing the agent and the keeper's own program under running I/O, and knowing when not to.

The old agent works on through all but the last of these steps, so a failure or a slow start costs applications nothing.

1. Check that the installed volrep starts.
2. Start the *successor*, an agent that loads the new code and stands by.
3. If a request may wait for a lease, a backup or a primary, *rest*: take no new ones, and let those in hand end. Only
   an agent can end such a wait, and a request cannot be handed to another program.
4. Have the agent announce its restart to the other nodes.
5. End it, pause the volumes, and execute the installed keeper, which lets the successor begin.
"""

import contextlib
import logging
import signal
import subprocess
import time
from collections.abc import Callable, Generator
from typing import NamedTuple

from volrep.agent.base.errors import describe
from volrep.agent.keeper import pausing
from volrep.agent.keeper.agent_process import AgentProcess
from volrep.agent.keeper.calls import Calls
from volrep.agent.keeper.handover import HANDOVER_FORMAT, KEEPER, TAKES_SUCCESSOR
from volrep.agent.keeper.lanes import Lanes
from volrep.agent.keeper.notify import notify
from volrep.kernel_shim.disk_waits import is_stuck
from volrep.kernel_shim.process import set_resting

_LOADING_SECONDS, _STUCK_SECONDS, _ANNOUNCING_SECONDS, _ENDING_SECONDS = 30, 10, 1.5, 2
_HEADS_ABSENCE_SECONDS = 4
"""A head's link is down while its keeper starts, and a primary with `failover=auto` gives up on a head after 10 s."""
_SLOW_TO_END = "the agent was slow to end"
_log = logging.getLogger("volrep.keeper")


class CannotReload(Exception):
    """The message is the cause."""


class Installation(NamedTuple):
    """What the installed volrep says of itself. `keeper_seconds` is how long its keeper takes to start."""

    takes_successor: bool
    keeper_seconds: float


def check_reload(agent_pid: int) -> Installation:
    """Raises `CannotReload` if a reload would do harm now."""
    installation = _check_installation()
    if is_stuck(agent_pid, _STUCK_SECONDS):
        # Killed, it would still hold its port and its locks, and no volume would be replicated meanwhile.
        raise CannotReload(
            "the agent is waiting for a stalled disk, and cannot end before that is back (see `volrep status`)"
        )
    return installation


class Reload:
    """Runs on the keeper's main thread, between the agent's calls.

    Once it `is_checked`, the agent's end leads to `finish`, whatever has ended it. Before that, to `abandon`.
    """

    def __init__(self, calls: Calls, agent: AgentProcess, start_successor: Callable[[], AgentProcess]) -> None:
        self.successor: AgentProcess | None = None
        self.is_checked = self._takes_sessions = False
        self._calls, self._steps = calls, self._prepare(agent, start_successor)
        self._obstacle: str | None = None
        calls.last_reload.clear()
        notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def advance(self) -> bool:
        """Never waits. Returns False if the reload has been abandoned."""
        try:
            next(self._steps, None)
        except (CannotReload, OSError) as cause:
            self.abandon(describe(cause) if isinstance(cause, OSError) else str(cause))
            notify("READY=1")
            return False
        return True

    def abandon(self, cause: str | None) -> None:
        set_resting(False)
        if cause:
            _log.error("not reloading, as %s", cause)
            self._calls.last_reload["refusal"] = cause
        if successor := self.successor:
            successor.kill()
            successor.line.close()
            successor.wait(_ENDING_SECONDS)

    def await_end_of(self, agent: AgentProcess) -> None:
        """An agent may be unable to end before its own request to a volume has been answered."""
        if agent.wait(_ENDING_SECONDS) is None:
            self._leave_data_path(_SLOW_TO_END)

    def finish(self, execute: Callable[[pausing.Paused], None]) -> None:
        """The agent has ended. Returns only if this program stays."""
        obstacle = self._obstacle or pausing.hand_over(self._calls, execute, with_sessions=self._takes_sessions)
        self._leave_data_path(obstacle)
        _log.warning("%s, so the data path stays as it is until the next reload", obstacle)
        self._calls.last_reload["obstacle"] = obstacle

    def _prepare(self, agent: AgentProcess, start_successor: Callable[[], AgentProcess]) -> Generator[None, None, None]:
        calls, check = self._calls, Lanes().submit("check", lambda: check_reload(agent.pid))
        yield from _until(check.done, float("inf"))
        installation = check.result()
        if installation.takes_successor:
            self.successor = successor = start_successor()
            yield from _until(lambda: successor.has_called() or successor.wait(0) is not None, _LOADING_SECONDS)
            if not successor.has_called():
                how = f"within {_LOADING_SECONDS} s" if successor.wait(0) is None else "(see the node's log)"
                raise CannotReload(f"the agent of the installed volrep does not start {how}")
        self.is_checked = True
        self._takes_sessions = installation.takes_successor and installation.keeper_seconds < _HEADS_ABSENCE_SECONDS
        _log.info("reloading")
        yield from self._rest()
        if self.successor and calls.agent_is_ready:
            calls.has_announced = False
            agent.signal(signal.SIGHUP)
            yield from _until(lambda: calls.has_announced, _ANNOUNCING_SECONDS)
        agent.kill()
        yield from _until(lambda: False, _ENDING_SECONDS)  # its end stops these steps
        self._leave_data_path(_SLOW_TO_END)

    def _rest(self) -> Generator[None, None, None]:
        """A write that is known to be stalled need not cost the other volumes a pause."""
        calls, probes = self._calls, pausing.probe(self._calls)
        yield from _until(lambda: not pausing.stalled(calls, probes), pausing.PAUSE_SECONDS)
        self._obstacle = pausing.stalled(calls, probes)
        if not self._obstacle and calls.may_wait():
            set_resting(True)
            yield from _until(lambda: not pausing.restless(calls), pausing.PAUSE_SECONDS)
            if obstacle := pausing.restless(calls):
                self._leave_data_path(obstacle)

    def _leave_data_path(self, obstacle: str) -> None:
        self._obstacle = self._obstacle or obstacle
        set_resting(False)


def _until(is_done: Callable[[], bool], seconds: float) -> Generator[None, None, None]:
    deadline = time.monotonic() + seconds
    while not is_done() and time.monotonic() < deadline:
        yield


def _check_installation() -> Installation:
    began, command = time.monotonic(), [*KEEPER, "--check", str(HANDOVER_FORMAT)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=20)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CannotReload(f"the installed volrep does not start ({error})") from None
    if done.returncode:
        last_words = "".join(done.stderr.strip().splitlines()[-1:])
        raise CannotReload(f"the installed volrep cannot take over ({last_words})")
    words = done.stdout.split()
    with contextlib.suppress(ValueError, IndexError):
        return Installation(True, float(words[words.index(TAKES_SUCCESSOR) + 1]) - began)
    return Installation(False, 0.0)
