"""`remove`: ending the replication of a volume."""

import msgspec

from volrep.agent.base.errors import Refused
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
        if found and found.id == descriptor.id and not found.is_direct:
            others = agent.cluster.names_of(set(found.heads) - {found.primary})
            raise Refused(
                f"{found.name} is open on {others}, which would lose it. Run `volrep detach {found.name}` there, "
                f"or `volrep attach {found.name} --force` on the primary if that node is lost."
            )
        return None if found and found.id == descriptor.id else found

    descriptor, volume = agent.volumes.find(request.volume)
    agent.cluster.swap_volume(descriptor.name, delete)
    agent.spread(descriptor.name, descriptor.holders)
    if volume:
        volume.catch_up(LONG_SECONDS)
    return Removed(volume.images if volume else [], in_use=bool(volume and not volume.state.is_gone))
