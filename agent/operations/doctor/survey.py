"""The agent's part of `doctor`: what it may do, and what its peers say of themselves."""

import importlib.metadata
import time
from collections.abc import Mapping

import msgspec

from volrep.agent.operations.agent import Agent
from volrep.agent.operations.doctor.host import abilities, mount_namespace
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request

# Read as the agent starts, since an upgrade changes what is installed but not what runs.
_VERSION = importlib.metadata.version("volrep")
_ANSWER_SECONDS = 2


class About(msgspec.Struct):
    version: str
    time_seconds: float


class GetAbout(Request[About], method="about"):
    pass


class Peer(msgspec.Struct):
    name: str
    address: str
    online: bool
    error: str | None
    version: str | None
    skew_seconds: float


class Survey(msgspec.Struct):
    version: str
    abilities: Mapping[str, object]
    namespace: object
    peers: list[Peer]


class GetSurvey(Request[Survey], method="survey"):
    pass


def about(_agent: Agent, _call: Call, _request: GetAbout) -> About:
    return About(_VERSION, time.time())


def survey(agent: Agent, _call: Call, _request: GetSurvey) -> Survey:
    cluster = agent.cluster
    others = {key: member for key, member in cluster.members.nodes.items() if key != cluster.me}
    asked_at = time.time()
    answers = cluster.ask_each(others, GetAbout(), _ANSWER_SECONDS)
    answered_at = time.time()

    def peer(key: str) -> Peer:
        member, answer = others[key], answers.get(key)
        clock, version = (answer.time_seconds, answer.version) if answer else (asked_at, None)
        skew_seconds = max(0, clock - answered_at, asked_at - clock)
        return Peer(
            member.name, member.address, cluster.is_online(key), cluster.mesh.trouble_with(key), version, skew_seconds
        )

    return Survey(_VERSION, abilities(), mount_namespace(), list(map(peer, others)))
