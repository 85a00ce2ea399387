"""Choosing backups by capacity, and `plan`."""

from collections.abc import Sequence

from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations.agent import Agent
from volrep.agent.placement import choosing
from volrep.agent.placement.plan import Plan
from volrep.agent.placement.plan import plan as plan_for
from volrep.agent.placement.shares import Host, Placed
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request


class GetPlan(Request[Plan], method="plan"):
    pass


def place(agent: Agent, copies: int | None, sizes: Sequence[int]) -> list[str]:
    """Without a number of copies: one node, preferably one that is up, or none if there is no other yet."""
    cluster, hosts, me = agent.cluster, _hosts(agent), agent.cluster.name_of(agent.cluster.me)
    if copies is None:
        usable = [host for host in hosts if host.capacity and host.name != me]
        online = [host for host in usable if cluster.is_online(cluster.node_named(host.name))]
        hosts, copies = [host for host in hosts if host.name == me or host in (online or usable)], min(1, len(usable))
    return list(map(cluster.node_named, choosing.choose_backups(hosts, _placed(agent), me, copies, sum(sizes))))


def reader_columns(agent: Agent, descriptor: Descriptor) -> list[list[str]]:
    """The holders in each column of the grid, in the order in which a reader tries them."""
    holders = {agent.cluster.name_of(holder): holder for holder in descriptor.holders}
    columns = choosing.reader_columns(_hosts(agent), _as_placed(agent, descriptor))
    return [[holders[name] for name in column if name in holders] for column in columns]


def plan(agent: Agent, _call: Call, _request: GetPlan) -> Plan:
    agent.cluster.try_refresh(1)
    return plan_for(_hosts(agent), _placed(agent))


def _hosts(agent: Agent) -> list[Host]:
    members = agent.cluster.members.nodes.values()
    return [Host(member.name, member.capacity, member.site) for member in members if not member.witness]


def _placed(agent: Agent) -> list[Placed]:
    return [_as_placed(agent, descriptor) for descriptor in agent.cluster.volumes.values()]


def _as_placed(agent: Agent, descriptor: Descriptor) -> Placed:
    name_of = agent.cluster.name_of
    backups = tuple(map(name_of, descriptor.backups))
    return Placed(descriptor.name, name_of(descriptor.primary), backups, sum(descriptor.sizes))
