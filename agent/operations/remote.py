"""Reading a whole image from another node: for an export where there is no copy, and before a failover.

The holder answers a `Request` with an `Offer`, then sends what a resync would, ending in a `Commit`.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import msgspec

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.cluster.positions import IntentVersion, Position, ReplicaStatus
from volrep.agent.net import endpoint
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.node.node import Node
from volrep.agent.operations.common import backing_up, serving
from volrep.agent.operations.views import unnamed_files, viewing
from volrep.agent.replication.compression import Compression
from volrep.agent.replication.messages import Answer, Commit, Probe, ResyncPart
from volrep.agent.replication.resync.transfer import differences
from volrep.agent.replication.succession import status_of
from volrep.agent.rpc.server import Caller
from volrep.agent.store.blocks import Blocks, all_blocks, bytes_in, data_blocks, thaw
from volrep.agent.volume.backup.backup import Backup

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


def serve(node: Node, channel: Channel, body: msgspec.Raw) -> None:
    request = endpoint.decode(body, Request)
    descriptor, _ = node.find(request.volume)
    try:
        if descriptor.primary == node.cluster.me and request.at is None and request.status is None:
            _, primary = serving(node, Caller(), request.volume)
            endpoint.accept(channel, Offer(bytes_in(data_blocks(primary.disks))))
            _send(channel, primary.copy_live())
        else:
            _send(channel, _from_backup(node, backing_up(node, request.volume, "export")[1], request, channel))
    except OSError as error:
        raise Closed(describe(error)) from None
    channel.receive(_PATIENCE_SECONDS)  # the reader hangs up when it has everything


@contextlib.contextmanager
def reading(
    node: Node, holder: str, request: Request, answer: Callable[[Probe], Answer] | None = None
) -> Iterator[tuple[Offer, Iterator[ResyncPart | Commit]]]:
    """Raises `Closed` if the holder is lost."""

    def messages() -> Iterator[ResyncPart | Commit]:
        while not isinstance(message := endpoint.decode(channel.receive(_PATIENCE_SECONDS), _Message), Commit):
            if isinstance(message, ResyncPart):
                yield message
            elif answer:
                channel.send(msgspec.msgpack.encode(answer(message)))
        yield message

    channel, offer = node.cluster.mesh.dial(holder, PURPOSE, request, Offer, _PATIENCE_SECONDS)
    try:
        yield offer, messages()
    finally:
        channel.close()


def _send(channel: Channel, messages: Iterator[ResyncPart | Commit]) -> None:
    for message in messages:
        channel.await_room()
        channel.send(msgspec.msgpack.encode(message))


def _from_backup(node: Node, backup: Backup, request: Request, channel: Channel) -> Iterator[ResyncPart | Commit]:
    def ask(probe: Probe) -> Answer:
        channel.send(msgspec.msgpack.encode(probe))
        return endpoint.decode(channel.receive(_PATIENCE_SECONDS), Answer)

    replica, compression = backup.replica, Compression()
    with unnamed_files(node.layout, len(replica.state.sizes)) as fds, contextlib.ExitStack() as opened:
        with replica.lock:
            wanted = [fd if request.disk in (None, disk) else -1 for disk, fd in enumerate(fds)]
            view, time_ns = opened.enter_context(viewing(backup, wanted, request.at))
            ours, origin, sizes = status_of(replica), replica.state.origin, list(view.sizes)
            dirty, suspect = _lacked(backup, request.status, ours) if request.status else (data_blocks(view), Blocks())
        endpoint.accept(channel, Offer(bytes_in(dirty | suspect), ours))
        intent_version = ours.seen or IntentVersion(0, 0)
        for patch in differences(view, dirty, suspect & all_blocks(sizes), ask):
            yield ResyncPart(intent_version, sizes, compression.pack(patch, None))
        yield Commit(ours.position or Position(0, 0), time_ns, intent_version, sizes, origin)


def _lacked(backup: Backup, theirs: ReplicaStatus, ours: ReplicaStatus) -> tuple[Blocks, Blocks]:
    """What another copy is known to lack, and what it may."""
    if ours.position is None or ours.resyncing or ours.suspect:
        raise VolrepError("its copy is in the middle of a catch-up")
    at = theirs.position
    is_behind = at and at.stream == ours.position.stream and at.offset <= ours.position.offset
    if at and is_behind and (since := backup.replica.changed_since(at.offset)):
        return since[1], thaw(theirs.suspect)
    return Blocks(), all_blocks(backup.replica.state.sizes)
