"""`status`: one structure, which the command line shows as text or JSON, and the metrics as numbers."""

import os
from dataclasses import asdict
from typing import Any

from volrep.agent.base.clock import iso_time
from volrep.agent.base.frontend_names import Frontend
from volrep.agent.base.settings import BACKUPS, spelled
from volrep.agent.cluster.cluster import QuorumLost
from volrep.agent.cluster.records import Descriptor
from volrep.agent.node.node import Node
from volrep.agent.operations import attention
from volrep.agent.rpc.server import Caller
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.primary.report import primary_report
from volrep.agent.volume.volume import Volume

Json = dict[str, Any]

_READ_SECONDS, _DOUBTFUL_READ_SECONDS, _REPORT_SECONDS = 1.1, 0.3, 0.5


def status(node: Node, _caller: Caller, volume: str | None = None) -> Json:
    cluster = node.cluster
    quorum = is_fresh = True
    try:
        cluster.refresh(_READ_SECONDS if cluster.metadata.has_quorum() else _DOUBTFUL_READ_SECONDS)
    except QuorumLost as error:
        # With nobody missing, the read was only held up by a change that is waiting out a lease.
        quorum, is_fresh = cluster.metadata.has_quorum() and not error.missing, False
    held = {found.id: found for found in node.volumes.values() if not found.is_gone}
    known = {found.id: found for found in cluster.volumes.values()} | {key: held[key].descriptor for key in held}
    if volume is not None:
        known = {key: found for key, found in known.items() if found.name == volume.strip()}
        known = known or {(found := cluster.descriptor(volume, ask=False)).id: found}
    told: dict[str, Json] = {}
    primaries = {descriptor.primary for descriptor in known.values()}
    for answer in cluster.ask_each(primaries, "reports", dict[str, Json], _REPORT_SECONDS, ids=list(known)).values():
        told |= answer
    volumes = [_volume(node, found, held.get(key), told.get(key)) for key, found in known.items()]
    nodes = [_member(node, member) for member in cluster.members.nodes]
    return {
        "node": node.options.name,
        "agent_pid": os.getpid(),
        "quorum": quorum,
        "stale": not is_fresh,
        "nodes": nodes,
        "volumes": sorted(volumes, key=lambda found: found["name"]),
        "attention": attention.of_node(node, quorum, nodes if volume is None else []),
    }


def reports(node: Node, _caller: Caller, ids: list[str]) -> dict[str, Json]:
    serving = [volume for key in ids if (volume := node.volumes.get(key)) and volume.is_serving]
    return {volume.id: primary_report(role) for volume in serving if isinstance(role := volume.role, Primary)}


def describe_here(node: Node, volume: Volume) -> Json:
    """A volume that this node serves, without asking anyone."""
    return _volume(node, volume.descriptor, volume, reports(node, Caller(), [volume.id]).get(volume.id))


def _member(node: Node, key: str) -> Json:
    member, online = node.cluster.members.nodes[key], node.cluster.is_online(key)
    return {
        "name": member.name,
        "address": member.address,
        "online": online,
        "witness": member.witness,
        "site": member.site or None,
        "capacity": member.capacity,
        "error": None if online else node.cluster.mesh.trouble_with(key),
    }


def _volume(node: Node, descriptor: Descriptor, volume: Volume | None, report: Json | None) -> Json:
    cluster, role = node.cluster, volume.role if volume else None
    frontends = role.frontends.open if isinstance(role, Primary) else role.frontends if role else []
    images = volume.home.images if volume else []
    sizes = role.ring.sizes if isinstance(role, Primary) else descriptor.sizes
    state = role.replica.state if isinstance(role, Backup) else None
    checks = volume.home.local.checks if volume else {}
    shown: Json = {
        "name": descriptor.name,
        "role": "primary"
        if descriptor.primary == cluster.me
        else "backup"
        if cluster.me in descriptor.backups
        else "none",
        "primary": cluster.name_of(descriptor.primary),
        "generation": descriptor.generation,
        "settings": spelled(descriptor.stored_settings)
        | {BACKUPS: ",".join(map(cluster.name_of, descriptor.backups)) or "none"},
        "disks": [
            {
                "size_bytes": size_bytes,
                "image": images[disk] if images else None,
                **asdict(frontends[disk] if frontends else Frontend()),
            }
            for disk, size_bytes in enumerate(sizes)
        ],
        "written_bytes": 0,
        "write_bytes_per_second": 0,
        "log_bytes": 0,
        "diverged_bytes": state.diverged.size_bytes if state and state.diverged else 0,
        **(report or {}),
        "serving": report is not None,
        "copy_time": iso_time(state.time_ns) if state and state.whole else None,
        "last_drill": checks.get("drill"),
        "last_verify": checks.get("verify"),
        "waiting_for": _waiting_for(node, volume),
    }
    told = {found["node"]: found for found in shown.get("backups", [])}
    shown["backups"] = [
        told.get(cluster.name_of(b)) or _unreported(node, descriptor, b, role) for b in descriptor.backups
    ]
    for entry in shown["backups"]:
        if state and entry["node"] == cluster.name_of(cluster.me):
            entry["promotable"] = state.whole
    shown["attention"] = [*attention.of_this_copy(node, descriptor, volume), *attention.of_volume(descriptor, shown)]
    return shown


def _unreported(node: Node, descriptor: Descriptor, backup: str, role: Primary | Backup | None) -> Json:
    """Without the primary nobody knows the lag. The time since this node last heard from it is a bound."""
    ours = role if isinstance(role, Backup) and backup == node.cluster.me else None
    return {
        "node": node.cluster.name_of(backup),
        "state": "failed" if ours and ours.downlink.failure else "offline",
        "promotable": False,
        "lag_seconds": round(ours.downlink.unheard_seconds(), 3) if ours else 0.0,
        "lag_bytes": 0,
        "sent_bytes": 0,
        "error": (ours and ours.downlink.failure) or "the primary gives no report",
        "warning": None,
        "via": None,
        "tail": False,
        "current": backup in descriptor.current,
        "sent_bytes_per_second": 0,
        "total_bytes": 0,
        "seconds_left": None,
        "saved_by_coalescing_bytes": 0,
        "saved_by_compression_bytes": 0,
    }


def _waiting_for(node: Node, volume: Volume | None) -> str | None:
    if volume and isinstance(role := volume.role, Primary) and not volume.waiting_for:
        if role.in_sync.lacks_lease():
            return "its lease, before it takes more writes"
        if absent := role.in_sync.awaited_but_absent():
            return f"{node.cluster.names_of(absent)} or a quorum, before flushes return"
    return volume.waiting_for if volume else None
