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
import socket
import subprocess
import sys
import time
from typing import Any

from volrep.agent.base.errors import describe
from volrep.agent.base.layout import Layout
from volrep.agent.base.logs import start_logging
from volrep.agent.keeper.calls import AgentLine, Calls
from volrep.agent.keeper.closing import close_volumes
from volrep.agent.keeper.handover import HANDOVER_FORMAT, become_keeper, inherited_state
from volrep.agent.keeper.leftovers import clear_mounts
from volrep.agent.keeper.notify import notify
from volrep.agent.keeper.reloading import hand_over, reload_trouble, resume
from volrep.agent.keeper.stop_report import UNCLEAN_EXIT_CODE, StopReport
from volrep.kernel_shim.disk_waits import is_dying
from volrep.kernel_shim.process import lock_memory, tune_allocator

_AGENT = (sys.executable, "-P", "-m", "volrep.agent.main")
_HANDLED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_TICK_SECONDS, _SILENT_TICKS = 5, 24
_LAST_START_SECONDS = 30
_log = logging.getLogger("volrep.keeper")


class Keeper:
    """Its exit fails the I/O of every volume, so no error of an agent, a call or a single volume may end `run`.

    Only the thread that runs it pings the watchdog, and that thread never waits for a volume's disks.
    """

    def __init__(self, directory: str, state: dict[str, Any]) -> None:
        self._directory, self._lock_fd, self._layout = directory, state["lock"], Layout(directory)
        self._calls, self._report = (
            Calls(state.get("request"), resume(state.get("volumes", {}))),
            StopReport(self._layout),
        )
        self._stopping = self._reloading = False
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
            start_failed = self._calls.request is not None and code > 0
            if self._reloading and not self._stopping:
                self._replace_self()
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
        try:
            agent, line = self._start_agent()
        except OSError as error:
            _log.error("cannot start the agent: %s", describe(error))
            _ping()
            return 1
        try:
            with contextlib.closing(line), contextlib.suppress(ConnectionError):
                self._serve(agent, line)
        except Exception:
            _log.exception("the connection to the agent failed")
            agent.kill()
        return self._await_death(agent)

    def _await_death(self, agent: "subprocess.Popen[bytes]") -> int:
        """An agent without a connection is of no use. One that is stuck on a disk dies only when that is back."""
        for waits in itertools.count():
            with contextlib.suppress(subprocess.TimeoutExpired):
                return agent.wait(_TICK_SECONDS)
            _ping()
            self._take_signals(None)
            agent.kill()
            if waits and self._stopping:
                break
            if waits == 1:
                _log.error("the agent cannot end before a stalled disk is back; I/O goes on, but replication waits")
        self._report.add("stalled", "the agent", "The agent cannot end before a stalled disk is back.")
        return UNCLEAN_EXIT_CODE

    def _start_agent(self) -> tuple["subprocess.Popen[bytes]", AgentLine]:
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs, contextlib.ExitStack() as undo:
            undo.enter_context(ours).settimeout(_TICK_SECONDS)  # for replies that the agent leaves unread
            command = [*_AGENT, self._directory, str(theirs.fileno())]
            environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
            agent = subprocess.Popen(command, pass_fds=[theirs.fileno()], env=environment)
            undo.pop_all()
        return agent, AgentLine(ours)

    def _serve(self, agent: "subprocess.Popen[bytes]", line: AgentLine) -> None:
        """An agent that is started during a stop is left to get ready before it is told."""
        poller, silent_ticks, was_told = select.poll(), 0, False
        tell_from = time.monotonic() + (_LAST_START_SECONDS if self._stopping else 0)
        for fd in (line.connection.fileno(), self._signals):
            poller.register(fd, select.POLLIN)
        while True:
            ready = dict(poller.poll(_TICK_SECONDS * 1000))
            _ping()
            silent_ticks = 0 if ready else silent_ticks + 1
            if self._signals in ready:
                self._take_signals(agent)
            if line.connection.fileno() in ready:
                self._calls.answer(line)
            if self._stopping and not was_told and (self._calls.agent_is_ready or time.monotonic() >= tell_from):
                agent.terminate()
                was_told = True
            if silent_ticks == _SILENT_TICKS:
                _log.error("the agent has hung")
                agent.kill()
            if not ready and is_dying(agent.pid):
                return

    def _take_signals(self, agent: "subprocess.Popen[bytes] | None") -> None:
        try:
            numbers = os.read(self._signals, 64)
        except BlockingIOError:
            return
        for number in numbers:
            if number in (signal.SIGTERM, signal.SIGINT):
                notify("STOPPING=1")
                self._stopping = True
            elif number == signal.SIGHUP and agent and not self._stopping and self._calls.request is None:
                self._begin_reload(agent)

    def _begin_reload(self, agent: "subprocess.Popen[bytes]") -> None:
        notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        if trouble := reload_trouble(agent.pid):
            _log.error("not reloading, as %s", trouble)
            notify("READY=1")
        else:
            _log.info("reloading")
            self._reloading = True
            agent.kill()

    def _replace_self(self) -> None:
        """Returns only if this program stays."""

        def execute(paused: dict[str, Any]) -> None:
            self._take_signals(None)  # the next program would not learn of one that has been handled already
            if not self._stopping:
                become_keeper(self._directory, {"lock": self._lock_fd, "volumes": paused})

        self._reloading = False
        signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED)
        hand_over(self._calls, execute)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)


def _ping() -> None:
    notify("WATCHDOG=1")


def main() -> int:
    if sys.argv[1] == "--check":
        __import__("volrep.agent.main")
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
