"""Choosing backups by capacity, and `plan`."""

from collections.abc import Sequence
from typing import Any

import msgspec

from volrep.agent.cluster.records import Descriptor
from volrep.agent.node.node import Node
from volrep.agent.placement import choosing
from volrep.agent.placement.plan import plan as plan_for
from volrep.agent.placement.shares import Host, Placed
from volrep.agent.rpc.server import Caller


def place(node: Node, copies: int | None, sizes: Sequence[int]) -> list[str]:
    """Without a number of copies: one node, preferably one that is up, or none if there is no other yet."""
    cluster, hosts, me = node.cluster, _hosts(node), node.cluster.name_of(node.cluster.me)
    if copies is None:
        usable = [host for host in hosts if host.capacity and host.name != me]
        online = [host for host in usable if cluster.is_online(cluster.node_named(host.name))]
        hosts, copies = [host for host in hosts if host.name == me or host in (online or usable)], min(1, len(usable))
    return list(map(cluster.node_named, choosing.choose_backups(hosts, _placed(node), me, copies, sum(sizes))))


def reader_columns(node: Node, descriptor: Descriptor) -> list[list[str]]:
    """The holders in each column of the grid, in the order in which a reader tries them."""
    holders = {node.cluster.name_of(holder): holder for holder in descriptor.holders}
    columns = choosing.reader_columns(_hosts(node), _as_placed(node, descriptor))
    return [[holders[name] for name in column if name in holders] for column in columns]


def plan(node: Node, _caller: Caller) -> dict[str, Any]:
    node.cluster.try_refresh(1)
    made: dict[str, Any] = msgspec.to_builtins(plan_for(_hosts(node), _placed(node)))
    return made


def _hosts(node: Node) -> list[Host]:
    members = node.cluster.members.nodes.values()
    return [Host(member.name, member.capacity, member.site) for member in members if not member.witness]


def _placed(node: Node) -> list[Placed]:
    return [_as_placed(node, descriptor) for descriptor in node.cluster.volumes.values()]


def _as_placed(node: Node, descriptor: Descriptor) -> Placed:
    name_of = node.cluster.name_of
    backups = tuple(map(name_of, descriptor.backups))
    return Placed(descriptor.name, name_of(descriptor.primary), backups, sum(descriptor.sizes))
