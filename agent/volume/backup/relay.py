"""A backup's part in a route: it passes routed parts on as they arrive, and keeps those from relays for their turn."""

import contextlib
import threading
from collections.abc import Iterator

import msgspec

from volrep.agent.base.errors import VolrepError
from volrep.agent.net import endpoint
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.net.mesh import Mesh
from volrep.agent.net.pacing import Pacer
from volrep.agent.replication.fanout.acks import AckRouter, Delivery
from volrep.agent.replication.fanout.routed_parts import (
    Arrived,
    Expect,
    Held,
    RouteLabel,
    Undelivered,
    is_routed_part,
    unwrap,
)
from volrep.agent.replication.messages import Group
from volrep.agent.volume import link

PURPOSE, HELD_TOPIC = "relay", "held"

_RUN_BYTES, _RUN_MESSAGES = 16 << 20, 256  # a run is unpacked all at once, however small it was on the wire
_POOL_BYTES = 128 << 20  # far above what a primary keeps in flight


class Greeting(msgspec.Struct, rename={"primary_term": "reign"}):
    volume: str
    primary_term: str


class ToTail(msgspec.Struct, array_like=True):
    """Travels on the mesh, so that it never queues behind data."""

    greeting: Greeting
    held: Held


class Relay:
    """Lasts as long as one link from the primary. Routed parts are passed on by the thread that read them."""

    def __init__(self, me: str, mesh: Mesh, greeting: Greeting, primary: Channel, pacer: Pacer) -> None:
        self.greeting = greeting
        self._me, self._mesh, self._primary, self._pacer = me, mesh, primary, pacer
        self.acks = AckRouter(me, self._tell_primary, self._tell_tail)
        self._state = threading.Condition()
        self._pool: dict[int, tuple[RouteLabel, memoryview]] = {}
        self._onward: dict[str, Channel | list[memoryview]] = {}
        self._last_passed: dict[str, int] = {}
        self._inward: list[Channel] = []
        self._taken = 0
        self._closed = False
        primary.intercept, primary.notify = self._from_primary, self._notify

    def runs(self, frames: list[memoryview]) -> Iterator[list[Delivery]]:
        """In the primary's order, in runs that are at hand. Each is dealt with before the next is awaited."""
        run: list[Delivery] = []
        run_bytes = 0
        for frame in frames:
            message = None if is_routed_part(frame) else endpoint.decode(frame, link.Downward)
            must_wait = isinstance(message, Expect) and message.number not in self._pool
            if run and (must_wait or len(run) >= _RUN_MESSAGES or run_bytes >= _RUN_BYTES):
                yield run
                run, run_bytes = [], 0
            label = None
            if message is None or isinstance(message, Expect):
                label, encoded = unwrap(frame) if message is None else self._collect(message.number)
                message = endpoint.decode(encoded, Group)
            run.append((label, message))
            run_bytes += message.patch.data_bytes if isinstance(message, Group) else 0
        yield run

    def serve_relay(self, channel: Channel) -> None:
        channel.intercept = self._from_relay
        with self._state:
            self._inward = [*(other for other in self._inward if other.ended is None), channel]
        if not self._closed:
            endpoint.accept(channel, True)
            while True:
                channel.receive_all(60)

    def close(self) -> None:
        """The primary's link has ended. Relays drop what they still had for this node."""
        with self._state:
            self._closed = True
            for channel in (*self._inward, *self._onward.values()):
                if isinstance(channel, Channel):
                    channel.close()
            self._pool.clear()

    def _from_primary(self, frame: memoryview) -> bool:
        if is_routed_part(frame):
            self._pass_on(frame)
        return False

    def _from_relay(self, frame: memoryview) -> bool:
        label, encoded = self._pass_on(frame)
        with self._state:
            if sum(len(waiting) for _, waiting in self._pool.values()) > _POOL_BYTES:
                self._primary.close("relays have sent more than the primary announced")
            elif label.number > self._taken:
                self._pool[label.number] = label, encoded
            self._state.notify_all()
        return True

    def _pass_on(self, frame: memoryview) -> tuple[RouteLabel, memoryview]:
        label, encoded = unwrap(frame)
        self._tell_primary(Arrived(label.number))
        with self._state:
            for child in [child for child, parent in label.route.items() if parent == self._me]:
                if child not in self._onward:
                    self._onward[child] = []
                    threading.Thread(target=self._carry_to, args=(child,), name="relay", daemon=True).start()
                self._last_passed[child], way = max(label.number, self._last_passed.get(child, 0)), self._onward[child]
                way.send(frame) if isinstance(way, Channel) else way.append(frame)
        return label, encoded

    def _carry_to(self, child: str) -> None:
        with contextlib.suppress(Closed, VolrepError):
            channel, _ = self._mesh.dial(child, PURPOSE, self.greeting, bool, endpoint.CONNECT_SECONDS)
            channel.pacer = self._pacer
            with contextlib.closing(channel):
                with self._state:
                    held, self._onward[child] = self._onward[child], channel
                    for frame in held if isinstance(held, list) else ():
                        channel.send(frame)
                    del held
                while not self._closed:
                    channel.receive_all(60)
        with self._state:
            del self._onward[child]
            self._tell_primary(Undelivered(child, self._last_passed[child]))

    def _collect(self, number: int) -> tuple[RouteLabel, memoryview]:
        """The primary knows where every routed part is, and ends the link if this one cannot come."""
        with self._state:
            self._state.wait_for(lambda: number in self._pool or self._primary.ended is not None)
            if number not in self._pool:
                raise Closed(self._primary.ended)
            self._taken, found = number, self._pool.pop(number)
            self._pool = {later: routed for later, routed in self._pool.items() if later > number}
        return found

    def _tell_primary(self, message: object) -> None:
        self._primary.send(msgspec.msgpack.encode(message))

    def _tell_tail(self, tail: str, held: Held) -> None:
        self._mesh.tell(tail, HELD_TOPIC, msgspec.msgpack.encode(ToTail(self.greeting, held)))

    def _notify(self) -> None:
        with self._state:
            self._state.notify_all()
