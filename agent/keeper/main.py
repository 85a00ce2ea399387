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

from volrep.agent.base.layout import Layout
from volrep.agent.base.logs import start_logging
from volrep.agent.keeper import wire
from volrep.agent.keeper.covered_images import uncover_images
from volrep.agent.keeper.handover import HANDOVER_FORMAT, KEEPER, become_keeper, inherited_state
from volrep.agent.keeper.notify import notify
from volrep.agent.keeper.served import Served
from volrep.kernel_shim.process import lock_memory

_AGENT = (sys.executable, "-P", "-m", "volrep.agent.main")
_TICK_SECONDS, _SILENT_TICKS = 5, 24
_log = logging.getLogger("volrep.keeper")


class Keeper:
    def __init__(self, directory: str, state: dict[str, Any]) -> None:
        self._directory, self._lock_fd = directory, state["lock"]
        self._request: dict[str, Any] | None = state.get("request")
        self._volumes = {key: Served.resume(paused) for key, paused in state.get("volumes", {}).items()}
        self._stopping = self._reloading = False
        self._signals, wakeup = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(wakeup)
        handled = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
        for number in handled:
            signal.signal(number, lambda *_: None)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, handled)

    def run(self) -> int:
        pause_seconds = 0.0
        while True:
            began = time.monotonic()
            code = self._run_agent()
            if self._stopping or (not self._reloading and (code == 0 or (self._request is not None and code > 0))):
                break
            if self._reloading:
                self._replace_self()
                continue
            cause = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
            _log.warning("the agent %s; starting it again while I/O goes on", cause)
            pause_seconds = min(2 * pause_seconds + 0.1, 5) if code > 0 and time.monotonic() - began < 10 else 0
            time.sleep(pause_seconds)
        notify("STOPPING=1")
        for served in self._volumes.values():
            served.close()
        uncover_images(Layout(self._directory))
        return max(code, 0)

    def _run_agent(self) -> int:
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with ours:
            with theirs:
                command = [*_AGENT, self._directory, str(theirs.fileno())]
                environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
                agent = subprocess.Popen(command, pass_fds=[theirs.fileno()], env=environment)
            with contextlib.suppress(ConnectionError):
                self._serve(agent, ours)
        return agent.wait()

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
                for number in os.read(self._signals, 64):
                    self._take_signal(number, agent)
            if connection.fileno() in ready:
                message, fds = wire.receive(connection)
                try:
                    result, returned = self._call(message["method"], fds, **message["arguments"])
                    reply = {"result": result}
                except OSError as error:
                    reply, returned = {"error": [error.errno, error.strerror or str(error), error.filename]}, []
                wire.send(connection, reply, returned)

    def _take_signal(self, number: int, agent: "subprocess.Popen[bytes]") -> None:
        if number in (signal.SIGTERM, signal.SIGINT):
            notify("STOPPING=1")
            self._stopping = True
            agent.terminate()
        elif number == signal.SIGHUP and not self._stopping and self._request is None:
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            if trouble := installation_trouble():
                _log.error("not reloading, as %s", trouble)
                notify("READY=1")
            else:
                _log.info("reloading")
                self._reloading = True
                agent.kill()

    def _call(self, method: str, fds: list[int], volume: str = "", **arguments: Any) -> tuple[Any, list[int]]:
        if method == "hello":
            return {"request": self._request, "volumes": list(self._volumes)}, []
        if method == "ready":
            self._request = None
            notify("READY=1")
        elif method == "open":
            self._volumes[volume] = Served.open(fds, **arguments)
        elif method == "attach" and (served := self._volumes.get(volume)):
            files = served.capture.files
            return {"offered": served.is_offered()}, [files.memory, *files.images]
        elif method == "close" and volume in self._volumes:
            self._volumes.pop(volume).close(**arguments)
        elif method in ("offer", "users", "withdraw"):
            return getattr(self._volumes[volume], method)(**arguments), []
        elif method in ("sweep", "report_gap", "grow", "abort_waits"):
            return getattr(self._volumes[volume].capture, method)(**arguments), []
        return None, []

    def _replace_self(self) -> None:
        self._reloading = False
        if any(served.capture.may_wait() for served in self._volumes.values()):
            # A request that waits for a lease or a backup cannot be paused, and only an agent can end its wait.
            _log.info("a volume has mode=sync or failover=auto, so the data path stays as it is until the next start")
            return
        signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGTERM, signal.SIGINT, signal.SIGHUP))
        volumes = {key: served.pause() for key, served in self._volumes.items()}
        become_keeper(self._directory, {"lock": self._lock_fd, "volumes": volumes})


def installation_trouble() -> str | None:
    """Why the volrep that is installed now could not take over, if it could not."""
    try:
        done = subprocess.run([*KEEPER, "--check", str(HANDOVER_FORMAT)], capture_output=True, text=True, timeout=20)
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
