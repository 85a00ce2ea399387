"""A control connection to every other member, for messages and calls. Either side may have dialled it.

It also decides which agent is that member, if several have its key. `places` has the rules.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import msgspec

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.base.logs import printable
from volrep.agent.net import endpoint
from volrep.agent.net.addresses import Address, parse_address
from volrep.agent.net.backoff import Backoff
from volrep.agent.net.callers import Caller, Holder, PlaceTaken
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.net.endpoint import Reply, decode
from volrep.agent.net.identity import Identity
from volrep.agent.net.places import QUESTION, VACANCY_SECONDS, Answer, Places

PURPOSE = "mesh"
CLONE_PURPOSE = "clone"
"""All that a clone dials, so that others warn of it. A release that does not look for clones refuses it."""

_CLONE_TOPIC, _IS_CLONE = "clone", "this node is a clone"
_SILENCE_SECONDS = 4.0
_ADMISSION_SECONDS = 4.8
"""Longer than a dead connection takes to end, and shorter than a caller waits."""
_BACKLOG_BYTES = 16 << 20

T = TypeVar("T")


class Note(msgspec.Struct, tag="note", array_like=True):
    topic: str
    payload: bytes


class Invoke(msgspec.Struct, tag="call", array_like=True):
    number: int
    method: str
    arguments: dict[str, Any]


class Return(msgspec.Struct, tag="return", array_like=True):
    number: int
    reply: Reply


_Message: Any = Note | Invoke | Return


class Route(NamedTuple):
    """All that another process of this node needs to open a connection. `hello` is its first frame, in hex."""

    host: str
    port: int
    peer: str
    credentials: str
    hello: str


class _Peer:
    def __init__(self, address: Address) -> None:
        self.address = address
        self.announced: Address | None = None
        self.channels: list[Channel] = []
        self.backoff = Backoff()
        self.trouble: str | None = None
        self.vacant_since = time.monotonic()
        self.sends_tickets = False

    @property
    def usual_address(self) -> Address:
        """One that the peer announced comes before the one on record."""
        return self.announced or self.address


class Mesh:
    """Its listeners run on the thread that reads a connection, and must not block."""

    def __init__(self, identity: Identity, own_address: Callable[[], Address]) -> None:
        self.topics: dict[str, Callable[[str, bytes], None]] = {}
        self.take_call: Callable[[Channel, Invoke | Return], None] = lambda _channel, _message: None
        self.channel_ended: Callable[[Channel], None] = lambda _channel: None
        self.changed: Callable[[str, bool], None] = lambda _node, _online: None
        self.leads: Mapping[str, Address] = {}
        """Addresses to try when the usual one fails. `set_peers` counts these nodes as peers too."""
        self.places = Places()
        self.handlers: dict[str, endpoint.Handler] = {PURPOSE: self._serve, CLONE_PURPOSE: self._serve_clone}
        self.ticketless: set[str] = set()
        """The purposes of connections that are opened by a `Route`."""
        self._identity = identity
        self._me, self._context, self._own_address = identity.id, identity.client_context(), own_address
        self._open: list[Channel] = []
        self._lock = threading.Lock()
        self._peers: dict[str, _Peer] = {}

    def set_peers(self, addresses: Mapping[str, Address]) -> None:
        addresses = {**self.leads, **addresses}
        with self._lock:
            for node in self._peers.keys() - addresses.keys():
                gone = self._peers.pop(node)
                gone.backoff.hurry()
                for channel in gone.channels:
                    channel.close(flush=True)
            for node, address in addresses.items():
                if node not in self._peers:
                    peer = self._peers[node] = _Peer(address)
                    threading.Thread(target=self._keep_dialling, args=(node, peer), name="mesh", daemon=True).start()
                elif self._peers[node].address != address:
                    self._peers[node].address, self._peers[node].announced = address, None
                    self._peers[node].backoff.hurry()

    def reachable(self) -> frozenset[str]:
        with self._lock:
            return frozenset(node for node, peer in self._peers.items() if peer.channels)

    def whereabouts(self) -> dict[str, Address]:
        """The addresses of the peers that are connected."""
        with self._lock:
            return {node: peer.usual_address for node, peer in self._peers.items() if peer.channels}

    def absent_seconds(self, node: str) -> float:
        """Since a peer that is offline was last heard from, or since this agent started. 0 for one that is online."""
        peer = self._peers.get(node)
        return float("inf") if peer is None else 0.0 if peer.channels else time.monotonic() - peer.vacant_since

    def trouble_with(self, node: str) -> str | None:
        peer = self._peers.get(node)
        return None if peer is None or peer.channels else peer.trouble

    def hurry(self) -> None:
        for peer in list(self._peers.values()):
            peer.backoff.hurry()

    def dial(self, node: str, purpose: str, body: object, kind: type[T], seconds: float = 30) -> tuple[Channel, T]:
        """A connection of its own."""
        if (peer := self._peers.get(node)) is None:
            raise Closed("it is not a member")
        return self._dial_at(peer.usual_address, node, purpose, body, kind, seconds)

    def route_to(self, node: str, purpose: str, body: object) -> Route | None:
        """Such a connection has no ticket. So there is a route only to a peer that has let this agent in."""
        if (peer := self._peers.get(node)) is None or not peer.channels or peer.usual_address.is_wildcard():
            return None
        hello = msgspec.msgpack.encode(endpoint.Hello(endpoint.PROTOCOL, purpose, endpoint.raw(body)))
        return Route(*peer.usual_address, node, self._identity.credentials(), hello.hex())

    def tell(self, node: str, topic: str, payload: bytes) -> None:
        """Never blocks, and may be lost."""
        channel = self.channel_to(node)
        if channel and channel.queued_bytes < _BACKLOG_BYTES:
            channel.send(msgspec.msgpack.encode(Note(topic, payload)))

    def channel_to(self, node: str) -> Channel | None:
        """The newest, as an older one may lead to an agent that has since lost power."""
        peer = self._peers.get(node)
        return next(reversed(peer.channels), None) if peer else None

    def admit(self, channel: Channel, purpose: str) -> None:
        """The endpoint's gate. Raises `Refused` unless the caller holds its node's place, or may take it."""
        if purpose == CLONE_PURPOSE:
            return None
        if not self._track(channel):
            raise Refused("a clone of it answers at its address")
        if (peer := self._peers.get(channel.peer)) is None or purpose in self.ticketless:
            return None
        deadline = time.monotonic() + _ADMISSION_SECONDS
        while (seconds := deadline - time.monotonic()) > 0:
            if holding := [other for other in peer.channels if other.ended is None]:
                if answer := self._ask_about(channel, holding, seconds):
                    return self._judge(peer, channel, answer)
            elif (vacancy_seconds := self._vacancy_left(peer, channel)) > 0:
                self.places.await_channel(
                    lambda: any(c.ended is None for c in peer.channels), min(seconds, vacancy_seconds)
                )
            else:
                return None
        raise Refused("it is still finding out whether this node also runs elsewhere")

    def look_for_first(self, address: Address) -> None:
        """Stands aside if another agent with this node's identity answers there."""
        try:
            self._dial_at(address, self._me, CLONE_PURPOSE, None, type(None), endpoint.CONNECT_SECONDS)[0].close()
        except (Closed, VolrepError) as error:
            if str(error) == endpoint.not_offered(CLONE_PURPOSE):
                self.stand_aside(Holder(str(address)))

    def stand_aside(self, first: Holder) -> None:
        """Ends every connection with a member. From now on this node only tells them that it is there."""
        with self._lock:
            if self.places.first:
                return
            self.places.first, channels = first, self._open
        for channel in channels:
            channel.close(_IS_CLONE)
        threading.Thread(target=self._keep_telling_first, args=(first,), name="mesh", daemon=True).start()
        self.hurry()
        self.places.stood_aside()

    def _serve(self, channel: Channel, body: msgspec.Raw) -> None:
        if (peer := self._peers.get(channel.peer)) is None:
            raise VolrepError("it does not count this node as a member")
        peer.announced = parse_address(decode(body, str))
        if channel.caller:
            self.places.remember(channel.caller.ticket)
        endpoint.accept(channel, str(self._own_address()))
        self._converse(peer, channel)

    def _serve_clone(self, channel: Channel, _body: msgspec.Raw) -> None:
        """The caller may also be this very agent, looking at an old address that still leads here."""
        if channel.caller and not self.places.knows(channel.caller.ticket) and not self.places.first:
            self._note_clone(channel)
            if channel.peer == self._me:
                raise PlaceTaken(Holder(str(self._own_address()), self.places.running_seconds))
        endpoint.accept(channel, None)

    def _ask_about(self, channel: Channel, holding: list[Channel], seconds: float) -> Answer | None:
        arguments = {"ticket": channel.caller.ticket if channel.caller else None}
        return self.places.ask(holding, lambda n: msgspec.msgpack.encode(Invoke(n, QUESTION, arguments)), seconds)

    def _judge(self, peer: _Peer, channel: Channel, answer: Answer) -> None:
        """If neither the holder nor the caller knows of tickets, nothing tells them apart."""
        peer.sends_tickets = answer.knows_ticket is not None
        if answer.knows_ticket or (not peer.sends_tickets and channel.caller is None):
            return
        if channel.ended is None:  # otherwise the hello may be the last word of the holder's predecessor
            self._note_clone(channel)
        raise PlaceTaken(Holder(str(peer.usual_address), answer.running_seconds))

    def _vacancy_left(self, peer: _Peer, channel: Channel) -> float:
        """How long the caller must still wait for a place that nobody holds."""
        if channel.caller is None:
            # A clone of an earlier release cannot stand aside, so it would slip in at the holder's next restart.
            if peer.sends_tickets and channel.peer in self.places.clones():
                self._note_clone(channel)
                raise Refused("a later release of this node was running beside it. Upgrade it to take that one's place")
            return 0
        if channel.caller.address in (str(peer.usual_address), str(self.leads.get(channel.peer))):
            return 0
        silences = [ending.silent_seconds for ending in peer.channels]  # those that `vacant_since` does not count yet
        return VACANCY_SECONDS - min([*silences, time.monotonic() - peer.vacant_since])

    def _note_clone(self, channel: Channel) -> None:
        where = channel.remote_host
        with contextlib.suppress(VolrepError):
            address = parse_address(channel.caller.address if channel.caller else "")
            # A clone that was given --advertise announces the address of the first.
            holder = peer.usual_address if (peer := self._peers.get(channel.peer)) else self._own_address()
            where = where if address == holder else str(address)
        self.places.note_clone(channel.peer, where)
        self.tell(channel.peer, _CLONE_TOPIC, msgspec.msgpack.encode(where))

    def _track(self, channel: Channel) -> bool:
        """False if this node is a clone. Otherwise `stand_aside` will find the channel."""
        with self._lock:
            self._open = [*(other for other in self._open if other.ended is None), channel]
            return self.places.first is None

    def _dial_at(
        self, address: Address, node: str, purpose: str, body: object, kind: type[T], seconds: float
    ) -> tuple[Channel, T]:
        if self.places.first and purpose != CLONE_PURPOSE:
            raise Closed(_IS_CLONE)
        try:
            with self.places.new_ticket() as ticket:
                caller = Caller(ticket, str(self._own_address()))
                channel, answer = endpoint.dial(self._context, address, node, purpose, body, kind, seconds, caller)
        except PlaceTaken as taken:
            # After a partition, each of the two may hold the place with some peers. The younger one gives way.
            if not self.reachable() or self.places.running_seconds < (taken.holder.running_seconds or 0):
                self.stand_aside(taken.holder)
            raise
        if not self._track(channel):
            channel.close()
            raise Closed(_IS_CLONE)
        return channel, answer

    def _keep_telling_first(self, first: Holder) -> None:
        backoff = Backoff()
        with contextlib.suppress(VolrepError):
            address = parse_address(first.address)
            while True:
                self.look_for_first(address)
                backoff.pause()

    def _keep_dialling(self, node: str, peer: _Peer) -> None:
        while self._peers.get(node) is peer:
            if self.places.first:
                peer.trouble = _IS_CLONE
                with contextlib.suppress(Closed, VolrepError):
                    self.dial(node, CLONE_PURPOSE, None, type(None), endpoint.CONNECT_SECONDS)
            elif not peer.channels:
                try:
                    channel = self._connect(node, peer)
                except (Closed, VolrepError) as error:
                    peer.trouble = str(error)
                else:
                    self._converse(peer, channel)
            peer.backoff.pause()

    def _connect(self, node: str, peer: _Peer) -> Channel:
        own, seconds = str(self._own_address()), endpoint.CONNECT_SECONDS
        try:
            return self.dial(node, PURPOSE, own, str, seconds)[0]
        except Closed:
            lead = self.leads.get(node)
            if lead is None or lead == peer.usual_address:
                raise
        channel, _ = self._dial_at(lead, node, PURPOSE, own, str, seconds)
        peer.announced = lead
        return channel

    def _converse(self, peer: _Peer, channel: Channel) -> None:
        channel.silence_seconds, began = _SILENCE_SECONDS, time.monotonic()
        with self._lock:
            older, peer.channels = peer.channels, [*peer.channels, channel]
        self.places.channels_changed()
        if older and channel.caller:
            threading.Thread(target=self._keep_if_holder, args=(channel, older), name="mesh", daemon=True).start()
        try:
            self.changed(channel.peer, True)
            while True:
                for frame in channel.receive_all(60):
                    self._dispatch(channel, decode(frame, _Message))
        except Closed as reason:
            peer.trouble = str(reason)
        finally:
            peer.vacant_since = max(peer.vacant_since, time.monotonic() - channel.silent_seconds)
            channel.close()
            with self._lock:
                peer.channels = [other for other in peer.channels if other is not channel]
            self.places.channels_changed()
            self.channel_ended(channel)
            if time.monotonic() - began > 1:
                peer.backoff.hurry()
            self.changed(channel.peer, bool(peer.channels))

    def _keep_if_holder(self, channel: Channel, older: list[Channel]) -> None:
        """Connections that began together, or that this node dialled, have not been compared by `admit`."""
        answer = self._ask_about(channel, older, _ADMISSION_SECONDS)
        if answer and answer.knows_ticket is False:
            channel.close("another running node has its identity")

    def _dispatch(self, channel: Channel, message: Note | Invoke | Return) -> None:
        if isinstance(message, Note):
            if message.topic == _CLONE_TOPIC:
                self.places.note_clone(self._me, printable(decode(message.payload, str)[:300]))
            elif listener := self.topics.get(message.topic):
                listener(channel.peer, message.payload)
        elif isinstance(message, Invoke) and message.method == QUESTION:
            reply = self.places.reply_to(message.arguments.get("ticket"))
            channel.send(msgspec.msgpack.encode(Return(message.number, reply)))
        elif isinstance(message, Return) and message.number < 0:
            self.places.take_reply(message.number, message.reply)
        else:
            self.take_call(channel, message)
