"""The agent's side of the control socket."""

import contextlib
import os
import select
import socket
import threading
import time
from typing import Any

import msgspec

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.layout import Layout
from volrep.agent.rpc.call import Call, Progress
from volrep.agent.rpc.client import Line
from volrep.agent.rpc.requests import Table

UNKNOWN_COMMAND = "The running agent has no {!r}. After an upgrade, run `volrep reload`."


class ControlServer:
    def __init__(self, layout: Layout, commands: Table) -> None:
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
                client = _Client(Line(self._listener.accept()[0]), self._commands)
            except OSError:
                time.sleep(0.1)
            else:
                threading.Thread(target=client.serve, name="command", daemon=True).start()


class _Client:
    """A connection may carry several commands, one after another. They share one `Call`."""

    def __init__(self, line: Line, commands: Table) -> None:
        self._line, self._commands = line, commands
        self._call, self._sending = Call(self._report, fds=line.fds), threading.Lock()

    def serve(self) -> None:
        line, watcher = self._line, threading.Thread(target=self._cancel_on_hangup, name="hangup", daemon=True)
        watcher.start()
        with line.connection, self._call.cleanup:
            with contextlib.suppress(ConnectionError, ValueError):
                while True:
                    reply = self._run(line.receive())
                    with self._sending:
                        line.send(reply)
            with contextlib.suppress(OSError):
                line.connection.shutdown(socket.SHUT_RD)
            watcher.join()
        for fd in line.fds:
            os.close(fd)

    def _run(self, request: dict[str, Any]) -> dict[str, Any]:
        try:
            if not isinstance(request, dict):
                raise VolrepError("A request must be a JSON object.")
            result = self._commands.answer(self._call, str(request.get("command")), request.get("arguments"))
        except VolrepError as error:
            return {"error": str(error), "code": error.exit_code}
        return {"result": msgspec.to_builtins(result)}

    def _cancel_on_hangup(self) -> None:
        self._poll(select.POLLRDHUP, None)
        self._call.cancel()

    def _report(self, progress: Progress) -> None:
        """A client that has been suspended must not hold up its command, so it misses reports."""
        with self._sending, contextlib.suppress(OSError, ValueError):
            if self._poll(select.POLLOUT, 0):
                self._line.send({"progress": msgspec.to_builtins(progress)})

    def _poll(self, events: int, milliseconds: int | None) -> bool:
        poller = select.poll()
        poller.register(self._line.connection, events)
        return bool(poller.poll(milliseconds))
