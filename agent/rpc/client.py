"""The control socket, as the command line uses it. Each side sends lines of JSON:

    -> {"command": ..., "arguments": {...}}       with a descriptor alongside, if the command takes a file
    <- {"progress": {...}}                        any number of times
    <- {"result": ...}  or  {"error": ..., "code": ...}

A client that closes its sending side cancels its command, and the reply says whether that came in time.
This module stays light, as every command imports it.
"""

import json
import os
import socket
import time
from collections.abc import Callable, Sequence
from typing import Any

from volrep.agent.base.errors import NoAgent, Refused, VolrepError, from_exit_code
from volrep.agent.base.layout import SERVICE_ENV_FILE, Layout

Progress = Callable[[dict[str, Any]], None]

CANCEL_SECONDS = 25
UNCONFIRMED = "Interrupted, but the agent has not confirmed that the command has stopped. See `volrep status`."

_LONGEST_LINE_BYTES = 64 << 20


class Line:
    """One end of a connection."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.fds: list[int] = []
        self._unread = b""

    def send(self, message: dict[str, Any], fds: Sequence[int] = ()) -> None:
        line = json.dumps(message).encode() + b"\n"
        self.connection.sendall(line[socket.send_fds(self.connection, [line[:1]], fds) if fds else 0 :])

    def receive(self) -> dict[str, Any]:
        while b"\n" not in self._unread:
            data, fds, _, _ = socket.recv_fds(self.connection, 1 << 16, 1)
            self.fds += fds
            if not data or len(self._unread) > _LONGEST_LINE_BYTES:
                raise ConnectionResetError
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        message: dict[str, Any] = json.loads(line)
        return message


class Session(Line):
    def __init__(self, layout: Layout, patience_seconds: float = 0) -> None:
        """Waits that long for an agent that is starting or being restarted."""
        super().__init__(socket.socket(socket.AF_UNIX))
        deadline = time.monotonic() + patience_seconds
        while not self._connect(layout):
            from volrep.agent.keeper.launch import is_running

            if not is_running(layout):
                self.connection.close()
                raise NoAgent(f"No agent is running in {layout.root}. {_next_step()}")
            if time.monotonic() >= deadline:
                self.connection.close()
                raise NoAgent(f"The node in {layout.root} is still starting. Try again in a moment, or see its log.")
            time.sleep(0.02)

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        self.connection.close()

    def call(self, command: str, progress: Progress | None = None, fds: Sequence[int] = (), **arguments: Any) -> Any:
        try:
            self.send({"command": command, "arguments": arguments}, fds)
            reply = self._await_reply(progress)
        except TimeoutError:
            raise VolrepError("The agent does not answer. See its log; `volrep reload` restarts it.") from None
        except ConnectionError:
            raise NoAgent("The agent stopped before it had finished. See `volrep status`, then try again.") from None
        return _result_of(reply)

    def cancel(self) -> Any:
        """For when `call` was interrupted. Returns the command's result if it was too late to stop it."""
        try:
            self.connection.shutdown(socket.SHUT_WR)
            self.connection.settimeout(CANCEL_SECONDS)
            return _result_of(self._await_reply(None, time.monotonic() + CANCEL_SECONDS))
        except (OSError, ValueError, KeyboardInterrupt):
            raise VolrepError(UNCONFIRMED) from None

    def _await_reply(self, progress: Progress | None, deadline: float | None = None) -> dict[str, Any]:
        while "progress" in (reply := self.receive()):
            if deadline and time.monotonic() > deadline:
                raise TimeoutError
            if progress:
                progress(reply["progress"])
        return reply

    def _connect(self, layout: Layout) -> bool:
        try:
            with layout.control_address() as address:
                self.connection.connect(address)
        except PermissionError:
            raise Refused(f"The node in {layout.root} belongs to another user. Run this as that user.") from None
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            return False
        return True


def _result_of(reply: dict[str, Any]) -> Any:
    if "error" in reply:
        raise from_exit_code(reply["code"], reply["error"])
    return reply["result"]


def _next_step() -> str:
    step = "Run `volrep start`, or name its --dir."
    if not os.path.exists(SERVICE_ENV_FILE):
        return step
    return f"{step} For the service's node, {'see `systemctl status volrep`' if os.geteuid() == 0 else 'use sudo'}."
