"""`points`: the moments that can be recovered."""

import time

import msgspec

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import VolrepError
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request


class Point(msgspec.Struct):
    time: str
    age_seconds: float
    label: str | None


class Points(msgspec.Struct):
    volume: str
    node: str
    history_bytes: int
    points: list[Point]


class ListPoints(Request[Points], method="points"):
    volume: str
    forwarded: bool = False


def points(agent: Agent, _call: Call, request: ListPoints) -> Points:
    descriptor, _ = agent.volumes.find(request.volume)
    if agent.cluster.me not in descriptor.backups and not request.forwarded:
        answers = agent.cluster.ask_each(descriptor.backups, ListPoints(request.volume, forwarded=True), 5)
        if not answers:
            raise VolrepError(f"Backups keep the history, and none of {descriptor.name} answers. See `volrep status`.")
        return max(answers.values(), key=lambda answer: len(answer.points))
    known, history_bytes = agent.volumes.find_backup(request.volume, "points")[1].points()
    listed = [
        Point(iso_time(point.time_ns), round(max(0, time.time_ns() - point.time_ns) / 1e9, 3), label)
        for point in known
        for label in [*point.labels, None][: len(point.labels) or 1]
    ]
    return Points(descriptor.name, agent.options.name, history_bytes, listed)
