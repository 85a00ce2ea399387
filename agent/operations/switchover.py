"""`switchover`: a planned move of the primary."""

import contextlib

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.operations import heads
from volrep.agent.operations.agent import LONG_SECONDS, Agent, Refresh, refresh
from volrep.agent.operations.heads import Opened
from volrep.agent.operations.status import describe_here
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.peers import NoSuchMethod
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import HandOver, Prepare, Volume

_OPENING_SECONDS, _REOPENING_SECONDS = 120, 5


class Switchover(Request[Opened], method="switchover"):
    volume: str
    to: str
    forwarded: bool = False


class LiveSwitchover(Request[Opened], method="switchover_live"):
    """A method of its own, so that an earlier release refuses it rather than closing the volume."""

    volume: str
    to: str
    forwarded: bool = False


class ReadyTarget(Request[bool], method="ready_target"):
    """Has the primary wait until a backup could take over at once."""

    volume: str
    to: str


class PrepareTarget(Request[bool], method="prepare"):
    """Has a backup do all that it can before it takes over, and say what would stop it."""

    volume: str


class PrepareToAccept(Request[bool], method="prepare_to_accept"):
    """The same, for a target that also confirms the switchover in the descriptor. The first release cannot."""

    volume: str


class AwaitOpened(Request[Opened], method="opened"):
    """Returns once the node serves the volume, and has run its promote hook."""

    volume: str


def switchover(agent: Agent, call: Call, request: Switchover | LiveSwitchover) -> Opened:
    cluster = agent.cluster
    cluster.refresh()
    cluster.check_writable()
    target = cluster.node_named(request.to)
    if elsewhere := agent.primary_elsewhere(request.volume, request.forwarded):
        if not cluster.is_online(elsewhere.primary):
            raise Refused(
                f"The primary {cluster.name_of(elsewhere.primary)} is offline, so it cannot hand over. "
                f"If it is lost, run `volrep failover {elsewhere.name}` on {request.to}."
            )
        if isinstance(request, LiveSwitchover):
            heads.require_heads(agent, elsewhere)
        return agent.forward(call, elsewhere, type(request)(elsewhere.name, request.to, forwarded=True))
    volume = agent.volumes.find_primary(request.volume)
    volume.await_primary(call)
    if target == cluster.me:
        return await_service(agent, volume)
    if target not in volume.descriptor.backups:
        name = volume.name
        raise BadValue(f"{request.to} is not a backup of {name}. Make it one with `volrep set {name} backups=...`.")
    if live := isinstance(request, LiveSwitchover) or not volume.descriptor.is_direct:
        heads.require_heads(agent, volume.descriptor)
    accepts = _make_ready(agent, call, volume, target)
    if live and not (before := volume.descriptor).heads:  # it is the head by name from now on, so it stays the head
        heads.change_heads(agent, before, before.with_head(cluster.me))
        volume.await_descriptor(_REOPENING_SECONDS)
    _hand_over(call, volume, HandOver(call, target, accepts, live))
    try:
        opened = cluster.ask(target, AwaitOpened(volume.name), _OPENING_SECONDS)
    except VolrepError as error:
        if volume.descriptor.handed_over_by != cluster.me:
            raise
        raise VolrepError(
            f"{error} Unless {request.to} has begun to serve {volume.name}, this node takes it back."
        ) from None
    with contextlib.suppress(VolrepError):
        volume.await_backup("switchover")
    return opened


def ready_target(agent: Agent, call: Call, request: ReadyTarget) -> bool:
    volume, target = agent.volumes.find_primary(request.volume), agent.cluster.node_named(request.to)
    if target != agent.cluster.me:
        _make_ready(agent, call, volume, target)
    return True


def prepare(agent: Agent, call: Call, request: PrepareTarget | PrepareToAccept) -> bool:
    agent.cluster.check_writable()
    agent.volumes.find_backup(request.volume, "switchover")[0].send(Prepare(call))
    return True


def await_opened(agent: Agent, call: Call, request: AwaitOpened) -> Opened:
    refresh(agent, call, Refresh(request.volume))
    return await_service(agent, agent.volumes.find_primary(request.volume))


def await_service(agent: Agent, volume: Volume) -> Opened:
    """The change of primary has been decided, so an interruption no longer counts."""
    volume.await_primary(Call(), _OPENING_SECONDS)
    volume.await_duties(Call())
    return Opened(describe_here(agent, volume), volume.state.warning or volume.state.address_error)


def _make_ready(agent: Agent, call: Call, volume: Volume, target: str) -> bool:
    """Returns whether the target will accept the switchover in the descriptor."""
    primary = volume.await_primary(call)
    try:
        primary.await_target(call, target)
    except Refused:
        if not primary.has_failed(target):
            raise
        with contextlib.suppress(VolrepError):  # if its state directory is full, this draws on its reserve
            _prepare(agent, call, volume, target)
        primary.peer_changed(target, online=True)
        primary.await_target(call, target)
    return _prepare(agent, call, volume, target)


def _prepare(agent: Agent, call: Call, volume: Volume, target: str) -> bool:
    try:
        return agent.cluster.ask(target, PrepareToAccept(volume.name), LONG_SECONDS, call)
    except NoSuchMethod:
        agent.cluster.ask(target, PrepareTarget(volume.name), LONG_SECONDS, call)
        return False


def _hand_over(call: Call, volume: Volume, command: HandOver) -> None:
    """A switchover that fails returns when the frontends are open again, and `promote` has undone `demote`."""
    try:
        volume.send(command)
    except (VolrepError, OSError):
        with contextlib.suppress(VolrepError):
            volume.await_primary(call, _REOPENING_SECONDS)
            volume.await_duties(call)
        raise
