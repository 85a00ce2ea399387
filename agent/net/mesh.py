"""A control connection to every other member, for messages and calls. Either side may have dialled it."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import msgspec

from volrep.agent.base.errors import VolrepError
from volrep.agent.net import endpoint
from volrep.agent.net.addresses import Address, parse_address
from volrep.agent.net.backoff import Backoff
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.net.endpoint import Reply, decode
from volrep.agent.net.identity import Identity

PURPOSE = "mesh"

_SILENCE_SECONDS = 4.0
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


class _Peer:
    def __init__(self, address: Address) -> None:
        self.address = address
        self.announced: Address | None = None
        self.channels: list[Channel] = []
        self.backoff = Backoff()
        self.trouble: str | None = None


class Mesh:
    """Its listeners run on the thread that reads a connection, and must not block."""

    def __init__(self, identity: Identity, own_address: Callable[[], Address]) -> None:
        self.topics: dict[str, Callable[[str, bytes], None]] = {}
        self.take_call: Callable[[Channel, Invoke | Return], None] = lambda _channel, _message: None
        self.channel_ended: Callable[[Channel], None] = lambda _channel: None
        self.changed: Callable[[str, bool], None] = lambda _node, _online: None
        self.leads: Mapping[str, Address] = {}
        """Addresses to try when the usual one fails. `set_peers` counts these nodes as peers too."""
        self._context, self._own_address = identity.client_context(), own_address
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
            return {node: peer.announced or peer.address for node, peer in self._peers.items() if peer.channels}

    def trouble_with(self, node: str) -> str | None:
        peer = self._peers.get(node)
        return None if peer is None or peer.channels else peer.trouble

    def hurry(self) -> None:
        for peer in list(self._peers.values()):
            peer.backoff.hurry()

    def dial(self, node: str, purpose: str, body: object, kind: type[T], seconds: float = 30) -> tuple[Channel, T]:
        """A connection of its own. An address that the peer announced comes before the one on record."""
        if (peer := self._peers.get(node)) is None:
            raise Closed("it is not a member")
        return endpoint.dial(self._context, peer.announced or peer.address, node, purpose, body, kind, seconds)

    def tell(self, node: str, topic: str, payload: bytes) -> None:
        """Never blocks, and may be lost."""
        channel = self.channel_to(node)
        if channel and channel.queued_bytes < _BACKLOG_BYTES:
            channel.send(msgspec.msgpack.encode(Note(topic, payload)))

    def serve(self, channel: Channel, body: msgspec.Raw) -> None:
        if (peer := self._peers.get(channel.peer)) is None:
            raise VolrepError("it does not count this node as a member")
        peer.announced = parse_address(decode(body, str))
        endpoint.accept(channel, str(self._own_address()))
        self._converse(peer, channel)

    def channel_to(self, node: str) -> Channel | None:
        """The newest, as an older one may lead to an agent that has since lost power."""
        peer = self._peers.get(node)
        return next(reversed(peer.channels), None) if peer else None

    def _keep_dialling(self, node: str, peer: _Peer) -> None:
        while self._peers.get(node) is peer:
            if not peer.channels:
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
            if lead is None or lead == (peer.announced or peer.address):
                raise
        channel, _ = endpoint.dial(self._context, lead, node, PURPOSE, own, str, seconds)
        peer.announced = lead
        return channel

    def _converse(self, peer: _Peer, channel: Channel) -> None:
        channel.silence_seconds, began = _SILENCE_SECONDS, time.monotonic()
        with self._lock:
            peer.channels = [*peer.channels, channel]
        try:
            self.changed(channel.peer, True)
            while True:
                for frame in channel.receive_all(60):
                    self._dispatch(channel, decode(frame, _Message))
        except Closed as reason:
            peer.trouble = str(reason)
        finally:
            channel.close()
            with self._lock:
                peer.channels = [other for other in peer.channels if other is not channel]
            self.channel_ended(channel)
            if time.monotonic() - began > 1:
                peer.backoff.hurry()
            self.changed(channel.peer, bool(peer.channels))

    def _dispatch(self, channel: Channel, message: Note | Invoke | Return) -> None:
        if isinstance(message, Note):
            if listener := self.topics.get(message.topic):
                listener(channel.peer, message.payload)
        else:
            self.take_call(channel, message)
