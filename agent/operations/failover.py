"""`failover`: a backup takes over from a primary that is lost, or that holds back from it."""

import time

import msgspec

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import Refused
from volrep.agent.cluster.forcing import force_quorum, knows_current
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.status_types import VolumeStatus
from volrep.agent.operations.switchover import await_service
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import TakeOver, Volume, check_current, find_later_copy, primary_holds, primary_serves


class Loss(msgspec.Struct):
    volume: str
    old_primary: str
    primary_answers: bool
    time: str
    unheard_seconds: float
    keeps_flushed_writes: bool
    pulled_from: str | None
    is_held: bool = False


class Rehearsed(msgspec.Struct):
    loss: Loss


class TakenOver(Rehearsed):
    volume: VolumeStatus
    warning: str | None


class Failover(Request[Rehearsed], method="failover"):
    volume: str
    force: bool
    at: str | None
    dry_run: bool


def failover(agent: Agent, call: Call, request: Failover, *, even_if_held: bool = True) -> Rehearsed:
    cluster, force = agent.cluster, request.force
    is_fresh = cluster.metadata.has_quorum() and cluster.try_refresh(1)
    descriptor, held = agent.volumes.find(request.volume)
    if held and descriptor.primary == cluster.me and descriptor.handed_over_by and force and request.at is None:
        return _accept_by_force(agent, held, dry_run=request.dry_run)
    volume, backup = agent.volumes.find_backup(request.volume, "failover")
    descriptor, point = volume.descriptor, backup.find_point(request.at)
    answers = primary_serves(cluster, descriptor, 1)
    is_held = even_if_held and answers and primary_holds(cluster, descriptor, 1)
    later = None if request.at else find_later_copy(cluster, descriptor, backup.copy(), 1)
    is_synchronous = descriptor.settings.mode == "sync" and not request.at and not is_held
    is_current = cluster.me in descriptor.current and knows_current(cluster, descriptor)
    loss = Loss(
        volume=descriptor.name,
        old_primary=cluster.name_of(descriptor.primary),
        primary_answers=answers,
        time=iso_time(backup.clock.wall_ns(later[1].time_ns) if later else point.time_ns),
        unheard_seconds=round(backup.report().unheard_seconds, 3),
        keeps_flushed_writes=is_synchronous and is_fresh and is_current,
        pulled_from=cluster.name_of(later[0]) if later else None,
        is_held=is_held,
    )
    if request.dry_run:
        return Rehearsed(loss)
    if answers and not is_held:
        raise Refused(
            f"The primary {loss.old_primary} is up and serving {descriptor.name}. "
            f"Use `volrep switchover {descriptor.name} --to {agent.options.name}`, which loses nothing."
        )
    if not force and not is_held:
        check_current(cluster, descriptor)
    holder = later[0] if later else None
    claimed = volume.send(TakeOver(call, descriptor.primary_term, force, holder, point.number, is_held))
    loss.keeps_flushed_writes = is_synchronous and claimed.was_current
    if claimed.pulled_from is None:
        loss.pulled_from, loss.time = None, iso_time(point.time_ns)
    opened = await_service(agent, volume)
    return TakenOver(loss, opened.volume, opened.warning)


def _accept_by_force(agent: Agent, volume: Volume, *, dry_run: bool) -> Rehearsed:
    """The old primary was lost just after a switchover, and the quorum with it. This node has every write."""
    old_primary = agent.cluster.name_of(volume.descriptor.handed_over_by or "")
    loss = Loss(volume.name, old_primary, False, iso_time(time.time_ns()), 0.0, True, None)
    if dry_run:
        return Rehearsed(loss)
    force_quorum(agent.cluster)
    opened = await_service(agent, volume)
    return TakenOver(loss, opened.volume, opened.warning)
