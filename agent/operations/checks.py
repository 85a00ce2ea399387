"""What status shows of whether copies are fit: the last drill and verify, and the word of a backup that has failed."""

import time
from collections.abc import Iterable, Mapping

from volrep.agent.base.clock import iso_time
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import Check, PrimaryReport

_ANSWER_SECONDS = 0.5


class NoteCheck(Request[bool], method="note_check"):
    volume: str
    kind: str
    outcome: Check


class Unpromotable(Request[list[str]], method="unpromotable"):
    """Which of these volumes the node could not take over now."""

    ids: list[str]


def unpromotable(agent: Agent, _call: Call, request: Unpromotable) -> list[str]:
    backups = {key: volume.backup if (volume := agent.volumes.get(key)) else None for key in request.ids}
    return [key for key, backup in backups.items() if not backup or not backup.report().is_promotable]


def ask_failed_backups(
    agent: Agent, known: Mapping[str, Descriptor], told: Iterable[Mapping[str, PrimaryReport]]
) -> None:
    """Corrects `promotable` in the reports. A primary knows only that a backup was seeded, and that it has failed.

    One that is merely full can still take over. One that does not answer, as of an earlier release, is left as it is.
    """
    failed = [
        (key, node, shown)
        for reports in told
        for key in known.keys() & reports.keys()
        for shown in reports[key].backups
        for node in known[key].backups
        if shown.state == "failed" and shown.promotable and shown.node == agent.cluster.name_of(node)
    ]
    request = Unpromotable(sorted({key for key, _, _ in failed}))
    answers = agent.cluster.ask_each([node for _, node, _ in failed], request, _ANSWER_SECONDS)
    for key, node, shown in failed:
        shown.promotable = key not in answers.get(node, ())


def note_check(agent: Agent, _call: Call, request: NoteCheck) -> bool:
    for volume in agent.volumes.named(request.volume):
        volume.note_check(request.kind, request.outcome)
    return True


def record_check(agent: Agent, descriptor: Descriptor, kind: str, outcome: Check) -> None:
    outcome = {"time": iso_time(time.time_ns()), "node": agent.options.name, **outcome}
    agent.cluster.ask_each(descriptor.holders, NoteCheck(descriptor.name, kind, outcome), 1)
