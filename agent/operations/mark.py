"""`mark`: naming the present moment, to recover to later."""

import msgspec

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.base.names import check_name
from volrep.agent.operations.agent import LONG_SECONDS, Agent
from volrep.agent.rpc.call import Call, Cancelled
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import Mark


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
    if not volume.descriptor.settings.history:
        raise BadValue(f"{name} keeps no history to mark. Turn it on first, as in `volrep set {name} history=1h`.")
    if not (streaming := primary.await_streaming(call)):
        raise Refused(f"No backup of {name} is streaming, so none could record a mark. See `volrep status`.")
    offset = agent.cluster.ask(volume.descriptor.head_nodes[0], MarkAsHead(name, label), LONG_SECONDS, call)
    try:
        recorded = primary.await_mark(call, streaming, offset)
    except Cancelled:
        raise Cancelled(
            f"The mark was made before the interruption. `volrep points {name}` shows who has it."
        ) from None
    if not recorded:
        raise VolrepError("Every backup fell behind before it had recorded the mark. Repeat the command.")
    return Marked(label, list(map(name_of, recorded)), [name_of(n) for n in primary.backups if n not in recorded])


def mark_as_head(agent: Agent, call: Call, request: MarkAsHead) -> int:
    if (volume := agent.volumes.find(request.volume)[1]) is None:
        raise VolrepError(f"{agent.options.name} is no longer a head of {request.volume}. Try again.")
    return volume.send(Mark(call, check_name(request.label, "mark")))
