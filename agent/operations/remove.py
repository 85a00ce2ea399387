"""`remove`: ending the replication of a volume."""

import msgspec

from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations.agent import LONG_SECONDS, Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request


class Removed(msgspec.Struct):
    images: list[str]
    in_use: bool


class Remove(Request[Removed], method="remove"):
    volume: str


def remove(agent: Agent, call: Call, request: Remove) -> Removed:
    def delete(found: Descriptor | None) -> Descriptor | None:
        call.check()
        return None if found and found.id == descriptor.id else found

    descriptor, volume = agent.volumes.find(request.volume)
    agent.cluster.swap_volume(descriptor.name, delete)
    agent.spread(descriptor.name, descriptor.holders)
    if volume:
        volume.catch_up(LONG_SECONDS)
    return Removed(volume.images if volume else [], in_use=bool(volume and not volume.state.is_gone))
