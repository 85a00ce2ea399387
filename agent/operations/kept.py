"""What this node keeps under `--keep-history`: its part of `status`, and `discard --history`."""

from collections.abc import Sequence

from volrep.agent.base.clock import iso_time
from volrep.agent.base.units import about_size
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations.adopt import Discarded
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.status_types import Concern, KeptStatus, VolumeStatus
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request


class DiscardHistory(Request[Discarded], method="discard_history"):
    """Never offered to peers."""

    volume: str


class GetObstacles(Request[dict[str, str]], method="kept_obstacles"):
    """By id, why the node's kept history would keep it from taking over one of these volumes."""

    ids: list[str]


def obstacles(agent: Agent, _call: Call, request: GetObstacles) -> dict[str, str]:
    volumes = filter(None, map(agent.volumes.get, request.ids))
    return {volume.id: cause for volume in volumes if (backup := volume.backup) and (cause := backup.kept_obstacle())}


def ask_backups(agent: Agent, volumes: Sequence[tuple[Descriptor, VolumeStatus]], seconds: float) -> None:
    """Corrects `promotable`, as a primary knows nothing of its backups' rules."""
    cluster = agent.cluster
    others = [node for found, _ in volumes for node in found.backups if node != cluster.me and cluster.is_online(node)]
    answers = cluster.ask_each(others, GetObstacles([found.id for found, _ in volumes]), seconds)
    for descriptor, shown in volumes:
        for node, backup in zip(descriptor.backups, shown.backups, strict=True):
            if cause := answers.get(node, {}).get(descriptor.id):
                backup.promotable = False
                shown.warn(Concern("cannot-take-over", f"Backup {backup.node} cannot take over: {cause}.", backup.node))


def discard_history(agent: Agent, _call: Call, request: DiscardHistory) -> Discarded:
    volumes, name = agent.volumes, request.volume.strip()
    copies, held = volumes.kept.named(name), volumes.named(name)
    if not copies and not held:
        volumes.find(name)  # raises for a name that is unknown
    size_bytes = sum(volume.discard_history() for volume in held)
    for copy in copies:
        volumes.kept.discard(copy)
    return Discarded(size_bytes + sum(copy.record.history_bytes for copy in copies))


def describe(agent: Agent, name: str | None) -> list[KeptStatus]:
    """From this node's own state alone, so that no peer can hide it."""
    following = [report for volume in agent.volumes if (backup := volume.backup) and (report := backup.kept_report())]
    return [
        KeptStatus(
            volume=report.volume,
            state=report.state,
            points=report.points,
            since=None if report.since_ns is None else iso_time(report.since_ns),
            history_bytes=report.size_bytes,
            full=report.is_full,
            seconds_left=None if report.seconds_left is None else round(report.seconds_left, 3),
            path=report.path,
            error=report.error,
        )
        for report in [*(copy.report() for copy in agent.volumes.kept), *following]
        if name is None or report.volume == name.strip()
    ]


def attention(agent: Agent, kept: list[KeptStatus]) -> list[Concern]:
    found = [Concern("history-damaged", text) for text in agent.volumes.kept.troubles]
    for shown in kept:
        if shown.full:
            text = (
                f"This node has no room for more history of {shown.volume}, so it takes no more writes. It keeps the "
                f"{about_size(shown.history_bytes)} that it has. See what wrote so much, then free some space, or give "
                f"the history up with `volrep discard {shown.volume} --history`."
            )
            found.append(Concern("history-full", text, shown.volume))
        if shown.error:
            text = f"The kept history of {shown.volume} in {shown.path} is damaged: {shown.error}."
            found.append(Concern("history-damaged", text, shown.volume))
    return found
