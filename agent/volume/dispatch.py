"""Hands what other nodes send about a volume to the role that it is for."""

import functools

import msgspec

from volrep.agent.base.clock import boot_time_ns
from volrep.agent.base.errors import Refused, VolrepError, describe
from volrep.agent.cluster.records import Descriptor
from volrep.agent.net import endpoint
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.replication.counters import Session
from volrep.agent.replication.messages import Fetched
from volrep.agent.replication.ranking import Copy
from volrep.agent.rpc.call import Call
from volrep.agent.store.blocks import thaw
from volrep.agent.volume import image_transfer, link
from volrep.agent.volume.backup import relay
from volrep.agent.volume.backup.handle import BackupHandle
from volrep.agent.volume.calls import (
    BackupRestarts,
    CopyOf,
    DescriptorOf,
    Evacuate,
    FetchBlocks,
    HeldBackups,
    Lease,
    ReportDamage,
    RestoreBlocks,
    Serves,
    SetLabel,
)
from volrep.agent.volume.clocks import ClockReading, ReadClock
from volrep.agent.volume.primary import head_link, in_sync_runner
from volrep.agent.volume.primary.admissions import Greeting
from volrep.agent.volume.registry import Volumes
from volrep.kernel_shim.patches import Patch

_READY_SECONDS = 5


def listen(volumes: Volumes) -> dict[str, endpoint.Handler]:
    """Takes the mesh's notes and calls, and returns the handlers of connections."""
    cluster = volumes.cluster
    topics = {
        in_sync_runner.ASK_TOPIC: _lease_asked,
        in_sync_runner.GRANT_TOPIC: _lease_granted,
        relay.HELD_TOPIC: _held,
    }
    cluster.mesh.topics |= {topic: functools.partial(take, volumes) for topic, take in topics.items()}
    cluster.peers.table.add(DescriptorOf, functools.partial(_descriptor_of, volumes))
    cluster.peers.table.add(Serves, functools.partial(_serves, volumes))
    cluster.peers.table.add(Evacuate, functools.partial(_evacuate, volumes))
    cluster.peers.table.add(BackupRestarts, functools.partial(_backup_restarts, volumes))
    cluster.peers.table.add(HeldBackups, functools.partial(_held_backups, volumes))
    cluster.peers.table.add(SetLabel, functools.partial(_label, volumes))
    cluster.peers.table.add(CopyOf, functools.partial(_copy_of, volumes))
    cluster.peers.table.add(ReportDamage, functools.partial(_take_damage_report, volumes))
    cluster.peers.table.add(ReadClock, functools.partial(_read_clock, volumes))
    cluster.peers.table.add(FetchBlocks, functools.partial(_fetch_blocks, volumes))
    cluster.peers.table.add(RestoreBlocks, functools.partial(_restore_blocks, volumes))
    purposes = {link.PURPOSE: _serve_link, relay.PURPOSE: _serve_relay, image_transfer.PURPOSE: _serve_image}
    purposes[head_link.PURPOSE] = _serve_head
    cluster.mesh.ticketless.add(head_link.PURPOSE)
    return {purpose: functools.partial(serve, volumes) for purpose, serve in purposes.items()}


def peer_changed(volumes: Volumes, node: str, online: bool) -> None:
    for volume in volumes:
        if primary := volume.primary:
            primary.peer_changed(node, online)


def _descriptor_of(volumes: Volumes, _call: Call, request: DescriptorOf) -> Descriptor:
    held = [volume.descriptor for volume in volumes.named(request.volume) if not volume.is_removed]
    if not held and request.volume not in volumes.cluster.volumes:
        raise VolrepError(f"There is no volume {request.volume!r} here.")
    return held[0] if held else volumes.cluster.volumes[request.volume]


def _serves(volumes: Volumes, _call: Call, request: Serves) -> bool:
    _, volume = volumes.find(request.volume)
    return volume is not None and volume.means_to_serve


def _evacuate(volumes: Volumes, _call: Call, request: Evacuate) -> bool:
    _, volume = volumes.find(request.volume)
    if not volume or not (backup := volume.backup) or not volumes.keeper_has_heads:
        return False
    return backup.expect_takeover(request) and volumes.cluster.metadata.has_quorum()


def _backup_restarts(volumes: Volumes, _call: Call, request: BackupRestarts) -> bool:
    if not (volume := volumes.get(request.volume_id)) or request.node not in volume.descriptor.backups:
        return False
    if primary := volume.primary:
        primary.backup_restarts(request.node, request.lease)
    return primary is not None


def _held_backups(volumes: Volumes, _call: Call, request: HeldBackups) -> list[str]:
    _, volume = volumes.find(request.volume)
    return list(primary.held) if volume and (primary := volume.primary) else []


def _copy_of(volumes: Volumes, _call: Call, request: CopyOf) -> Copy:
    _, volume = volumes.find(request.volume)
    if volume and (primary := volume.serving):
        return primary.copy()
    return volumes.find_backup(request.volume, "failover")[1].copy()


def _take_damage_report(volumes: Volumes, _call: Call, request: ReportDamage) -> bytes:
    if not (volume := volumes.get(request.volume_id)) or not (primary := volume.primary):
        raise Refused("it is not the primary of this volume")
    return primary.take_damage_report(request)


def _read_clock(volumes: Volumes, _call: Call, request: ReadClock) -> ClockReading:
    if not (volume := volumes.get(request.volume_id)) or not (primary := volume.primary):
        raise Refused("it is not the primary of this volume")
    return primary.clock.answer(request)


def _fetch_blocks(volumes: Volumes, _call: Call, request: FetchBlocks) -> Fetched:
    return _backup_of(volumes, request.volume_id).fetch_blocks(thaw(request.blocks))


def _restore_blocks(volumes: Volumes, _call: Call, request: RestoreBlocks) -> list[int]:
    return list(_backup_of(volumes, request.volume_id).restore_blocks(Patch(request.table, request.data)))


def _backup_of(volumes: Volumes, key: str) -> BackupHandle:
    if not (volume := volumes.get(key)) or not (backup := volume.backup):
        raise Refused("it is not a backup of this volume")
    return backup


def _serve_link(volumes: Volumes, channel: Channel, body: msgspec.Raw) -> None:
    theirs, cluster = endpoint.decode(body, Descriptor), volumes.cluster
    known = cluster.volumes.get(theirs.name)
    if not known or known.id != theirs.id or cluster.me not in known.holders:
        cluster.try_refresh(1)
        known = cluster.volumes.get(theirs.name)
    volume = volumes.get(theirs.id) or (volumes.take_on(known) if known and known.id == theirs.id else None)
    if volume is None or channel.peer != theirs.primary:
        cause = (volumes.unreadable | volumes.homeless).get(theirs.id)
        raise Refused(cause or "it has not heard that it is a backup of this volume")
    volume.notice(theirs)
    if volume.descriptor.generation > theirs.generation:
        return endpoint.accept(channel, link.Opened(newer=volume.descriptor))
    if volume.descriptor.primary_term != theirs.primary_term:
        raise Refused("it follows another primary")
    try:
        backup = volume.await_backup("", _READY_SECONDS)
    except VolrepError:
        error = volume.state.error
        raise VolrepError(error) if error else Refused("it is not ready to be a backup") from None
    backup.clock.compare_soon()
    return backup.downlink.serve(channel, theirs, endpoint.decode(body, link.Opening).origin)


def _serve_head(volumes: Volumes, channel: Channel, body: msgspec.Raw) -> None:
    ticket, greeting = boot_time_ns(), endpoint.decode(body, Greeting)
    session = endpoint.decode(channel.receive(endpoint.CONNECT_SECONDS), Session)
    if (volume := volumes.get(greeting.volume)) and volume.descriptor.revision < greeting.revision:
        volumes.cluster.try_refresh(1)
        volume.wake()
    if not volume or not (primary := volume.await_opening(greeting.primary_term, _READY_SECONDS)):
        raise Refused("it is not ready to be the primary")
    primary.serve_head(channel, greeting, session, ticket)


def _label(volumes: Volumes, call: Call, request: SetLabel) -> int:
    return volumes.find_primary(request.volume).await_primary(call).label(request.label)


def _serve_relay(volumes: Volumes, channel: Channel, body: msgspec.Raw) -> None:
    greeting = endpoint.decode(body, relay.Greeting)
    if not (volume := volumes.get(greeting.volume)) or not (backup := volume.backup):
        raise Refused("it is not a backup of this volume")
    backup.downlink.serve_relay(channel, greeting)


def _serve_image(volumes: Volumes, channel: Channel, body: msgspec.Raw) -> None:
    request = endpoint.decode(body, image_transfer.Request)
    descriptor, _ = volumes.find(request.volume)
    try:
        if descriptor.primary == volumes.cluster.me and request.at is None and request.status is None:
            volumes.find_primary(request.volume).await_primary(Call()).send_image(channel)
        else:
            volumes.find_backup(request.volume, "export")[1].send_image(channel, request)
    except OSError as error:
        raise Closed(describe(error)) from None


def _held(volumes: Volumes, peer: str, payload: bytes) -> None:
    report = endpoint.decode(payload, relay.ToTail)
    if (volume := volumes.get(report.greeting.volume)) and (backup := volume.backup):
        backup.downlink.hear_as_tail(peer, report)


def _lease_asked(volumes: Volumes, peer: str, payload: bytes) -> None:
    lease = endpoint.decode(payload, Lease)
    if not (volume := volumes.get(lease.volume)) or not (backup := volume.backup):
        return
    descriptor = volume.descriptor
    is_ours = (descriptor.primary_term, descriptor.primary) == (lease.primary_term, peer)
    if is_ours and backup.downlink.grant(lease):
        volumes.cluster.mesh.tell(peer, in_sync_runner.GRANT_TOPIC, payload)


def _lease_granted(volumes: Volumes, peer: str, payload: bytes) -> None:
    lease = endpoint.decode(payload, Lease)
    if (volume := volumes.get(lease.volume)) and (primary := volume.primary):
        primary.lease_granted(peer, lease)
