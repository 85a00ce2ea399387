"""`points`: the moments that can be recovered."""

import contextlib
import time
from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import VolrepError
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import FormerHistories, FoundPoint, RecoveryPoint, point_of


class Point(msgspec.Struct):
    """It is `kept` if the node that lists it holds it under `--keep-history`."""

    time: str
    age_seconds: float
    label: str | None
    kept: bool = False


class Points(msgspec.Struct):
    volume: str
    node: str
    history_bytes: int
    points: list[Point]


class ListPoints(Request[Points], method="points"):
    volume: str
    forwarded: bool = False


def points(agent: Agent, _call: Call, request: ListPoints) -> Points:
    """The histories that this node keeps of the name come first, as they do for `--at`."""
    if request.forwarded or not (former := FormerHistories(agent.volumes, request.volume)).points:
        return _present_points(agent, request)
    listed = _listed(point for point, _ in former.points)
    found = Points(request.volume.strip(), agent.options.name, former.size_bytes, listed)
    with contextlib.suppress(VolrepError):
        if former.has_successor:
            present = _present_points(agent, request)
            since = "" if present.node == found.node else iso_time(former.ended_ns)
            found.points += [point for point in present.points if point.time > since]
            found.history_bytes += present.history_bytes
    return found


def find_point(agent: Agent, name: str, at: str | None, command: str) -> FoundPoint:
    """On this node: in a history that it keeps of that name, or else in its copy of the volume."""
    return FormerHistories(agent.volumes, name).pick(at) or point_of(agent.volumes.find_backup(name, command)[1], at)


def _present_points(agent: Agent, request: ListPoints) -> Points:
    descriptor, _ = agent.volumes.find(request.volume)
    if agent.cluster.me not in descriptor.backups and not request.forwarded:
        answers = agent.cluster.ask_each(descriptor.backups, ListPoints(request.volume, forwarded=True), 5)
        if not answers:
            raise VolrepError(f"Backups keep the history, and none of {descriptor.name} answers. See `volrep status`.")
        best = max(answers.values(), key=lambda answer: len(answer.points))
        return replace(best, points=[replace(point, kept=False) for point in best.points])
    known, history_bytes = agent.volumes.find_backup(request.volume, "points")[1].points()
    return Points(descriptor.name, agent.options.name, history_bytes, _listed(known))


def _listed(known: Iterable[RecoveryPoint]) -> list[Point]:
    return [
        Point(iso_time(point.time_ns), round(max(0, time.time_ns() - point.time_ns) / 1e9, 3), label, point.is_kept)
        for point in known
        for label in [*point.labels, None][: len(point.labels) or 1]
    ]
