"""`status`: one structure, which the command line shows as text or JSON, and the metrics as numbers."""

import os
import time
from dataclasses import asdict
from typing import Any

from volrep.agent.cluster.cluster import QuorumLost
from volrep.agent.cluster.records import Descriptor
from volrep.agent.control_server import Caller
from volrep.agent.door_names import Door
from volrep.agent.node import Node
from volrep.agent.operations.common import iso_time
from volrep.agent.settings import BACKUPS, spelled
from volrep.agent.units import about_duration, about_size
from volrep.agent.volume.backup import Backup
from volrep.agent.volume.primary import Primary
from volrep.agent.volume.report import primary_report
from volrep.agent.volume.volume import Volume

Json = dict[str, Any]

_READ_SECONDS, _DOUBTFUL_READ_SECONDS, _REPORT_SECONDS = 1.1, 0.3, 0.5
_BYPASS_SECONDS = 3600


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
        "attention": _node_attention(node, quorum, nodes if volume is None else []),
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
    doors = role.doors.open if isinstance(role, Primary) else role.doors if role else []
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
                **asdict(doors[disk] if doors else Door()),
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
    shown["attention"] = [*_local_attention(node, descriptor, volume), *_volume_attention(descriptor, shown)]
    return shown


def _unreported(node: Node, descriptor: Descriptor, backup: str, role: Primary | Backup | None) -> Json:
    """Without the primary nobody knows the lag. The time since this node last heard from it is a bound."""
    ours = role if isinstance(role, Backup) and backup == node.cluster.me else None
    return {
        "node": node.cluster.name_of(backup),
        "state": "failed" if ours and ours.failure else "offline",
        "promotable": False,
        "lag_seconds": round(ours.unheard_seconds(), 3) if ours else 0.0,
        "lag_bytes": 0,
        "sent_bytes": 0,
        "error": (ours and ours.failure) or "the primary gives no report",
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
        if role.warden.lacks_lease():
            return "its lease, before it takes more writes"
        if absent := role.warden.awaited_but_absent():
            return f"{node.cluster.names_of(absent)} or a quorum, before flushes return"
    return volume.waiting_for if volume else None


def _node_attention(node: Node, quorum: bool, nodes: list[Json]) -> list[str]:
    if node.cluster.me not in node.cluster.members.nodes:
        return ["This node was removed from the cluster. Stop it, or start it with --join and a new token."]
    found = [f"Node {member['name']} is offline." for member in nodes if not member["online"]]
    if not quorum:
        found.append("There is no quorum: nothing can be changed, and what is shown may be stale.")
    for name, descriptor in node.cluster.volumes.items():
        if cause := node.homeless.get(descriptor.id):
            found.append(f"This node cannot become a backup of {name}: {cause}. Free some space or replace the disk.")
    return [*found, *node.troubles.values()]


def _local_attention(node: Node, descriptor: Descriptor, volume: Volume | None) -> list[str]:
    name = descriptor.name
    if volume is None:
        lost = descriptor.primary == node.cluster.me
        return [f"This node has lost its record of the volume. Run `volrep failover {name}` on a backup."] * lost
    found, role = [volume.error, volume.warning, volume.address.error], volume.role
    if volume.is_removed:
        found.append("It was removed, and is served without a backup until its last user has gone.")
    if volume.unconfirmed:
        found.append("No peer has confirmed that this node is still primary. Another node may have taken over.")
    if isinstance(role, Primary) and (trouble := role.source.error or role.trouble):
        found.append(f"On this node {trouble}. Free some space or replace the disk.")
    if isinstance(role, Primary) and role.bypassed_at and time.monotonic() - role.bypassed_at < _BYPASS_SECONDS:
        found.append(
            "Something writes the image without going through volrep, by another link to it or from another mount "
            "namespace, so the backups are not kept in order. Use the device instead."
        )
    if isinstance(role, Backup) and role.is_touched():
        found.append(f"Another process has written this copy. Run `volrep verify {name} --repair`.")
    return [message for message in found if message]


def _volume_attention(descriptor: Descriptor, shown: Json) -> list[str]:
    name, settings, found = descriptor.name, descriptor.settings, []
    if shown["waiting_for"]:
        found.append(f"It is waiting for {shown['waiting_for']}.")
    elif not shown["serving"]:
        found.append(
            f"Its primary {shown['primary']} is not serving. If it is lost, run `volrep failover {name}` on a backup."
        )
    if not descriptor.backups:
        step = (
            "Join a node with `volrep invite`." if descriptor.wants_backup else f"Use `volrep set {name} backups=NODE`."
        )
        found.append(f"It has no backup. {step}")
    for backup in shown["backups"] if shown["serving"] else ():
        who = f"Backup {backup['node']}"
        if backup["state"] in ("offline", "failed"):
            found.append(f"{who} is {backup['state']}: {backup['error']}.")
        elif not backup["promotable"]:
            found.append(f"{who} cannot take over until it is seeded.")
        elif not backup["current"] and (settings.mode == "sync" or settings.failover == "auto"):
            found.append(f"{who} is out of date, so it takes over only with --force.")
        if backup["promotable"] and backup["lag_seconds"] > settings.rpo:
            found.append(f"{who} is {about_duration(backup['lag_seconds'])} behind, which is over the rpo.")
        if backup["warning"]:
            found.append(f"{who}: {backup['warning']}.")
    if shown["diverged_bytes"]:
        found.append(
            f"{about_size(shown['diverged_bytes'])} that this node never shipped are set aside. "
            f"See them with `volrep export {name} FILE --diverged`, then `volrep discard {name}`."
        )
    for kind in ("drill", "verify"):
        if (check := shown[f"last_{kind}"]) and not check["passed"]:
            found.append(f"The last {kind} failed. Run `volrep {kind} {name}` to see why.")
    return found
