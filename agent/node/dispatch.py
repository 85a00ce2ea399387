"""Hands what other nodes send about a volume to the role that it is for."""

import functools

import msgspec

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.cluster.records import Descriptor
from volrep.agent.net import endpoint
from volrep.agent.net.channel import Channel
from volrep.agent.node.node import Node
from volrep.agent.operations import remote
from volrep.agent.volume import link
from volrep.agent.volume.backup import relay as relaying
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.primary import in_sync_runner as in_sync
from volrep.agent.volume.primary.primary import Primary


def listen(node: Node) -> dict[str, endpoint.Handler]:
    """Takes the mesh's notes, and returns the handlers of connections."""
    topics = {in_sync.ASK_TOPIC: _lease_asked, in_sync.GRANT_TOPIC: _lease_granted, relaying.HELD_TOPIC: _held}
    node.cluster.mesh.topics |= {topic: functools.partial(take, node) for topic, take in topics.items()}
    purposes = {link.PURPOSE: _serve_link, relaying.PURPOSE: _serve_relay, remote.PURPOSE: remote.serve}
    return {purpose: functools.partial(serve, node) for purpose, serve in purposes.items()}


def _serve_link(node: Node, channel: Channel, body: msgspec.Raw) -> None:
    theirs = endpoint.decode(body, Descriptor)
    known = node.cluster.volumes.get(theirs.name)
    if not known or known.id != theirs.id or node.cluster.me not in known.holders:
        node.cluster.try_refresh(1)
        known = node.cluster.volumes.get(theirs.name)
    volume = node.local(theirs) or (node.take_on(known) if known and known.id == theirs.id else None)
    if volume is None or channel.peer != theirs.primary:
        cause = (node.troubles | node.homeless).get(theirs.id)
        raise Refused(cause or "it has not heard that it is a backup of this volume")
    volume.notice(theirs)
    if volume.descriptor.generation > theirs.generation:
        return endpoint.accept(channel, link.Opened(newer=volume.descriptor))
    if volume.descriptor.primary_term != theirs.primary_term:
        raise Refused("it follows another primary")
    role = volume.role
    if not isinstance(role, Backup) or role.descriptor.primary_term != theirs.primary_term:
        volume.reconcile()
    if not isinstance(role := volume.role, Backup):
        raise VolrepError(volume.error) if volume.error else Refused("it is not ready to be a backup")
    return role.downlink.serve(channel, theirs)


def _serve_relay(node: Node, channel: Channel, body: msgspec.Raw) -> None:
    greeting = endpoint.decode(body, relaying.Greeting)
    if not (volume := node.volumes.get(greeting.volume)) or not isinstance(role := volume.role, Backup):
        raise Refused("it is not a backup of this volume")
    role.downlink.serve_relay(channel, greeting)


def _held(node: Node, peer: str, payload: bytes) -> None:
    report = endpoint.decode(payload, relaying.ToTail)
    if (volume := node.volumes.get(report.greeting.volume)) and isinstance(role := volume.role, Backup):
        role.downlink.hear_as_tail(peer, report)


def _lease_asked(node: Node, peer: str, payload: bytes) -> None:
    lease = endpoint.decode(payload, in_sync.Lease)
    volume = node.volumes.get(lease.volume)
    is_ours = volume and (volume.descriptor.primary_term, volume.descriptor.primary) == (lease.primary_term, peer)
    if volume and is_ours and isinstance(role := volume.role, Backup) and role.downlink.grant(lease.primary_term):
        node.cluster.mesh.tell(peer, in_sync.GRANT_TOPIC, payload)


def _lease_granted(node: Node, peer: str, payload: bytes) -> None:
    lease = endpoint.decode(payload, in_sync.Lease)
    if (volume := node.volumes.get(lease.volume)) and isinstance(role := volume.role, Primary):
        role.in_sync.granted(peer, lease)
