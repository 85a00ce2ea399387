"""`wait`: until every backup and archive has every write completed before the call."""

import time

import msgspec

from volrep.agent.base.errors import VolrepError
from volrep.agent.operations import archive
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request


class Waited(msgspec.Struct):
    """A primary of an earlier release knows no `archives`."""

    backups: list[str]
    archives: list[str] | None = None


class Wait(Request[Waited], method="wait"):
    volume: str
    seconds: float | None
    forwarded: bool = False


def wait(agent: Agent, call: Call, request: Wait) -> Waited:
    seconds = request.seconds
    deadline = time.monotonic() + (seconds if seconds is not None else float("inf"))
    if elsewhere := agent.primary_elsewhere(request.volume, request.forwarded):
        waited = agent.forward(call, elsewhere, Wait(elsewhere.name, seconds, forwarded=True))
        if waited.archives is None:
            waited.archives = archive.await_all(agent, call, elsewhere, deadline)
        return waited
    volume = agent.volumes.find_primary(request.volume)
    primary = volume.await_primary(call, deadline - time.monotonic())
    volume.await_descriptor(deadline - time.monotonic())
    if volume.descriptor.backups or not archive.writers_of(agent, volume.descriptor):
        backups = primary.wait(call, seconds, deadline)
    else:
        backups = []
        primary.look_for_bypass()
    awaited = archive.await_all(agent, call, volume.descriptor, deadline)
    if not backups and not awaited:
        raise VolrepError(
            f"{volume.name} has no backups, and this node does not write its archive. See `volrep status`."
        )
    return Waited(list(map(agent.cluster.name_of, backups)), awaited)
