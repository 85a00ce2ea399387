"""What `status` asks the operator to look at, each as a sentence with the next step."""

import time
from typing import Any

from volrep.agent.base.units import about_duration, about_size
from volrep.agent.cluster.records import Descriptor
from volrep.agent.node.node import Node
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.volume import Volume

Json = dict[str, Any]

_BYPASS_SECONDS = 3600


def of_node(node: Node, quorum: bool, nodes: list[Json]) -> list[str]:
    if node.cluster.me not in node.cluster.members.nodes:
        return ["This node was removed from the cluster. Stop it, or start it with --join and a new token."]
    found = [f"Node {member['name']} is offline." for member in nodes if not member["online"]]
    if not quorum:
        found.append("There is no quorum: nothing can be changed, and what is shown may be stale.")
    for name, descriptor in node.cluster.volumes.items():
        if cause := node.homeless.get(descriptor.id):
            found.append(f"This node cannot become a backup of {name}: {cause}. Free some space or replace the disk.")
    return [*found, *node.troubles.values()]


def of_this_copy(node: Node, descriptor: Descriptor, volume: Volume | None) -> list[str]:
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


def of_volume(descriptor: Descriptor, shown: Json) -> list[str]:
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
