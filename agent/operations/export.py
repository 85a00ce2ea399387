"""`export`: a consistent, sparse copy of one disk, into a file that the command line has opened."""

import contextlib
import functools
import os
from collections.abc import Iterator

import msgspec

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations import plan
from volrep.agent.operations.agent import Agent, check_disk, check_disk_among
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.store.view import overlay_in
from volrep.agent.volume.api import (
    CopyOf,
    FormerHistories,
    FoundPoint,
    ImageRequest,
    Serves,
    fetch_image,
    latest,
    point_of,
)

_ANSWER_SECONDS = 2
_PRIMARYS_FRESHNESS = 1 << 62


class Exported(msgspec.Struct):
    node: str
    time: str
    size_bytes: int
    disks: int


class Export(Request[Exported], method="export"):
    volume: str
    disk: int | None
    at: str | None
    diverged: bool


class Freshness(Request[int], method="freshness"):
    """The time of a node's copy. Only nodes of the first release ask for it."""

    volume: str


def export(agent: Agent, call: Call, request: Export) -> Exported:
    if not call.fds:
        raise BadValue("No file came with the request. Use `volrep export`.")
    if not request.diverged and (kept := FormerHistories(agent.volumes, request.volume).pick(request.at)):
        return _export_here(agent, call, kept, request.disk or 0)
    descriptor, volume = agent.volumes.find(request.volume)
    source = agent.cluster.me
    if not request.diverged and source in descriptor.backups and volume:
        point = point_of(agent.volumes.find_backup(request.volume, "export")[1], request.at)
        return _export_here(agent, call, point, request.disk or 0)
    disk = check_disk(descriptor, request.disk or 0)
    fds = [call.fds[-1] if number == disk else -1 for number in range(len(descriptor.sizes))]
    if request.diverged:
        backup = agent.volumes.find_backup(request.volume, "export --diverged")[1]
        with backup.viewing(request.at, functools.partial(overlay_in, fds), diverged=True) as (view, time_ns):
            view.fill(functools.partial(call.progress, "copying"))
    elif descriptor.primary == source and request.at is None:
        primary = agent.volumes.find_primary(request.volume).await_primary(call)
        with contextlib.closing(overlay_in(fds, [0] * len(fds))) as target:
            time_ns = primary.export(call, target, disk)
    else:
        agent.cluster.try_refresh(1)
        descriptor = agent.volumes.find(request.volume)[0]
        source, time_ns = _fetch(agent, call, descriptor, fds, ImageRequest(descriptor.name, disk, request.at))
    os.fsync(fds[disk])
    return Exported(agent.cluster.name_of(source), iso_time(time_ns), os.fstat(fds[disk]).st_size, len(fds))


def freshness(agent: Agent, _call: Call, request: Freshness) -> int:
    descriptor, volume = agent.volumes.find(request.volume)
    if volume and volume.serving:
        return _PRIMARYS_FRESHNESS
    if not volume or not (backup := volume.backup) or (time_ns := backup.report().time_ns) is None:
        raise Refused(f"This node has no whole copy of {descriptor.name}.")
    return time_ns


def holders_by_freshness(agent: Agent, descriptor: Descriptor, *, with_history: bool) -> Iterator[str]:
    """Asks every holder. Those that are level come in the order of the grid's columns, which spreads readers."""
    cluster, primary = agent.cluster, descriptor.primary
    holders = [holder for column in plan.reader_columns(agent, descriptor) for holder in column] + descriptor.holders
    asked = [holder for holder in holders if holder != cluster.me and not (with_history and holder == primary)]
    answers = cluster.ask_each(asked, CopyOf(descriptor.name), _ANSWER_SECONDS)
    copies = {holder: copy for holder, copy in answers.items() if copy.status.promotable}
    is_unranked = primary in asked and primary not in answers  # as a primary of the first release is
    if is_unranked and any(cluster.ask_each([primary], Serves(descriptor.name), _ANSWER_SECONDS).values()):
        yield primary
    while holder := latest(copies):
        yield holder
        del copies[holder]


def _export_here(agent: Agent, call: Call, point: FoundPoint, disk: int) -> Exported:
    check_disk_among(point.volume, point.disks, disk)
    fds = [call.fds[-1] if number == disk else -1 for number in range(point.disks)]
    with point.viewing(functools.partial(overlay_in, fds)) as (view, time_ns):
        view.fill(functools.partial(call.progress, "copying"))
    os.fsync(fds[disk])
    return Exported(agent.options.name, iso_time(time_ns), os.fstat(fds[disk]).st_size, len(fds))


def _fetch(agent: Agent, call: Call, descriptor: Descriptor, fds: list[int], request: ImageRequest) -> tuple[str, int]:
    failure = VolrepError(f"No node with a whole copy of {descriptor.name} answers. See `volrep status`.")
    for holder in holders_by_freshness(agent, descriptor, with_history=request.at is not None):
        try:
            with contextlib.closing(overlay_in(fds, [0] * len(fds))) as target:
                return holder, fetch_image(agent.cluster, call, holder, request, target)
        except VolrepError as error:
            call.check()
            failure = error
    raise failure
