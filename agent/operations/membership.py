"""`invite`, `node remove`, `stop` and `reload`: operations on nodes rather than volumes."""

import os
import signal
from collections.abc import Sequence
from typing import Any

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.cluster.cluster import QuorumLost
from volrep.agent.cluster.records import Descriptor, Members, replace
from volrep.agent.keeper.main import installation_trouble
from volrep.agent.node.node import Node
from volrep.agent.operations.common import spread
from volrep.agent.rpc.server import Caller
from volrep.agent.volume.primary.primary import Primary

_PING_SECONDS, _TRIAL_SECONDS, _FORCE_SECONDS = 1.0, 2.5, 10.0


def invite(node: Node, _caller: Caller, seconds: float) -> str:
    if node.cluster.me not in node.cluster.members.nodes:
        raise Refused("This node was removed from the cluster. Invite from a member.")
    return str(node.presence.invitations.invite(node.presence.address(), seconds))


def ping(_node: Node, _caller: Caller) -> bool:
    return True


def force_quorum(node: Node) -> None:
    """Leaves a quorum that exists alone. Otherwise makes one of the nodes that answer."""
    cluster = node.cluster
    silent = cluster.members.nodes.keys() - cluster.ask_each(cluster.members.nodes, "ping", bool, _PING_SECONDS).keys()
    try:
        if cluster.metadata.has_quorum():
            cluster.change_members(lambda members: members, _TRIAL_SECONDS)
            return
    except QuorumLost:
        pass
    cluster.force(silent, _FORCE_SECONDS)


def remove_nodes(node: Node, _caller: Caller, names: Sequence[str], force: bool) -> dict[str, Any]:
    cluster = node.cluster
    doomed = set(map(cluster.node_named, names))
    if cluster.me in doomed:
        raise BadValue("A node cannot remove itself. Run this on one that stays.")
    if force:
        if alive := cluster.ask_each(doomed, "ping", bool, _PING_SECONDS):
            raise Refused(f"{cluster.names_of(alive)} still answers, so it is not gone. Leave out --force.")
        _check_others_answer(node, doomed)
        force_quorum(node)
    cluster.refresh()
    orphans = sorted(found.name for found in cluster.volumes.values() if found.primary in doomed)
    if orphans and not force:
        raise Refused(
            f"That would remove the primary of {', '.join(orphans)}. "
            "Move it first with `volrep switchover`, or with `volrep failover` if the node is lost."
        )
    alone = len(set(cluster.members.storage_nodes()) - doomed) <= 1

    def without_them(found: Descriptor) -> Descriptor:
        backups = [backup for backup in found.backups if backup not in doomed]
        current = [backup for backup in found.current if backup not in doomed]
        return replace(found, backups=backups, current=current)

    def expel(members: Members) -> Members:
        nodes = {key: member for key, member in members.nodes.items() if key not in doomed}
        return replace(members, nodes=nodes, removed=sorted({*members.removed, *doomed}))

    weakened = [found for found in cluster.volumes.values() if doomed & set(found.backups)]
    for descriptor in weakened:
        cluster.change_volume(descriptor, without_them)
        spread(node, descriptor.name, descriptor.holders)
    cluster.retire(doomed)
    cluster.change_members(expel)
    for descriptor in weakened if alone else ():
        cluster.change_volume(descriptor, lambda found: replace(found, wants_backup=not found.backups))
    cluster.ask_each(cluster.members.nodes, "refresh", bool, 3, volume="")
    return {"orphans": orphans, "weakened": sorted(found.name for found in weakened)}


def stop(node: Node, caller: Caller, force: bool) -> bool:
    for volume in node.volumes.values() if not force else ():
        if isinstance(role := volume.role, Primary) and (users := role.frontends.users()):
            raise Refused(f"{volume.name} is in use by {', '.join(users)}. Stop or unmount that first, or use --force.")
    caller.cleanup.callback(node.stopping.set)
    return True


def reload(node: Node, caller: Caller) -> int:
    if trouble := installation_trouble():
        raise VolrepError(f"Not reloading, as {trouble}. The node runs on as it was.")
    caller.cleanup.callback(os.kill, os.getppid(), signal.SIGHUP)
    return os.getpid()


def _check_others_answer(node: Node, doomed: set[str]) -> None:
    """Silent nodes that are not named may be a quorum of their own, on the other side of a cut."""
    cluster = node.cluster
    staying = cluster.members.nodes.keys() - doomed
    silent = staying - cluster.ask_each(staying, "ping", bool, _PING_SECONDS).keys()
    if silent and not cluster.try_refresh(_TRIAL_SECONDS):
        raise Refused(f"There is no answer from {cluster.names_of(silent)} either. Bring that back, or name it too.")
