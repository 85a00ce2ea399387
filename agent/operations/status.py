"""`status`: one structure, which the command line shows as text or JSON, and the metrics as numbers."""

import itertools
import os
from collections.abc import Sequence

from volrep.agent.base.clock import iso_time
from volrep.agent.base.frontend_names import Frontend
from volrep.agent.base.settings import BACKUPS, spelled
from volrep.agent.cluster.cluster import QuorumLost
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations import archive, attention, checks, kept, scrub_record
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.status_types import Concern, DiskStatus, NodeStatus, Status, VolumeStatus
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import ArchiveReport, BackupReport, LocalReport, PrimaryReport, Volume

_READ_SECONDS, _DOUBTFUL_READ_SECONDS, _REPORT_SECONDS = 1.1, 0.3, 0.5


class GetStatus(Request[Status], method="status"):
    volume: str | None = None


class GetReports(Request[dict[str, PrimaryReport]], method="reports"):
    """Of those volumes that the node serves."""

    ids: list[str]


class GetQuorumTrouble(Request[str | None], method="quorum_trouble"):
    """Each node has its own way to etcd and its own login, and a failover needs the backup's."""


def status(agent: Agent, _call: Call, request: GetStatus) -> Status:
    cluster, name = agent.cluster, request.volume
    quorum = is_fresh = True
    try:
        cluster.refresh(_READ_SECONDS if cluster.metadata.has_quorum() else _DOUBTFUL_READ_SECONDS)
    except QuorumLost as error:
        # With nobody missing, the read was only held up by a change that is waiting out a lease.
        quorum, is_fresh = cluster.metadata.has_quorum() and not error.missing, False
    quorum = quorum and cluster.metadata.trouble() is None
    held = {volume.id: volume for volume in agent.volumes}
    known = {found.id: found for found in cluster.volumes.values()} | {key: held[key].descriptor for key in held}
    histories = kept.describe(agent, name)
    if name is not None:
        known = {key: found for key, found in known.items() if found.name == name.strip()}
        if not known and not histories:
            known = {(found := cluster.descriptor(name, ask=False)).id: found}
    primaries = [descriptor.primary for descriptor in known.values()]
    told = cluster.ask_each(primaries, GetReports(list(known)), _REPORT_SECONDS)
    checks.ask_failed_backups(agent, known, told.values())
    archives = archive.gather(agent, known.values(), _REPORT_SECONDS)
    volumes = [
        _volume(agent, found, held.get(key), told.get(found.primary, {}).get(key), archives.get(key, []))
        for key, found in known.items()
    ]
    for shown in volumes:
        if not is_fresh and not shown.serving:  # the primary may have gone on without any of them
            for backup in shown.backups:
                backup.current = False
    kept.ask_backups(agent, list(zip(known.values(), volumes, strict=True)), _REPORT_SECONDS)
    if quorum and cluster.members.uses_etcd:
        backups = [node for found in known.values() for node in found.backups if cluster.is_online(node)]
        troubles = cluster.ask_each(backups, GetQuorumTrouble(), _REPORT_SECONDS)
        for shown, found in zip(volumes, known.values(), strict=True):
            for node in filter(troubles.get, found.backups):
                peer = cluster.name_of(node)
                shown.warn(Concern("cannot-take-over", f"Backup {peer} cannot take over. {troubles[node]}", peer))
    nodes = [_node(agent, key) for key in cluster.members.nodes]
    concerns = [*kept.attention(agent, histories), *attention.of_node(agent, quorum, nodes if name is None else [])]
    return Status(
        node=agent.options.name,
        agent_pid=os.getpid(),
        quorum=quorum,
        stale=not is_fresh,
        nodes=nodes,
        volumes=sorted(volumes, key=lambda found: found.name),
        attention=[concern.message for concern in concerns],
        keep_history_seconds=agent.volumes.kept.keep_seconds,
        kept=histories,
        warnings=concerns,
    )


def reports(agent: Agent, _call: Call, request: GetReports) -> dict[str, PrimaryReport]:
    volumes = filter(None, map(agent.volumes.get, request.ids))
    return {volume.id: primary.report() for volume in volumes if (primary := volume.serving)}


def quorum_trouble(agent: Agent, _call: Call, _request: GetQuorumTrouble) -> str | None:
    return trouble.explain() if (trouble := agent.cluster.metadata.trouble()) else None


def describe_here(agent: Agent, volume: Volume) -> VolumeStatus:
    """A volume that this node serves, without asking anyone."""
    archives = list(filter(None, [volume.archiving.report()]))
    return _volume(
        agent, volume.descriptor, volume, primary.report() if (primary := volume.serving) else None, archives
    )


def _node(agent: Agent, key: str) -> NodeStatus:
    member, online = agent.cluster.members.nodes[key], agent.cluster.is_online(key)
    error = None if online else agent.cluster.mesh.trouble_with(key)
    return NodeStatus(member.name, member.address, online, member.witness, member.site or None, member.capacity, error)


def _volume(
    agent: Agent,
    descriptor: Descriptor,
    volume: Volume | None,
    told: PrimaryReport | None,
    archives: list[ArchiveReport],
) -> VolumeStatus:
    cluster, local, report = agent.cluster, volume.report() if volume else None, told or PrimaryReport()
    copy, last = local.copy if local else None, local.checks if local else {}
    role = "primary" if descriptor.primary == cluster.me else "backup" if cluster.me in descriptor.backups else "none"
    backups = ",".join(map(cluster.name_of, descriptor.backups)) or "none"
    shown = VolumeStatus(
        name=descriptor.name,
        role=role,
        primary=cluster.name_of(descriptor.primary),
        generation=descriptor.generation,
        settings=spelled(descriptor.stored_settings) | {BACKUPS: backups},
        disks=_disks(descriptor, local),
        written_bytes=report.written_bytes,
        write_bytes_per_second=report.write_bytes_per_second,
        log_bytes=report.log_bytes,
        healed_bytes=report.healed_bytes,
        unreadable_bytes=report.unreadable_bytes,
        diverged_bytes=copy.diverged_bytes if copy else 0,
        backups=[_backup(agent, descriptor, node, report, local) for node in descriptor.backups],
        serving=told is not None,
        copy_time=iso_time(copy.time_ns) if copy and copy.time_ns is not None else None,
        last_drill=last.get("drill"),
        last_verify=last.get("verify"),
        last_scrub=last.get(scrub_record.KIND),
        scrub=scrub_record.status_of(last, descriptor.settings.scrub, descriptor.sizes),
        waiting_for=local.waiting_for if local else None,
        heads=sorted(map(cluster.name_of, descriptor.head_nodes)),
        archives=archives,
    )
    for found, backup in itertools.product(archives, shown.backups):
        if found.node == backup.node and found.state != "standby":  # it can have only what its backup has
            found.lag_seconds = round(found.lag_seconds + backup.lag_seconds, 3)
    if cluster.is_clone:  # it hears from nobody, so its advice would be to fail over a volume that is well
        return shown
    shown.warn(
        *attention.of_this_copy(agent, descriptor, local),
        *attention.of_volume(descriptor, shown, report),
        *attention.of_archives(descriptor, archives),
        *attention.of_heads(agent, descriptor),
    )
    return shown


def _disks(descriptor: Descriptor, local: LocalReport | None) -> list[DiskStatus]:
    if local is None:
        return [DiskStatus(size_bytes, None, None, None, None) for size_bytes in descriptor.sizes]
    frontends = local.frontends or [Frontend()] * len(local.sizes)
    images: Sequence[str | None] = local.images or [None] * len(local.sizes)
    disks = zip(local.sizes, images, frontends, strict=True)
    return [DiskStatus(size_bytes, image, way.file, way.device, way.nbd) for size_bytes, image, way in disks]


def _backup(
    agent: Agent, descriptor: Descriptor, node: str, report: PrimaryReport, local: LocalReport | None
) -> BackupReport:
    name, is_listed = agent.cluster.name_of(node), node in descriptor.current
    ours = local.copy if local and node == agent.cluster.me else None
    shown = next((found for found in report.backups if found.node == name), None)
    if shown is None:
        # Without the primary nobody knows the lag. The time since this node last heard from it is a bound.
        lag_seconds = round(ours.unheard_seconds, 3) if ours else 0.0
        error = "the primary gives no report"
        shown = BackupReport(node=name, state="offline", lag_seconds=lag_seconds, error=error, current=is_listed)
    # Either the report or this node's descriptor may be the older one, so a backup is current only if both say so.
    shown.current = shown.current and is_listed
    if ours:
        shown.promotable, shown.damaged_bytes = ours.is_promotable, ours.damaged_bytes
    if ours and ours.failure and shown.state == "offline":
        shown.state, shown.error = "failed", ours.failure
    return shown
