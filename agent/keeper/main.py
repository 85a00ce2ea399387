"""The keeper: serves the volumes, and runs the agent as its child for as long as the node is wanted.

The agent can die at any moment and no request notices. A reload replaces this program too, between requests.
"""

import contextlib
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
from volrep.agent.keeper.calls import Calls
from volrep.agent.keeper.covered_images import uncover_images
from volrep.agent.keeper.handover import HANDOVER_FORMAT, KEEPER, become_keeper, inherited_state
from volrep.agent.keeper.notify import notify
from volrep.agent.keeper.served import Served
from volrep.kernel_shim.process import lock_memory

_AGENT = (sys.executable, "-P", "-m", "volrep.agent.main")
_HANDLED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_TICK_SECONDS, _SILENT_TICKS = 5, 24
_log = logging.getLogger("volrep.keeper")


class Keeper:
    """Its exit fails the I/O of every volume, so no error of an agent, a call or a single volume may end `run`."""

    def __init__(self, directory: str, state: dict[str, Any]) -> None:
        self._directory, self._lock_fd = directory, state["lock"]
        self._calls = Calls(state.get("request"), _resume(state.get("volumes", {})))
        self._stopping = self._reloading = False
        self._signals, wakeup = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(wakeup)
        for number in _HANDLED:
            signal.signal(number, lambda *_: None)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)

    def run(self) -> int:
        pause_seconds = 0.0
        while True:
            began = time.monotonic()
            code = self._run_agent()
            start_failed = self._calls.request is not None and code > 0
            if self._stopping or (not self._reloading and (code == 0 or start_failed)):
                break
            if self._reloading:
                self._replace_self()
                continue
            cause = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
            _log.warning("the agent %s; starting it again while I/O goes on", cause)
            pause_seconds = min(2 * pause_seconds + 0.1, 5) if code > 0 and time.monotonic() - began < 10 else 0
            time.sleep(pause_seconds)
        notify("STOPPING=1")
        all_closed = self._close_volumes()
        uncover_images(Layout(self._directory))
        return max(code, 0 if all_closed else 1)

    def _run_agent(self) -> int:
        """Returns its exit code, which is 1 if it could not be started."""
        try:
            agent, connection = self._start_agent()
        except OSError as error:
            _log.error("cannot start the agent: %s", describe(error))
            notify("WATCHDOG=1")
            self._take_signals(None)
            return 1
        try:
            with connection, contextlib.suppress(ConnectionError):
                self._serve(agent, connection)
        except Exception:
            _log.exception("the connection to the agent failed")
            agent.kill()
        while True:  # an agent that has lost its connection is of no use, but one stuck on a disk dies slowly
            with contextlib.suppress(subprocess.TimeoutExpired):
                return agent.wait(_TICK_SECONDS)
            notify("WATCHDOG=1")
            agent.kill()

    def _start_agent(self) -> tuple["subprocess.Popen[bytes]", socket.socket]:
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs, contextlib.ExitStack() as undo:
            undo.enter_context(ours).settimeout(_TICK_SECONDS)  # for replies that the agent leaves unread
            command = [*_AGENT, self._directory, str(theirs.fileno())]
            environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
            agent = subprocess.Popen(command, pass_fds=[theirs.fileno()], env=environment)
            undo.pop_all()
        return agent, ours

    def _serve(self, agent: "subprocess.Popen[bytes]", connection: socket.socket) -> None:
        poller, silent_ticks = select.poll(), 0
        for fd in (connection.fileno(), self._signals):
            poller.register(fd, select.POLLIN)
        while True:
            ready = dict(poller.poll(_TICK_SECONDS * 1000))
            notify("WATCHDOG=1")
            silent_ticks = 0 if ready else silent_ticks + 1
            if silent_ticks == _SILENT_TICKS:
                _log.error("the agent has hung")
                agent.kill()
            if self._signals in ready:
                self._take_signals(agent)
            if connection.fileno() in ready:
                self._calls.answer(connection)

    def _take_signals(self, agent: "subprocess.Popen[bytes] | None") -> None:
        try:
            numbers = os.read(self._signals, 64)
        except BlockingIOError:
            return
        for number in numbers:
            if number in (signal.SIGTERM, signal.SIGINT):
                notify("STOPPING=1")
                self._stopping = True
                if agent:
                    agent.terminate()
            elif number == signal.SIGHUP and agent and not self._stopping and self._calls.request is None:
                self._begin_reload(agent)

    def _begin_reload(self, agent: "subprocess.Popen[bytes]") -> None:
        notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        if trouble := installation_trouble():
            _log.error("not reloading, as %s", trouble)
            notify("READY=1")
        else:
            _log.info("reloading")
            self._reloading = True
            agent.kill()

    def _replace_self(self) -> None:
        """Returns only if this program stays."""
        self._reloading, volumes = False, self._calls.volumes
        if any(served.capture.may_wait() for served in volumes.values()):
            # A request that waits for a lease or a backup cannot be paused, and only an agent can end its wait.
            _log.info("a volume has mode=sync or failover=auto, so the data path stays as it is until the next start")
            return
        signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED)
        paused = {}
        try:
            for key, served in volumes.items():
                paused[key] = served.pause()
            become_keeper(self._directory, {"lock": self._lock_fd, "volumes": paused})
        except Exception as error:
            _log.error("the data path stays as it is, as its program cannot be replaced: %s", describe(error))
        for key in paused:
            volumes.pop(key).capture.close()
        volumes.update(_resume(paused))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)

    def _close_volumes(self) -> bool:
        all_closed = True
        for key, served in self._calls.volumes.items():
            try:
                served.close()
            except Exception:
                _log.exception("volume %s could not be closed", key)
                all_closed = False
        return all_closed


def _resume(paused: dict[str, Any]) -> dict[str, Served]:
    """Leaves out a volume that cannot go on. Its users get errors, and the agent opens it anew as after a kill."""
    volumes = {}
    for key, state in paused.items():
        try:
            volumes[key] = Served.resume(state)
        except Exception as error:
            _log.error("volume %s could not be resumed after the reload: %s", key, describe(error))
    return volumes


def installation_trouble() -> str | None:
    """Why the volrep that is installed now could not take over, if it could not."""
    try:
        command = [*KEEPER, "--check", str(HANDOVER_FORMAT)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=20)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"the installed volrep does not start ({error})"
    last_words = "".join(done.stderr.strip().splitlines()[-1:])
    return f"the installed volrep cannot take over ({last_words})" if done.returncode else None


def main() -> int:
    if sys.argv[1] == "--check":
        __import__("volrep.agent.main")
        if int(sys.argv[2]) != HANDOVER_FORMAT:
            sys.exit("its data path has another format; stop and start the node")
        return 0
    start_logging()
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 1 << 16), hard_limit))
    if os.geteuid() == 0:
        lock_memory()  # before any volume resumes: the shim locks what its threads use, not their whole stacks
    return Keeper(sys.argv[1], inherited_state(int(sys.argv[2]))).run()


if __name__ == "__main__":
    sys.exit(main())
