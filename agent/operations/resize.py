"""`resize`: growing a disk online."""

import msgspec

from volrep.agent.base.errors import Refused
from volrep.agent.base.units import parse_size, spell_size
from volrep.agent.cluster.records import replace
from volrep.agent.operations.agent import Agent, check_disk
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import Grow


class Resized(msgspec.Struct):
    disk: int
    size_bytes: int


class Resize(Request[Resized], method="resize"):
    volume: str
    size: str
    disk: int | None


class GrowImages(Request[bool], method="grow"):
    volume: str
    sizes: list[int]


def resize(agent: Agent, call: Call, request: Resize) -> Resized:
    """The primary's image is made larger first, as that is what can fail."""
    agent.cluster.refresh()
    descriptor, _ = agent.volumes.find(request.volume)
    number, text = check_disk(descriptor, request.disk), request.size.strip()
    before = descriptor.sizes[number]
    wanted = before + parse_size(text[1:]) if text.startswith("+") else parse_size(text)
    if wanted < before:
        raise Refused(
            f"Disk {number} of {descriptor.name} has {spell_size(before)}, and shrinking it to {spell_size(wanted)} "
            "would cut off data. Give a larger size, or copy the data to a new volume."
        )
    sizes = [wanted if index == number else size_bytes for index, size_bytes in enumerate(descriptor.sizes)]
    agent.cluster.ask(descriptor.primary, GrowImages(descriptor.name, sizes), 60, call)
    agent.cluster.change_volume(descriptor, lambda found: replace(found, sizes=list(map(max, found.sizes, sizes))))
    agent.spread(descriptor.name, descriptor.heads)
    return Resized(number, wanted)


def grow_images(agent: Agent, call: Call, request: GrowImages) -> bool:
    volume = agent.volumes.find_primary(request.volume)
    volume.await_primary(call)
    volume.send(Grow(call, request.sizes))
    return True
