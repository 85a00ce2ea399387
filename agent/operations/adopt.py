"""`adopt` and `discard`: what an operator can do to the files of this node's own copy."""

import contextlib
import os

import msgspec

from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import MoveCopy, not_a_backup


class Adopted(msgspec.Struct):
    images: list[str]


class Adopt(Request[Adopted], method="adopt"):
    volume: str
    images: list[str]


class Discarded(msgspec.Struct):
    discarded_bytes: int


class Discard(Request[Discarded], method="discard"):
    volume: str


def adopt(agent: Agent, call: Call, request: Adopt) -> Adopted:
    """A copy that is already whole is moved from disk to disk, so it stays promotable and nothing crosses the link."""
    agent.cluster.try_refresh(1)
    descriptor, volume = agent.volumes.find(request.volume)
    if volume is None or agent.cluster.me not in descriptor.backups:
        raise not_a_backup(agent.cluster, descriptor, "adopt")
    paths = list(dict.fromkeys(map(os.path.realpath, request.images)))
    if len(paths) != len(descriptor.sizes):
        raise BadValue(f"{descriptor.name} has {len(descriptor.sizes)} disk(s). Give one --image for each, in order.")
    with contextlib.suppress(VolrepError):  # a copy that cannot be opened is a good reason to adopt
        volume.await_backup("adopt")
    if volume.backup and paths == volume.images:
        return Adopted(paths)
    if volume.backup and set(paths) & set(volume.images):
        raise BadValue("One of those images is part of the copy already. Give new places for all its disks.")
    volume.send(MoveCopy(call, paths))
    volume.await_backup("adopt")
    return Adopted(paths)


def discard(agent: Agent, _call: Call, request: Discard) -> Discarded:
    return Discarded(agent.volumes.find_backup(request.volume, "discard")[1].discard_diverged())
