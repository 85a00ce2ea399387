"""Calls between members, over the mesh. Progress and cancellation follow a call from node to node.

Both travel as notes, which a node of the first release ignores. A call is also cancelled when its connection ends.
"""

import itertools
import threading
import time
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import msgspec

from volrep.agent.base.clock import boot_time_ns
from volrep.agent.base.errors import VolrepError
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.net.endpoint import Reply, decode, raw
from volrep.agent.net.mesh import Invoke, Mesh, Return
from volrep.agent.rpc.call import Call, Cancelled, Progress
from volrep.agent.rpc.requests import Request, Table

R = TypeVar("R")

_CANCEL_TOPIC, _PROGRESS_TOPIC = "cancel", "progress"
_UNKNOWN = "Another node runs a volrep that has no {!r}. Upgrade it."
_CONFIRM_SECONDS, _CANCEL_SECONDS = 3, 20


class Unreachable(VolrepError):
    """A call got no answer. It may still have had its effect."""


class NoSuchMethod(VolrepError):
    """The other node runs an earlier release."""


class _IsAwaited(Request[bool], method="is_awaited"):
    number: int


@dataclass
class Pending(Generic[R]):
    """A call that this node has sent. `outcome` is the reply, or why none will come."""

    node: str
    number: int
    request: Request[R]
    call: Call
    channel: Channel | None
    news: threading.Event = field(default_factory=lambda: threading.Event())
    progress: Progress | None = None
    outcome: Reply | str | None = None

    def end(self, outcome: Reply | str) -> None:
        self.outcome = self.outcome or outcome
        self.news.set()


class Peers:
    """Each incoming call runs on a thread of its own."""

    def __init__(self, mesh: Mesh) -> None:
        self.table = Table(_UNKNOWN)
        self._mesh = mesh
        self._numbers = itertools.count(boot_time_ns())  # so that a restarted agent does not repeat one
        self._sent: dict[int, Pending[Any]] = {}
        self._running: dict[tuple[str, int], tuple[Channel, Call]] = {}
        mesh.take_call, mesh.channel_ended = self._take, self._channel_ended
        mesh.topics |= {_CANCEL_TOPIC: self._take_cancel, _PROGRESS_TOPIC: self._take_progress}
        self.table.add(_IsAwaited, self._is_awaited)

    def send(self, node: str, request: Request[R], call: Call | None = None) -> Pending[R]:
        """Never blocks. `result` must follow."""
        number, channel = next(self._numbers), self._mesh.channel_to(node)
        pending = self._sent[number] = Pending(node, number, request, call or Call(), channel)
        if channel is None:
            pending.end(self._mesh.trouble_with(node) or "not connected")
            return pending
        channel.send(msgspec.msgpack.encode(Invoke(number, request.method, vars(request))))
        if channel.ended is not None:
            pending.end(channel.ended)
        return pending

    def result(self, pending: Pending[R], seconds: float) -> R:
        """Raises `Unreachable`, or the `VolrepError` of the handler."""
        try:
            with pending.call.on_cancel(pending.news.set):
                reply = self._await_reply(pending, time.monotonic() + seconds)
            if reply.error == _UNKNOWN.format(pending.request.method):
                raise NoSuchMethod(reply.error)
            value: R = reply.value(pending.request.returns)
        except Closed as error:
            raise Unreachable(str(error)) from None
        finally:
            del self._sent[pending.number]
        return value

    def _await_reply(self, pending: Pending[Any], deadline: float) -> Reply:
        """After a cancellation the reply is still awaited, as only it can tell whether that came in time."""
        call, has_cancelled = pending.call, False
        while True:
            pending.news.clear()
            if isinstance(outcome := pending.outcome, Reply):
                return outcome
            if outcome is not None:
                raise Closed(outcome)
            now = time.monotonic()
            if not has_cancelled and (call.is_cancelled or now >= deadline):
                self._mesh.tell(pending.node, _CANCEL_TOPIC, msgspec.msgpack.encode(pending.number))
                has_cancelled, deadline = True, min(deadline, now + _CANCEL_SECONDS)
            if now >= deadline:
                raise Closed("no answer came in time")
            if progress := pending.progress:
                pending.progress = None
                try:
                    call.progress(progress.activity, progress.done_bytes, progress.total_bytes)
                except Cancelled:
                    continue
            pending.news.wait(min(deadline - now, 60))

    def _take(self, channel: Channel, message: Invoke | Return) -> None:
        peer, number = channel.peer, message.number
        if isinstance(message, Return):
            if (pending := self._sent.get(number)) and pending.node == peer:
                pending.end(message.reply)
            return

        def report(progress: Progress) -> None:
            self._mesh.tell(peer, _PROGRESS_TOPIC, msgspec.msgpack.encode((number, progress)))

        call = Call(report, lambda: self._still_waits(peer, number))
        self._running[peer, number] = channel, call
        threading.Thread(target=self._answer, args=(channel, call, message), name="call", daemon=True).start()

    def _answer(self, channel: Channel, call: Call, message: Invoke) -> None:
        try:
            with call.cleanup:
                reply = Reply(raw(self.table.answer(call, message.method, message.arguments)))
        except VolrepError as error:
            reply = Reply(error=str(error).encode(errors="replace").decode(), code=error.exit_code)
        finally:
            self._running.pop((channel.peer, message.number), None)
        channel.send(msgspec.msgpack.encode(Return(message.number, reply)))

    def _still_waits(self, peer: str, number: int) -> bool:
        try:
            return self.result(self.send(peer, _IsAwaited(number)), _CONFIRM_SECONDS)
        except NoSuchMethod:
            return True
        except VolrepError:
            return False

    def _is_awaited(self, _call: Call, request: _IsAwaited) -> bool:
        pending = self._sent.get(request.number)
        return pending is not None and pending.outcome is None and not pending.call.is_cancelled

    def _take_cancel(self, peer: str, payload: bytes) -> None:
        if running := self._running.get((peer, decode(payload, int))):
            running[1].cancel()

    def _take_progress(self, peer: str, payload: bytes) -> None:
        number, progress = decode(payload, tuple[int, Progress])
        if (pending := self._sent.get(number)) and pending.node == peer:
            pending.progress = progress
            pending.news.set()

    def _channel_ended(self, channel: Channel) -> None:
        for pending in self._sent.copy().values():
            if pending.channel is channel:
                pending.end(channel.ended or "the connection has ended")
        for used, call in self._running.copy().values():
            if used is channel:
                call.cancel()
