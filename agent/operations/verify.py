"""`verify`: comparing every backup with the primary under load, and repairing what differs."""

import dataclasses
import time

import msgspec

from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations import scrub_record
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.checks import record_check
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.store.blocks import Blocks, all_blocks, extents_of
from volrep.agent.volume.api import Findings, Repair

_MAX_LISTED = 10_000


class Difference(msgspec.Struct):
    """`node` is the backup that was compared, and `damaged` the node whose copy is wrong, if that is known."""

    node: str
    disk: int
    offset_bytes: int
    length_bytes: int
    damaged: str | None = None


class Unverified(msgspec.Struct):
    node: str
    error: str


class Verified(msgspec.Struct):
    """`obstacle` says why a repair left something. `kept_in` is a folder on the `primary`, with what it replaced."""

    volume: str
    differences: list[Difference] = []
    repaired: list[Difference] = []
    verified: list[str] = []
    unverified: list[Unverified] = []
    passed: bool = False
    size_bytes: int = 0
    seconds: float = 0.0
    primary: str | None = None
    obstacle: str | None = None
    kept_in: str | None = None


class Verify(Request[Verified], method="verify"):
    volume: str
    repair: bool
    forwarded: bool = False


class RepairFrom(Request[Verified], method="repair_from"):
    """A repair that takes the copy on the node `trust` for the right one."""

    volume: str
    trust: str
    forwarded: bool = False


class DropCache(Request[bool], method="drop_cache"):
    volume: str


class Vouch(Request[bool], method="vouch"):
    volume: str


def verify(agent: Agent, call: Call, request: Verify | RepairFrom) -> Verified:
    if elsewhere := agent.primary_elsewhere(request.volume, request.forwarded):
        return agent.forward(call, elsewhere, dataclasses.replace(request, volume=elsewhere.name, forwarded=True))
    cluster, volume = agent.cluster, agent.volumes.find_primary(request.volume)
    primary, name = volume.await_primary(call), volume.name
    if not (backups := primary.backups):
        raise VolrepError(f"{name} has no backup to compare. Give it one with `volrep set {name} backups=NODE`.")
    sizes, began, repair = primary.sizes, time.monotonic(), _repair_for(agent, volume.descriptor, request)
    with primary.verifying():
        cluster.ask_each(backups, DropCache(name), 5)
        outcome = primary.verify(call, all_blocks(sizes), repair)
        compared = [node for node in backups if node not in outcome.absent]
        cluster.ask_each([node for node in compared if not outcome.remaining.of(node)], Vouch(name), 5)
        if not outcome.absent and not outcome.remaining.blocks:
            scrub_record.count_verify(agent, volume.descriptor)
    result = Verified(
        name,
        differences=_listed(cluster, outcome.remaining, sizes),
        repaired=_listed(cluster, outcome.repaired, sizes),
        verified=list(map(cluster.name_of, compared)),
        unverified=[Unverified(cluster.name_of(node), cause) for node, cause in outcome.absent.items()],
        size_bytes=sum(sizes),
        seconds=round(time.monotonic() - began, 3),
        primary=cluster.name_of(cluster.me),
        obstacle=outcome.obstacle,
        kept_in=outcome.kept_in,
    )
    result.passed = not result.differences and not result.unverified
    record_check(agent, volume.descriptor, "verify", {"passed": result.passed})
    return result


def drop_cache(agent: Agent, _call: Call, request: DropCache) -> bool:
    agent.volumes.find_backup(request.volume, "verify")[1].drop_cache()
    return True


def vouch(agent: Agent, _call: Call, request: Vouch) -> bool:
    agent.volumes.find_backup(request.volume, "verify")[1].vouch()
    return True


def _repair_for(agent: Agent, descriptor: Descriptor, request: Verify | RepairFrom) -> Repair | None:
    if isinstance(request, Verify):
        return Repair() if request.repair else None
    if (trusted := agent.cluster.node_named(request.trust)) not in descriptor.holders:
        holders = agent.cluster.names_of(descriptor.holders)
        raise BadValue(f"{request.trust} has no copy of {descriptor.name}. Give --trust one of {holders}.")
    return Repair(trusted=trusted)


def list_ranges(blocks: Blocks, sizes: list[int], node: str, damaged: str | None) -> list[Difference]:
    """Past the limit, ranges are merged rather than left out."""
    listed: list[Difference] = []
    for offset, length, disk, _ in extents_of(blocks, sizes):
        if len(listed) >= _MAX_LISTED and listed[-1].disk == disk:
            listed[-1].length_bytes = offset + length - listed[-1].offset_bytes
        else:
            listed.append(Difference(node, disk, offset, length, damaged))
    return listed


def _listed(cluster: Cluster, findings: Findings, sizes: list[int]) -> list[Difference]:
    listed: list[Difference] = []
    for (node, damaged), blocks in findings.by_node.items():
        listed += list_ranges(blocks, sizes, cluster.name_of(node), damaged and cluster.name_of(damaged))
    return sorted(listed, key=lambda found: (found.node, found.disk, found.offset_bytes))
