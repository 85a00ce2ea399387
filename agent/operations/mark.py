"""`mark`: naming the present moment, to recover to later."""

import msgspec

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.base.names import check_name
from volrep.agent.operations import archive
from volrep.agent.operations.agent import LONG_SECONDS, Agent
from volrep.agent.rpc.call import Call, Cancelled
from volrep.agent.rpc.peers import Unreachable
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import Mark

_ARCHIVE_SECONDS = 30.0


class Marked(msgspec.Struct):
    label: str
    recorded: list[str]
    missed: list[str]


class MakeMark(Request[Marked], method="mark"):
    volume: str
    label: str
    forwarded: bool = False


class MarkAsHead(Request[int], method="mark_as_head"):
    """Has a head freeze its users, and have the primary name that moment. Returns the offset."""

    volume: str
    label: str


def mark(agent: Agent, call: Call, request: MakeMark) -> Marked:
    label, name_of = check_name(request.label, "mark"), agent.cluster.name_of
    if elsewhere := agent.primary_elsewhere(request.volume, request.forwarded):
        return agent.forward(call, elsewhere, MakeMark(elsewhere.name, label, forwarded=True))
    volume = agent.volumes.find_primary(request.volume)
    primary, name = volume.await_primary(call), volume.name
    descriptor, archives = volume.descriptor, archive.writers_of(agent, volume.descriptor)
    if not descriptor.settings.history and not archives:
        raise BadValue(f"{name} keeps no history to mark. Turn it on first, as in `volrep set {name} history=1h`.")
    streaming = primary.await_streaming(call)
    keepers = primary.backups if descriptor.settings.history else []
    # A slow store or a first upload may take hours, and is waited for only if nothing else can record the mark.
    seconds = _ARCHIVE_SECONDS if streaming.keys() & keepers else LONG_SECONDS
    can_wait = not streaming.keys() & keepers and all(found.state == "seeding" for found in archives.values())
    ready = [
        node
        for node, found in archives.items()
        if node in (descriptor.primary, *streaming) and not found.error and (can_wait or found.state != "seeding")
    ]
    with archive.expecting_mark(volume):
        ready = [node for node in ready if _ask(agent, call, node, archive.AwaitMarkable(descriptor.id, seconds))]
        if not streaming.keys() & keepers and not ready:
            who = "backup or archive" if archives else "backup"
            raise Refused(f"No {who} of {name} is streaming, so none could record a mark. See `volrep status`.")
        offset = agent.cluster.ask(volume.descriptor.head_nodes[0], MarkAsHead(name, label), LONG_SECONDS, call)
        try:
            recorded = [node for node in primary.await_mark(call, streaming, offset) if node in keepers]
            asked = archive.AwaitArchivedMark(descriptor.id, label, offset, seconds)
            ready = [node for node in ready if _ask(agent, call, node, asked)]
        except Cancelled:
            raise Cancelled(
                f"The mark was made before the interruption. `volrep points {name}` shows who has it."
            ) from None
    if not recorded and not ready:
        who = "backup and archive" if archives else "backup"
        raise VolrepError(f"Every {who} fell behind before it had recorded the mark. Repeat the command.")
    return Marked(
        label,
        [*map(name_of, recorded), *(archives[node].url for node in ready)],
        [*(name_of(n) for n in keepers if n not in recorded), *(archives[n].url for n in archives if n not in ready)],
    )


def _ask(agent: Agent, call: Call, node: str, request: Request[bool]) -> bool:
    try:
        return agent.cluster.ask(node, request, LONG_SECONDS, call)
    except Unreachable:
        return False


def mark_as_head(agent: Agent, call: Call, request: MarkAsHead) -> int:
    if (volume := agent.volumes.find(request.volume)[1]) is None:
        raise VolrepError(f"{agent.options.name} is no longer a head of {request.volume}. Try again.")
    return volume.send(Mark(call, check_name(request.label, "mark")))
