"""What the agent can ask of the keeper. A call that fails, for whatever reason, fails alone and says so."""

import errno
import logging
import socket
from collections.abc import Callable
from typing import Any

from volrep.agent.keeper import wire
from volrep.agent.keeper.notify import notify
from volrep.agent.keeper.served import Served

_log = logging.getLogger("volrep.keeper")


class Calls:
    """`request` is what `volrep start` was given, until an agent has carried it out."""

    def __init__(self, request: dict[str, Any] | None, volumes: dict[str, Served]) -> None:
        self.request, self.volumes = request, volumes

    def answer(self, connection: socket.socket) -> None:
        """Takes one packet and sends one reply. Raises only if the connection fails."""
        packet = wire.receive(connection)
        reply: dict[str, Any]
        try:
            message = packet.message()
            result, returned = self._call(message["method"], packet.fds, **message["arguments"])
            reply = {"result": result}
        except OSError as error:
            reply, returned = {"error": [error.errno, error.strerror or str(error), error.filename]}, []
        except Exception as error:
            _log.exception("a call from the agent failed; I/O goes on")
            reply, returned = {"error": [errno.EPROTO, f"the keeper failed at a call ({error!r:.200})", None]}, []
        finally:
            packet.close()
        wire.send(connection, reply, returned)

    def _call(self, method: str, fds: list[int], /, **arguments: Any) -> tuple[Any, list[int]]:
        """The result, and descriptors to send with it."""
        if method == "attach":
            return self._attach(**arguments)
        if method == "open":
            self._open(fds, **arguments)
            return None, []
        own: dict[str, Callable[..., Any]] = {
            "hello": self._hello, "ready": self._ready, "pulse": lambda: None, "close": self._close,
        }  # fmt: skip
        if method in own:
            return own[method](**arguments), []
        if method in ("offer", "users", "withdraw"):
            return getattr(self._served(arguments.pop("volume")), method)(**arguments), []
        if method in ("sweep", "report_gap", "grow", "abort_waits"):
            return getattr(self._served(arguments.pop("volume")).capture, method)(**arguments), []
        raise OSError(errno.ENOSYS, f"the running keeper has no call {method!r:.80}; stop and start the node")

    def _hello(self) -> dict[str, Any]:
        return {"request": self.request, "volumes": list(self.volumes)}

    def _ready(self) -> None:
        self.request = None
        notify("READY=1")

    def _open(self, fds: list[int], volume: str, **arguments: Any) -> None:
        if volume in self.volumes:
            raise OSError(errno.EEXIST, f"the keeper holds volume {volume} already")
        self.volumes[volume] = Served.open(fds, **arguments)

    def _attach(self, volume: str) -> tuple[dict[str, bool] | None, list[int]]:
        if not (served := self.volumes.get(volume)):
            return None, []
        return {"offered": served.is_offered()}, [served.capture.files.memory, *served.capture.files.images]

    def _close(self, volume: str, settled: bool = False) -> None:
        if volume in self.volumes:
            self.volumes.pop(volume).close(settled)

    def _served(self, volume: str) -> Served:
        if volume not in self.volumes:
            raise OSError(errno.ENXIO, f"the keeper does not hold volume {volume!s:.80}")
        return self.volumes[volume]
