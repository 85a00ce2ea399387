"""The outcomes of the last drill and the last verify, which every node that holds the volume shows."""

import time

from volrep.agent.base.clock import iso_time
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import Check


class NoteCheck(Request[bool], method="note_check"):
    volume: str
    kind: str
    outcome: Check


def note_check(agent: Agent, _call: Call, request: NoteCheck) -> bool:
    for volume in agent.volumes.named(request.volume):
        volume.note_check(request.kind, request.outcome)
    return True


def record_check(agent: Agent, descriptor: Descriptor, kind: str, outcome: Check) -> None:
    outcome = {"time": iso_time(time.time_ns()), "node": agent.options.name, **outcome}
    agent.cluster.ask_each(descriptor.holders, NoteCheck(descriptor.name, kind, outcome), 1)
