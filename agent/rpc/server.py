"""The agent's side of the control socket."""

import contextlib
import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.layout import Layout
from volrep.agent.rpc.client import Line

_PROGRESS_SECONDS = 0.1
_log = logging.getLogger(__name__)


class Cancelled(VolrepError):
    pass


class Caller:
    """Whoever waits for an operation. Without a line it is this agent or another node, which never cancels."""

    def __init__(self, line: Line | None = None) -> None:
        self.line = line
        self.cleanup = contextlib.ExitStack()
        self._reported_at = 0.0

    def progress(self, activity: str, done_bytes: int = 0, total_bytes: int = 0) -> None:
        """Raises `Cancelled` if the caller has gone."""
        if self.line and time.monotonic() - self._reported_at >= _PROGRESS_SECONDS:
            self._reported_at = time.monotonic()
            try:
                self.line.send(
                    {"progress": {"activity": activity, "done_bytes": done_bytes, "total_bytes": total_bytes}}
                )
            except OSError:
                raise Cancelled("The command was interrupted.") from None


class ControlServer:
    """A connection may carry several commands. What they put on `cleanup` is undone when it ends."""

    def __init__(self, layout: Layout, commands: Mapping[str, Callable[..., Any]]) -> None:
        self._layout, self._commands = layout, commands
        self._listener = socket.socket(socket.AF_UNIX)
        layout.control.unlink(missing_ok=True)
        with layout.control_address() as address:
            self._listener.bind(address)
        layout.control.chmod(0o600)
        self._listener.listen(64)
        threading.Thread(target=self._accept, name="control", daemon=True).start()

    def close(self) -> None:
        self._layout.control.unlink(missing_ok=True)

    def _accept(self) -> None:
        while True:
            try:
                line = Line(self._listener.accept()[0])
            except OSError:
                time.sleep(0.1)
            else:
                threading.Thread(target=self._serve, args=(line,), name="command", daemon=True).start()

    def _serve(self, line: Line) -> None:
        caller = Caller(line)
        with line.connection, caller.cleanup, contextlib.suppress(ConnectionError, ValueError):
            while True:
                line.send(self._run(caller, line.receive()))
        for fd in line.fds:
            os.close(fd)

    def _run(self, caller: Caller, request: dict[str, Any]) -> dict[str, Any]:
        command = str(request.get("command"))
        try:
            if command not in self._commands:
                raise VolrepError(f"The running agent has no {command!r}. After an upgrade, run `volrep reload`.")
            return {"result": self._commands[command](caller, **request["arguments"])}
        except VolrepError as error:
            return {"error": str(error), "code": error.exit_code}
        except OSError as error:
            return {"error": f"{command} failed: {describe(error)}. Put that right and try again.", "code": 1}
        except Exception as error:
            _log.exception("%s failed", command)
            return {"error": f"{command} failed unexpectedly ({describe(error)}). See the agent's log.", "code": 1}
