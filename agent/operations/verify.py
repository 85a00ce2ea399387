"""`verify`: comparing every backup with the primary under load, and repairing what differs."""

import time

import msgspec

from volrep.agent.base.errors import VolrepError
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.checks import record_check
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.store.blocks import Blocks, extents_of
from volrep.agent.volume.api import BackupAbsent

_MAX_LISTED = 10_000


class Difference(msgspec.Struct):
    node: str
    disk: int
    offset_bytes: int
    length_bytes: int


class Unverified(msgspec.Struct):
    node: str
    error: str


class Verified(msgspec.Struct):
    volume: str
    differences: list[Difference] = []
    repaired: list[Difference] = []
    verified: list[str] = []
    unverified: list[Unverified] = []
    passed: bool = False
    size_bytes: int = 0
    seconds: float = 0.0


class Verify(Request[Verified], method="verify"):
    volume: str
    repair: bool
    forwarded: bool = False


class DropCache(Request[bool], method="drop_cache"):
    volume: str


class Vouch(Request[bool], method="vouch"):
    volume: str


def verify(agent: Agent, call: Call, request: Verify) -> Verified:
    if elsewhere := agent.primary_elsewhere(request.volume, request.forwarded):
        return agent.forward(call, elsewhere, Verify(elsewhere.name, request.repair, forwarded=True))
    cluster, volume = agent.cluster, agent.volumes.find_primary(request.volume)
    primary, name = volume.await_primary(call), volume.name
    if not primary.backups:
        raise VolrepError(f"{name} has no backup to compare. Give it one with `volrep set {name} backups=NODE`.")
    sizes, began, result = primary.sizes, time.monotonic(), Verified(name)
    with primary.verifying():
        for node in primary.backups:
            cluster.ask_each([node], DropCache(name), 5)
            try:
                found, remaining = primary.verify(call, node, sizes, repair=request.repair)
            except BackupAbsent as cause:
                result.unverified.append(Unverified(cluster.name_of(node), str(cause)))
                continue
            result.verified.append(cluster.name_of(node))
            result.differences += _listed(cluster.name_of(node), remaining, sizes)
            result.repaired += _listed(cluster.name_of(node), found - remaining, sizes)
            if not remaining:
                cluster.ask_each([node], Vouch(name), 5)
    result.passed = not result.differences and not result.unverified
    result.size_bytes, result.seconds = sum(sizes), round(time.monotonic() - began, 3)
    record_check(agent, volume.descriptor, "verify", {"passed": result.passed})
    return result


def drop_cache(agent: Agent, _call: Call, request: DropCache) -> bool:
    agent.volumes.find_backup(request.volume, "verify")[1].drop_cache()
    return True


def vouch(agent: Agent, _call: Call, request: Vouch) -> bool:
    agent.volumes.find_backup(request.volume, "verify")[1].vouch()
    return True


def _listed(node: str, blocks: Blocks, sizes: list[int]) -> list[Difference]:
    """Past the limit, ranges are merged rather than left out."""
    listed: list[Difference] = []
    for offset, length, disk, _ in extents_of(blocks, sizes):
        if len(listed) >= _MAX_LISTED and listed[-1].disk == disk:
            listed[-1].length_bytes = offset + length - listed[-1].offset_bytes
        else:
            listed.append(Difference(node, disk, offset, length))
    return listed
