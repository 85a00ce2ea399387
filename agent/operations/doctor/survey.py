"""The agent's part of `doctor`: what it may do, and what its peers say of themselves."""

import importlib.metadata
import time
from typing import Any

from volrep.agent.node.node import Node
from volrep.agent.operations.doctor.host import abilities, mount_namespace
from volrep.agent.rpc.server import Caller

# Read as the agent starts, since an upgrade changes what is installed but not what runs.
_VERSION = importlib.metadata.version("volrep")
_ANSWER_SECONDS = 2


def about(_node: Node, _caller: Caller) -> dict[str, Any]:
    return {"version": _VERSION, "time_seconds": time.time()}


def survey(node: Node, _caller: Caller) -> dict[str, Any]:
    cluster = node.cluster
    others = {key: member for key, member in cluster.members.nodes.items() if key != cluster.me}
    asked_at = time.time()
    answers = cluster.ask_each(others, "about", dict[str, Any], _ANSWER_SECONDS)
    answered_at = time.time()

    def peer(key: str) -> dict[str, Any]:
        answer = answers.get(key, {})
        clock = answer.get("time_seconds", asked_at)
        return {
            "name": others[key].name,
            "address": others[key].address,
            "online": cluster.is_online(key),
            "error": cluster.mesh.trouble_with(key),
            "version": answer.get("version"),
            "skew_seconds": max(0, clock - answered_at, asked_at - clock),
        }

    return {
        "version": _VERSION,
        "abilities": abilities(),
        "namespace": mount_namespace(),
        "peers": list(map(peer, others)),
    }
