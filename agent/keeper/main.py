"""The keeper: serves the volumes, and runs the agent as its child for as long as the node is wanted.

The agent can die at any moment and no request notices. A reload replaces this program too, between requests.
"""

import contextlib
import itertools
import logging
import os
import resource
import select
import signal
import sys
import time
from typing import Any

from volrep.agent.base.errors import describe
from volrep.agent.base.layout import Layout
from volrep.agent.base.logs import start_logging
from volrep.agent.keeper.agent_process import STAND_BY, AgentProcess
from volrep.agent.keeper.calls import Calls
from volrep.agent.keeper.closing import close_volumes
from volrep.agent.keeper.handover import HANDOVER_FORMAT, TAKES_SUCCESSOR, become_keeper, inherited_state
from volrep.agent.keeper.leftovers import clear_mounts
from volrep.agent.keeper.notify import notify
from volrep.agent.keeper.pausing import resume
from volrep.agent.keeper.reloading import Reload
from volrep.agent.keeper.stop_report import UNCLEAN_EXIT_CODE, StopReport
from volrep.kernel_shim.disk_waits import is_dying
from volrep.kernel_shim.process import lock_memory, tune_allocator

_AGENT = (sys.executable, "-P", "-m", "volrep.agent.main")
_HANDLED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_TICK_SECONDS, _RELOAD_TICK_SECONDS, _SILENT_SECONDS = 5, 0.005, 120
_LAST_START_SECONDS = 30
_log = logging.getLogger("volrep.keeper")


class Keeper:
    """Its exit fails the I/O of every volume, so no error of an agent, a call or a single volume may end `run`.

    Only the thread that runs it pings the watchdog, and that thread never waits for a volume's disks.
    """

    def __init__(self, directory: str, state: dict[str, Any]) -> None:
        self._directory, self._lock_fd, self._layout = directory, state["lock"], Layout(directory)
        self._calls, self._report = Calls(state.get("request")), StopReport(self._layout)
        self._successor = AgentProcess.inherit(state["successor"]) if state.get("successor") else None
        self._reload: Reload | None = None
        self._stopping = False
        resume(self._calls, state)
        self._signals, wakeup = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(wakeup)
        for number in _HANDLED:
            signal.signal(number, lambda *_: None)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)

    def run(self) -> int:
        code = self._run_agents()
        notify("STOPPING=1")
        self._stopping = True
        was_cut_short = code not in (0, UNCLEAN_EXIT_CODE) or not self._calls.agent_is_ready
        if was_cut_short and self._calls.request is None and self._calls.may_wait():
            # What the volume's users have cached can be written out only with a backup's answer or a lease.
            _log.info("starting the agent once more, to close the volumes that need other nodes")
            code = self._run_agent()
        close_volumes(self._layout, self._calls, self._report, _ping)
        if not self._report.subjects("stalled"):  # otherwise the agent that serves them may still be there
            with contextlib.suppress(OSError):
                clear_mounts(self._layout.label, under=self._layout.views)
        return code if code > 0 else self._report.exit_code()

    def _run_agents(self) -> int:
        """One after another, until the node is to stop. Returns the exit code of the last."""
        pause_seconds = 0.0
        while True:
            began = time.monotonic()
            code = self._run_agent()
            if self._reload and (self._stopping or not self._reload.is_checked):
                self._reload.abandon("the agent has ended meanwhile")
            start_failed = self._calls.request is not None and code > 0
            reload, self._reload = self._reload, None
            if reload and reload.is_checked and not self._stopping:
                self._replace_self(reload)
            elif self._stopping or code == 0 or start_failed:
                return code
            else:
                cause = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
                _log.warning("the agent %s; starting it again while I/O goes on", cause)
                pause_seconds = min(2 * pause_seconds + 0.1, 5) if code > 0 and time.monotonic() - began < 10 else 0
                time.sleep(pause_seconds)
                self._take_signals(None)
            if self._stopping:
                return code

    def _run_agent(self) -> int:
        """Returns its exit code, which is 1 if it could not be started."""
        self._calls.agent_is_ready = False
        agent, self._successor = self._successor, None
        try:
            agent = agent or self._start_agent()
        except OSError as error:
            _log.error("cannot start the agent: %s", describe(error))
            _ping()
            return 1
        try:
            with contextlib.closing(agent.line), contextlib.suppress(ConnectionError):
                self._serve(agent)
        except Exception:
            _log.exception("the connection to the agent failed")
            agent.kill()
        if self._reload:
            self._reload.await_end_of(agent)
        return self._await_death(agent)

    def _await_death(self, agent: AgentProcess) -> int:
        """An agent without a connection is of no use. One that is stuck on a disk dies only when that is back."""
        for waits in itertools.count():
            if (code := agent.wait(_TICK_SECONDS)) is not None:
                return code
            _ping()
            self._take_signals(None)
            agent.kill()
            if waits and self._stopping:
                break
            if waits == 1:
                _log.error("the agent cannot end before a stalled disk is back; I/O goes on, but replication waits")
        self._report.add("stalled", "the agent", "The agent cannot end before a stalled disk is back.")
        return UNCLEAN_EXIT_CODE

    def _start_agent(self, *options: str) -> AgentProcess:
        return AgentProcess.start([*_AGENT, self._directory], options)

    def _serve(self, agent: AgentProcess) -> None:
        """An agent that is started during a stop is left to get ready before it is told."""
        poller, line, silent_seconds, was_told = select.poll(), agent.line, 0.0, False
        tell_from = time.monotonic() + (_LAST_START_SECONDS if self._stopping else 0)
        for fd in (line.connection.fileno(), self._signals):
            poller.register(fd, select.POLLIN)
        while True:
            began = time.monotonic()
            ready = dict(poller.poll(1000 * (_RELOAD_TICK_SECONDS if self._reload else _TICK_SECONDS)))
            _ping()
            silent_seconds = 0.0 if ready else silent_seconds + min(time.monotonic() - began, _TICK_SECONDS)
            if self._signals in ready:
                self._take_signals(agent)
            if line.connection.fileno() in ready:
                self._calls.answer(line)
            if self._reload and not self._reload.advance():
                self._reload = None
            if self._stopping and not was_told and (self._calls.agent_is_ready or time.monotonic() >= tell_from):
                agent.signal(signal.SIGTERM)
                was_told = True
            if silent_seconds >= _SILENT_SECONDS:
                _log.error("the agent has hung")
                agent.kill()
                silent_seconds = 0.0
            if not ready and is_dying(agent.pid):
                return

    def _take_signals(self, agent: AgentProcess | None) -> None:
        try:
            numbers = os.read(self._signals, 64)
        except BlockingIOError:
            return
        for number in numbers:
            if number in (signal.SIGTERM, signal.SIGINT):
                notify("STOPPING=1")
                self._stopping = True
                self._abandon_reload("the node is stopping")
            elif number == signal.SIGHUP and agent and not self._stopping and self._calls.request is None:
                self._begin_reload(agent)

    def _begin_reload(self, agent: AgentProcess) -> None:
        if not self._reload or not self._reload.is_checked:
            self._abandon_reload(None)  # what it has loaded may no longer be what is installed
            self._reload = Reload(self._calls, agent, lambda: self._start_agent(STAND_BY))

    def _abandon_reload(self, cause: str | None) -> None:
        reload, self._reload = self._reload, None
        if reload:
            reload.abandon(cause)

    def _replace_self(self, reload: Reload) -> None:
        """Returns only if this program stays."""

        def execute(paused: dict[str, Any]) -> None:
            self._take_signals(None)  # the next program would not learn of one that has been handled already
            if not self._stopping:
                successor = self._successor and self._successor.bequeath()
                become_keeper(self._directory, {"lock": self._lock_fd, "successor": successor, **paused})

        self._successor = reload.successor
        signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED)
        reload.finish(execute)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)


def _ping() -> None:
    notify("WATCHDOG=1")


def main() -> int:
    if sys.argv[1] == "--check":
        print(TAKES_SUCCESSOR, time.monotonic())
        for module in ("volrep.agent.main", "volrep.agent.keeper.forwarding"):
            __import__(module)
        if int(sys.argv[2]) != HANDOVER_FORMAT:
            sys.exit("its data path has another format; stop and start the node")
        return 0
    start_logging()
    tune_allocator()  # or the threads of the lanes would each get a heap of their own
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 1 << 16), hard_limit))
    if os.geteuid() == 0:
        lock_memory()  # before any volume resumes: the shim locks what its threads use, not their whole stacks
    return Keeper(sys.argv[1], inherited_state(int(sys.argv[2]))).run()


if __name__ == "__main__":
    sys.exit(main())
