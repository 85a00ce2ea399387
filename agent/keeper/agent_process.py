"""An agent as the keeper's child. It stays that when the keeper executes another program, which `Popen` cannot know."""

import os
import select
import signal
import socket
import subprocess
import time
from collections.abc import Sequence

from volrep.agent.keeper.calls import AgentLine

STAND_BY = "--stand-by"
"""Has an agent load its code, and then touch nothing until the keeper answers its first call."""

_REPLY_SECONDS, _LOOK_SECONDS = 5, 0.002


class AgentProcess:
    def __init__(self, pid: int, connection: socket.socket) -> None:
        connection.settimeout(_REPLY_SECONDS)  # for replies that the agent leaves unread
        self.pid, self.line = pid, AgentLine(connection)
        self._code: int | None = None

    @classmethod
    def start(cls, command: Sequence[str], options: Sequence[str]) -> "AgentProcess":
        """Only from the main thread, as an agent dies with the thread that started it."""
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        with ours, theirs:
            fd = theirs.fileno()
            child = subprocess.Popen([*command, str(fd), *options], pass_fds=[fd], env=environment)
            child.returncode = 0  # so that `subprocess` does not collect it
            return cls(child.pid, socket.socket(fileno=ours.detach()))

    @classmethod
    def inherit(cls, bequest: dict[str, int]) -> "AgentProcess":
        return cls(bequest["pid"], socket.socket(fileno=bequest["fd"]))

    def bequeath(self) -> dict[str, int]:
        """For the next program in this process."""
        self.line.connection.set_inheritable(True)
        return {"pid": self.pid, "fd": self.line.connection.fileno()}

    def has_called(self) -> bool:
        """Whether a call waits for its answer. The call stays unread."""
        poller = select.poll()
        poller.register(self.line.connection, select.POLLIN)
        return [events for _, events in poller.poll(0)] == [select.POLLIN]

    def signal(self, number: int) -> None:
        if self._code is None:  # otherwise its id may be another's by now
            os.kill(self.pid, number)

    def kill(self) -> None:
        self.signal(signal.SIGKILL)

    def wait(self, seconds: float) -> int | None:
        """Its exit code or the negative of its signal, or None if it has not ended in that time."""
        deadline = time.monotonic() + seconds
        while self._code is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            if pid:
                self._code = os.waitstatus_to_exitcode(status)
            elif time.monotonic() >= deadline:
                break
            else:
                time.sleep(_LOOK_SECONDS)
        return self._code
