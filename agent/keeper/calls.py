"""What the agent can ask of the keeper. A call that fails, for whatever reason, fails alone and says so.

A call about a volume may wait for its disks, so it runs in that volume's lane. The lane outlasts the agent: what a dead
one had asked for is done before anything that the next one asks.
"""

import contextlib
import errno
import logging
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from volrep.agent.keeper import wire
from volrep.agent.keeper.frontends import OpenFrontends
from volrep.agent.keeper.head_calls import OF_THE_LINK, HeadCalls
from volrep.agent.keeper.lanes import Lanes
from volrep.agent.keeper.notify import notify
from volrep.agent.keeper.rewriting import rewrite
from volrep.agent.keeper.served import Served

_STANDING_THREADS = 4
_log = logging.getLogger("volrep.keeper")


class AgentLine:
    """The connection to one agent. A reply that comes after `close` is dropped, and never reaches the next."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection, self._lock = connection, threading.Lock()

    def reply(self, message: dict[str, Any], fds: list[int]) -> None:
        """An agent that cannot be answered would wait for ever, so it loses its connection."""
        with self._lock:
            try:
                wire.send(self.connection, message, fds)
            except OSError:
                self._hang_up()

    def close(self) -> None:
        self._hang_up()
        with self._lock:
            self.connection.close()

    def _hang_up(self) -> None:
        with contextlib.suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)


class Calls:
    """`request` is what `volrep start` was given, until an agent has carried it out.

    An entry of `volumes` is changed only in its lane. `last_reload` has the `refusal` of a reload that did not happen,
    or the `obstacle` that left the data path as it was. The agent `has_announced` once its peers know of its restart.
    """

    def __init__(self, request: dict[str, Any] | None) -> None:
        self.request, self.volumes, self.lanes = request, dict[str, Served](), Lanes()
        self.heads, self.agent_is_ready = HeadCalls(self._served), False
        self.last_reload, self.has_announced = dict[str, str](), False

    def answer(self, line: AgentLine) -> None:
        """Takes one packet, and sends one reply now or later. Raises only if the connection fails."""

        def run() -> None:
            try:
                message = packet.message()
                result, returned = self._call(message["method"], packet.fds, **message["arguments"])
            except Exception as error:
                reply({"error": _as_sent(error)}, [])
            else:
                reply({"result": result}, returned)

        def reply(message: dict[str, Any], fds: list[int]) -> None:
            packet.close()
            line.reply({**message, "id": packet.call_id()}, fds)

        def reply_if_never_run(done: Future[None]) -> None:
            if error := done.exception():
                reply({"error": _as_sent(error)}, [])

        packet = wire.receive(line.connection)
        if lane := _lane_for(packet):
            self.lanes.submit(lane, run).add_done_callback(reply_if_never_run)
        else:
            run()

    def held_or_busy(self) -> list[str]:
        """Also the volumes that are being opened or closed."""
        busy = [lane for lane in self.lanes.busy() if isinstance(lane, str)]
        return list(dict.fromkeys([*busy, *self.volumes.copy(), *self.heads.sessions.copy()]))

    def may_wait(self) -> bool:
        """Whether a request to any volume can be held back until an agent lets it go."""
        return bool(self.frontends_that_may_wait())

    def frontends_that_may_wait(self) -> list[OpenFrontends]:
        found = [session.frontends for session in self.heads.sessions.copy().values()]
        for served in self.volumes.copy().values():
            with contextlib.suppress(OSError):  # it has just been closed
                if served.capture.may_wait():
                    found.append(served.frontends)
        return found

    def keep_threads_for_heads(self) -> None:
        """Starting a thread takes memory while the interpreter's lock is held. That may wait for writeback, which
        waits for a head's link, which needs the lock."""
        self.lanes.keep_threads(_STANDING_THREADS + len(self.heads.sessions))

    def close(self, volume: str, settled: bool = False) -> None:
        if volume in self.volumes:
            self.volumes.pop(volume).close(settled)

    def frontends(self) -> dict[str, OpenFrontends]:
        """By volume. A primary that forwards has no direct ones."""
        return {key: held.frontends for key, held in (self.volumes.copy() | self.heads.sessions.copy()).items()}

    def close_all_of(self, volume: str) -> None:
        self.heads.close(volume)
        self.close(volume)

    def _call(self, method: str, fds: list[int], /, **arguments: Any) -> tuple[Any, list[int]]:
        """The result, and descriptors to send with it."""
        if method == "attach":
            return self._attach(**arguments)
        if method == "open":
            self._open(fds, **arguments)
            return None, []
        own: dict[str, Callable[..., Any]] = {
            "hello": self._hello, "ready": self._ready, "pulse": lambda: None, "close": self.close,
            "stand_by": lambda: None, "expect_reload": self.last_reload.clear, "announced": self._announced,
        }  # fmt: skip
        if method in own:
            return own[method](**arguments), []
        if method in ("offer", "users", "withdraw"):
            if method == "offer" and arguments["volume"] in self.heads.sessions:
                raise OSError(errno.EEXIST, "the volume has frontends that forward")
            return getattr(self._served(arguments.pop("volume")).frontends, method)(**arguments), []
        if method in ("guard", "share"):
            volume = arguments.pop("volume")
            held = self.heads.sessions.get(volume) or self._served(volume)
            return getattr(held.frontends, method)(**arguments), []
        if method in ("sweep", "report_gap", "grow", "abort_waits"):
            return getattr(self._served(arguments.pop("volume")).capture, method)(**arguments), []
        if method == "rewrite":
            return rewrite(self._served(arguments.pop("volume")).capture, fds, **arguments), []
        if method in ("open_head", "divert_head"):
            self.keep_threads_for_heads()
        if result := self.heads.call(method, fds, **arguments):
            return result
        raise OSError(errno.ENOSYS, f"the running keeper has no call {method!r:.80}; stop and start the node")

    def _hello(self) -> dict[str, Any]:
        held = {"volumes": list(self.volumes), "heads": list(self.heads.sessions)}
        return {"request": self.request, "last_reload": self.last_reload, **held}

    def _announced(self) -> None:
        self.has_announced = True

    def _ready(self) -> None:
        self.request, self.agent_is_ready = None, True
        notify("READY=1")

    def _open(self, fds: list[int], volume: str, **arguments: Any) -> None:
        if volume in self.volumes:
            raise OSError(errno.EEXIST, f"the keeper holds volume {volume} already")
        self.volumes[volume] = Served.open(fds, **arguments)

    def _attach(self, volume: str) -> tuple[dict[str, Any] | None, list[int]]:
        if not (served := self.volumes.get(volume)):
            return None, []
        files, fds = served.frontends.files, [served.capture.files.memory, *served.capture.files.images]
        return {"offered": files is not None, "files": files}, fds

    def _served(self, volume: str) -> Served:
        if volume not in self.volumes:
            raise OSError(errno.ENXIO, f"the keeper does not hold volume {volume!s:.80}")
        return self.volumes[volume]


def _lane_for(packet: wire.Packet) -> str | tuple[str, str] | None:
    """`users` touches no disk, and is wanted most when the volume's own lane is stalled."""
    with contextlib.suppress(OSError, KeyError, TypeError):
        message = packet.message()
        if isinstance(volume := message["arguments"]["volume"], str):
            return (volume, "users") if message["method"] in ("users", *OF_THE_LINK) else volume
    return None


def _as_sent(error: BaseException) -> list[Any]:
    if isinstance(error, OSError):
        return [error.errno, error.strerror or str(error), error.filename]
    _log.error("a call from the agent failed; I/O goes on", exc_info=error)
    return [errno.EPROTO, f"the keeper failed at a call ({error!r:.200})", None]
