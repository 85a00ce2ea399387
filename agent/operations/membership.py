"""`invite` and `node remove`: changing who the members are."""

import msgspec

from volrep.agent.base.errors import BadValue, Refused
from volrep.agent.cluster.forcing import TRIAL_SECONDS, answering, force_quorum
from volrep.agent.cluster.records import Descriptor, Members, replace
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request


class Invite(Request[str], method="invite"):
    seconds: float


class Expelled(msgspec.Struct):
    """The volumes that have lost their primary, and those that have lost a backup."""

    orphans: list[str]
    weakened: list[str]


class RemoveNodes(Request[Expelled], method="remove_nodes"):
    names: list[str]
    force: bool


def invite(agent: Agent, _call: Call, request: Invite) -> str:
    if agent.cluster.me not in agent.cluster.members.nodes:
        raise Refused("This node was removed from the cluster. Invite from a member.")
    return str(agent.presence.invitations.invite(agent.presence.address(), request.seconds))


def remove_nodes(agent: Agent, call: Call, request: RemoveNodes) -> Expelled:
    cluster, force = agent.cluster, request.force
    doomed = set(map(cluster.node_named, request.names))
    if cluster.me in doomed:
        raise BadValue("A node cannot remove itself. Run this on one that stays.")
    if force:
        if alive := answering(cluster, doomed):
            raise Refused(f"{cluster.names_of(alive)} still answers, so it is not gone. Leave out --force.")
        _check_others_answer(agent, doomed)
        call.confirm()
        force_quorum(cluster)
    cluster.refresh()
    orphans = sorted(found.name for found in cluster.volumes.values() if found.primary in doomed)
    if orphans and not force:
        raise Refused(
            f"That would remove the primary of {', '.join(orphans)}. "
            "Move it first with `volrep switchover`, or with `volrep failover` if the node is lost."
        )
    for found in () if force else cluster.volumes.values():
        if heads := [node for node in found.heads if node in doomed and cluster.is_online(node)]:
            raise Refused(
                f"{found.name} is open on {cluster.names_of(heads)}. Run `volrep detach {found.name}` there first."
            )
    alone = len(set(cluster.members.storage_nodes()) - doomed) <= 1

    def without_them(found: Descriptor) -> Descriptor:
        backups = [backup for backup in found.backups if backup not in doomed]
        current = [backup for backup in found.current if backup not in doomed]
        return replace(found.without_heads(doomed), backups=backups, current=current)

    def expel(members: Members) -> Members:
        nodes = {key: member for key, member in members.nodes.items() if key not in doomed}
        return replace(members, nodes=nodes, removed=sorted({*members.removed, *doomed}))

    call.confirm()
    weakened = [found for found in cluster.volumes.values() if doomed & set(found.backups)]
    for descriptor in [found for found in cluster.volumes.values() if doomed & {*found.backups, *found.heads}]:
        cluster.change_volume(descriptor, without_them)
        agent.spread(descriptor.name, descriptor.nodes)
    cluster.retire(doomed)
    cluster.change_members(expel)
    for descriptor in weakened if alone else ():
        cluster.change_volume(descriptor, lambda found: replace(found, wants_backup=not found.backups))
    agent.spread("", cluster.members.nodes)
    return Expelled(orphans, sorted(found.name for found in weakened))


def _check_others_answer(agent: Agent, doomed: set[str]) -> None:
    """Silent nodes that are not named may be a quorum of their own, on the other side of a cut."""
    cluster = agent.cluster
    staying = cluster.members.nodes.keys() - doomed
    silent = staying - set(answering(cluster, staying))
    if silent and not cluster.try_refresh(TRIAL_SECONDS):
        raise Refused(f"There is no answer from {cluster.names_of(silent)} either. Bring that back, or name it too.")
