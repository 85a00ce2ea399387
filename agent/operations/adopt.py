"""`adopt` and `discard`: what an operator can do to the files of this node's own copy."""

import contextlib
import os

import msgspec

from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import MoveCopy, not_a_backup, path_to_remember

_OPENING_SECONDS = 15


class Adopted(msgspec.Struct):
    images: list[str]


class Adopt(Request[Adopted], method="adopt"):
    volume: str
    images: list[str]


class Discarded(msgspec.Struct):
    discarded_bytes: int


class Discard(Request[Discarded], method="discard"):
    volume: str
    points: bool = False


def adopt(agent: Agent, call: Call, request: Adopt) -> Adopted:
    """A copy that is already whole is moved from disk to disk, so it stays promotable and nothing crosses the link.

    On a primary that cannot open its images, it says which they are.
    """
    agent.cluster.try_refresh(1)
    descriptor, volume = agent.volumes.find(request.volume)
    is_primary = descriptor.primary == agent.cluster.me
    if volume and is_primary:
        volume.catch_up(_OPENING_SECONDS)
    if (
        volume is None
        or agent.cluster.me not in descriptor.holders
        or (is_primary and (volume.primary or volume.backup))
    ):
        raise not_a_backup(agent.cluster, descriptor, "adopt")
    paths = list({os.path.realpath(path): path_to_remember(path) for path in request.images}.values())
    if len(paths) != len(descriptor.sizes):
        raise BadValue(f"{descriptor.name} has {len(descriptor.sizes)} disk(s). Give one --image for each, in order.")
    if is_primary:
        volume.send(MoveCopy(call, paths))
        volume.await_primary(call)
        return Adopted(volume.images)
    with contextlib.suppress(VolrepError):  # a copy that cannot be opened is a good reason to adopt
        volume.await_backup("adopt")
    if not (backup := volume.backup) or not backup.is_kept_at(paths):
        volume.send(MoveCopy(call, paths))
        volume.await_backup("adopt")
    return Adopted(volume.images)


def discard(agent: Agent, _call: Call, request: Discard) -> Discarded:
    backup = agent.volumes.find_backup(request.volume, "discard")[1]
    return Discarded(backup.discard_kept_points() if request.points else backup.discard_diverged())
