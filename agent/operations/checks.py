"""The outcomes of the last drill and the last verify, which every node that holds the volume shows."""

import time
from typing import Any

from volrep.agent.base.clock import iso_time
from volrep.agent.cluster.records import Descriptor
from volrep.agent.node.node import Node
from volrep.agent.rpc.server import Caller


def note_check(node: Node, _caller: Caller, volume: str, kind: str, outcome: dict[str, Any]) -> bool:
    for held in node.volumes.values():
        if held.name == volume:
            held.home.save(checks=held.home.local.checks | {kind: outcome})
    return True


def record_check(node: Node, descriptor: Descriptor, kind: str, **outcome: object) -> None:
    outcome = {"time": iso_time(time.time_ns()), "node": node.options.name, **outcome}
    node.cluster.ask_each(descriptor.holders, "note_check", bool, 1, volume=descriptor.name, kind=kind, outcome=outcome)
