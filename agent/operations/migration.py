"""`switchover --with`: the volume is open on two nodes while the operator's command, such as a live migration, runs.

The command line runs that command between `BeginMove` and `EndMove`. If it dies in between, nobody knows which node
uses the volume, so both stay heads until the operator detaches one.
"""

import contextlib

import msgspec

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.operations import heads, switchover
from volrep.agent.operations.agent import LONG_SECONDS, Agent
from volrep.agent.operations.heads import AwaitHead, Opened, ReleaseHead
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request

_OPENING_SECONDS = 120


class Begun(msgspec.Struct):
    source: str
    target: Opened


class BeginMove(Request[Begun], method="begin_move"):
    volume: str
    to: str


class EndMove(Request[Opened | None], method="end_move"):
    volume: str
    to: str
    has_moved: bool


def begin_move(agent: Agent, call: Call, request: BeginMove) -> Begun:
    cluster = agent.cluster
    cluster.refresh()
    target, (descriptor, _) = cluster.node_named(request.to), agent.volumes.find(request.volume)
    name = descriptor.name
    if target not in descriptor.holders:
        raise BadValue(f"{request.to} is not a backup of {name}. Make it one with `volrep set {name} backups=...`.")
    if len(descriptor.head_nodes) > 1 or target in descriptor.head_nodes:
        raise Refused(
            f"{name} is open on {cluster.names_of(descriptor.head_nodes)}, and --with moves it from its only head to "
            "another node. Use `volrep detach`, or `volrep switchover --live` to move just the primary."
        )
    heads.require_heads(agent, descriptor)
    cluster.ask(descriptor.primary, switchover.ReadyTarget(name, request.to), LONG_SECONDS, call)
    call.confirm()
    heads.change_heads(agent, descriptor, replace(descriptor.with_head(target), moving_to=target))
    try:
        opened = cluster.ask(target, AwaitHead(name), _OPENING_SECONDS)
        agent.spread(name, descriptor.nodes)
        call.confirm()
    except VolrepError:
        with contextlib.suppress(VolrepError):
            end_move(agent, Call(), EndMove(name, request.to, has_moved=False))
        raise
    return Begun(cluster.name_of(descriptor.head_nodes[0]), opened)


def end_move(agent: Agent, call: Call, request: EndMove) -> Opened | None:
    """The node that the volume has left is fenced even if something there still has it open."""
    cluster = agent.cluster
    cluster.refresh()
    target, (descriptor, _) = cluster.node_named(request.to), agent.volumes.find(request.volume)
    if target not in descriptor.heads and request.has_moved:
        raise VolrepError(f"{request.to} has stopped being a head of {descriptor.name} meanwhile. See `volrep status`.")
    if descriptor.moving_to == target:
        for node in descriptor.heads:
            if (node == target) != request.has_moved:
                _strike_off(agent, descriptor, node)
    if not request.has_moved:
        return None
    opened = cluster.ask(target, AwaitHead(descriptor.name), _OPENING_SECONDS)
    try:
        moved = switchover.switchover(agent, call, switchover.LiveSwitchover(descriptor.name, request.to))
    except VolrepError as error:
        raise VolrepError(
            f"{descriptor.name} is now open on {request.to} alone, but its primary has not moved. {error} "
            f"Finish with `volrep switchover {descriptor.name} --to {request.to} --live`."
        ) from None
    return Opened(moved.volume, opened.warning or moved.warning)


def _strike_off(agent: Agent, descriptor: Descriptor, node: str) -> None:
    cluster = agent.cluster
    with contextlib.suppress(VolrepError):
        cluster.ask(node, ReleaseHead(descriptor.name, force=True), _OPENING_SECONDS)
    cluster.change_volume(descriptor, lambda found: found.without_heads([node]).by_force_from(found))
    agent.spread(descriptor.name, descriptor.nodes)
