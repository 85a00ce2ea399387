"""`attach` and `detach`: choosing the nodes on which applications use a volume."""

import time

import msgspec

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations.agent import LONG_SECONDS, Agent, Refresh, refresh
from volrep.agent.operations.status import describe_here
from volrep.agent.operations.status_types import VolumeStatus
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.peers import NoSuchMethod, Unreachable
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import Release, primary_serves

_ANSWER_SECONDS, _OPENING_SECONDS = 3.0, 120.0


class Opened(msgspec.Struct):
    volume: VolumeStatus
    warning: str | None


class Detached(msgspec.Struct):
    heads: list[str]
    warning: str | None = None


class Attach(Request[Opened], method="attach"):
    volume: str
    force: bool = False


class Detach(Request[Detached], method="detach"):
    volume: str
    force: bool = False


class ReleaseHead(Request[bool], method="release_head"):
    """Has a head stop its users and strike itself off, with `successor` in its place."""

    volume: str
    successor: str | None = None
    force: bool = False


class AwaitHead(Request[Opened], method="await_head"):
    """Returns once the node's frontends are open, and it has run its promote hook."""

    volume: str


class KeeperHasHeads(Request[bool], method="has_heads"):
    """An agent of an earlier release does not know the question."""


def attach(agent: Agent, call: Call, request: Attach) -> Opened:
    cluster, me = agent.cluster, agent.cluster.me
    cluster.refresh()
    descriptor, _ = agent.volumes.find(request.volume)
    if me not in descriptor.head_nodes:
        require_heads(agent, descriptor)
        if descriptor.settings.writers == "many":
            call.confirm()
            change_heads(agent, descriptor, descriptor.with_head(me))
        else:
            _move_here(agent, call, descriptor, force=request.force)
    return await_head(agent, call, AwaitHead(descriptor.name))


def detach(agent: Agent, call: Call, request: Detach) -> Detached:
    cluster = agent.cluster
    cluster.refresh()
    descriptor, volume = agent.volumes.find(request.volume)
    if volume is None or cluster.me not in descriptor.head_nodes or descriptor.is_direct:
        return Detached(sorted(map(cluster.name_of, descriptor.head_nodes)))
    release_head(agent, call, ReleaseHead(descriptor.name, force=request.force))
    after, warning = volume.descriptor, None
    agent.spread(after.name, descriptor.nodes)
    if not after.heads or descriptor.moving_to:  # another node has a promote hook to run
        try:
            warning = cluster.ask(after.head_nodes[0], AwaitHead(after.name), _OPENING_SECONDS).warning
        except VolrepError as error:
            warning = f"This node is no longer a head, but {after.name} is not open anywhere yet: {error}"
    return Detached(sorted(map(cluster.name_of, after.head_nodes)), warning)


def release_head(agent: Agent, call: Call, request: ReleaseHead) -> bool:
    """One that is refused returns when `promote` has undone `demote`."""
    agent.cluster.try_refresh(1)
    descriptor, volume = agent.volumes.find(request.volume)
    if volume is None:
        raise VolrepError(f"{agent.options.name} has lost its record of {descriptor.name}. See `volrep status` there.")
    try:
        volume.send(Release(call, request.successor, request.force))
    except (VolrepError, OSError):
        volume.await_duties(Call())
        raise
    volume.await_no_head(_OPENING_SECONDS)
    return True


def await_head(agent: Agent, call: Call, request: AwaitHead) -> Opened:
    """The change has been decided, so an interruption no longer counts."""
    refresh(agent, call, Refresh(request.volume))
    deadline = time.monotonic() + _ANSWER_SECONDS
    while (volume := agent.volumes.find(request.volume)[1]) is None or volume.is_removed:
        if time.monotonic() > deadline:  # it was a head a moment ago, and has not let go of that yet
            raise VolrepError(f"{agent.options.name} cannot take on {request.volume}. See `volrep status` there.")
        time.sleep(0.05)
    volume.await_head(_OPENING_SECONDS)
    volume.await_duties(Call())
    return Opened(describe_here(agent, volume), volume.state.warning or volume.state.address_error)


def keeper_has_heads(agent: Agent, _call: Call, _request: KeeperHasHeads) -> bool:
    return agent.volumes.keeper_has_heads


def require_heads(agent: Agent, descriptor: Descriptor) -> None:
    """An earlier release drops the heads from any descriptor that it changes, which would fence them."""
    cluster = agent.cluster
    if not primary_serves(cluster, descriptor, _ANSWER_SECONDS):
        raise Refused(
            f"The primary {cluster.name_of(descriptor.primary)} is not serving {descriptor.name}. "
            f"If it is lost, run `volrep failover {descriptor.name}` on a backup first."
        )
    for node in filter(cluster.is_online, cluster.members.nodes):
        needs = f"Heads need every node upgraded, and {cluster.name_of(node)}"
        try:
            if not cluster.ask(node, KeeperHasHeads(), _ANSWER_SECONDS):
                raise Refused(f"{needs} still runs the data path of an earlier release. Stop and start that node.")
        except NoSuchMethod:
            raise Refused(f"{needs} runs an earlier release. Upgrade it, and run `volrep reload` there.") from None
        except Unreachable:
            continue


def change_heads(agent: Agent, before: Descriptor, wanted: Descriptor) -> Descriptor:
    def change(found: Descriptor) -> Descriptor:
        was, now = ((d.primary_term, d.heads, d.moving_to, d.settings.writers) for d in (before, found))
        if was != now:
            raise VolrepError(f"{before.name} was changed meanwhile. See `volrep status`, then try again.")
        return msgspec.structs.replace(found, heads=wanted.heads, moving_to=wanted.moving_to).by_force_from(found)

    return agent.cluster.change_volume(before, change)


def _move_here(agent: Agent, call: Call, descriptor: Descriptor, *, force: bool) -> None:
    cluster, name = agent.cluster, descriptor.name
    if len(descriptor.head_nodes) > 1:
        raise Refused(
            f"{name} is open on {cluster.names_of(descriptor.head_nodes)} for a move. When that is over, "
            f"run `volrep detach {name}` on the node that no longer uses it."
        )
    (head,) = descriptor.head_nodes
    if cluster.ask_each([head], KeeperHasHeads(), _ANSWER_SECONDS):
        cluster.ask(head, ReleaseHead(name, successor=cluster.me), LONG_SECONDS, call)
    elif force:
        call.confirm()
        change_heads(agent, descriptor, descriptor.with_head(cluster.me, alone=True))
    else:
        raise Refused(
            f"The head {cluster.name_of(head)} does not answer, so {name} may be in use there. "
            "Bring it back, or use --force to fence it: what it has not flushed is then lost."
        )
