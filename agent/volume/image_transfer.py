"""Reading a whole image from another node: for an export where there is no copy, and before a failover.

The holder answers a `Request` with an `Offer`, then sends what a resync would, ending in a `Commit`.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import msgspec

from volrep.agent.base.errors import VolrepError
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.net import endpoint
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.replication.messages import Answer, Commit, Origin, Probe, ResyncPart
from volrep.agent.rpc.call import Call
from volrep.agent.store.disks import Disks
from volrep.agent.store.packing import Malformed

PURPOSE = "image"

_PATIENCE_SECONDS = 300
_Message: Any = ResyncPart | Probe | Commit


class Request(msgspec.Struct, rename={"status": "standing"}):
    """For one `disk` into a blank file, or for all of them onto the copy that has this `status`."""

    volume: str
    disk: int | None = None
    at: str | None = None
    status: ReplicaStatus | None = None


class Offer(msgspec.Struct, rename={"status": "standing"}):
    total_bytes: int
    status: ReplicaStatus | None = None
    origin: Origin | None = None


def send(channel: Channel, offer: Offer, messages: Iterable[ResyncPart | Commit]) -> None:
    endpoint.accept(channel, offer)
    for message in messages:
        channel.await_room()
        channel.send(msgspec.msgpack.encode(message))
    channel.receive(_PATIENCE_SECONDS)  # the reader hangs up when it has everything


def ask(channel: Channel, probe: Probe) -> Answer:
    channel.send(msgspec.msgpack.encode(probe))
    return endpoint.decode(channel.receive(_PATIENCE_SECONDS), Answer)


@contextlib.contextmanager
def reading(
    cluster: Cluster, call: Call, holder: str, request: Request, answer: Callable[[Probe], Answer] | None = None
) -> Iterator[tuple[Offer, Iterator[ResyncPart | Commit]]]:
    """Raises `Closed` if the holder is lost, or the call cancelled."""

    def messages() -> Iterator[ResyncPart | Commit]:
        while not isinstance(message := endpoint.decode(channel.receive(_PATIENCE_SECONDS), _Message), Commit):
            if isinstance(message, ResyncPart):
                yield message
            elif answer:
                channel.send(msgspec.msgpack.encode(answer(message)))
        yield message

    channel, offer = cluster.mesh.dial(holder, PURPOSE, request, Offer, _PATIENCE_SECONDS)
    with contextlib.closing(channel), call.on_cancel(channel.close):
        yield offer, messages()


def fetch(cluster: Cluster, call: Call, holder: str, request: Request, target: Disks) -> int:
    """Writes the requested disk of another node into a blank `target`, and returns the time of that image."""
    try:
        with reading(cluster, call, holder, request) as (offer, messages):
            return write_image(call, messages, offer.total_bytes, target, request.disk or 0)
    except (Closed, Malformed) as error:
        call.check()
        raise VolrepError(f"Reading from {cluster.name_of(holder)} failed: {error}. Try again.") from None


def write_image(call: Call, messages: Iterable[ResyncPart | Commit], total_bytes: int, target: Disks, disk: int) -> int:
    """Writes one disk into a blank `target`, and returns the time of the image."""
    done_bytes = 0
    for message in messages:
        sizes = [size_bytes if number == disk else 0 for number, size_bytes in enumerate(message.sizes)]
        target.grow(sizes)
        if isinstance(message, Commit):
            return message.time_ns
        patch = message.patch.unpack(message.sizes)
        target.apply(patch.within(sizes))
        done_bytes += len(patch.data)
        call.progress("copying", min(done_bytes, total_bytes), total_bytes)
    raise VolrepError("The copy ended early. Try again.")
