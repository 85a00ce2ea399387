"""`resync`: lets the primary's image replace the backups from which it has been held back."""

import msgspec

from volrep.agent.base.errors import Refused
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.peers import NoSuchMethod
from volrep.agent.rpc.requests import Request


class HeldBackup(msgspec.Struct):
    node: str
    data_bytes: int
    lost_bytes: int


class Resynced(msgspec.Struct):
    volume: str
    primary: str
    backups: list[HeldBackup]


class Resync(Request[Resynced], method="resync"):
    """Only the backups that are named in `allow` are let go, so with none this changes nothing."""

    volume: str
    allow: list[str]
    forwarded: bool = False


def resync(agent: Agent, call: Call, request: Resync) -> Resynced:
    cluster = agent.cluster
    if elsewhere := agent.primary_elsewhere(request.volume, request.forwarded):
        try:
            return agent.forward(call, elsewhere, Resync(elsewhere.name, request.allow, forwarded=True))
        except NoSuchMethod:
            name = cluster.name_of(elsewhere.primary)
            raise Refused(f"The primary {name} runs an earlier release, which never holds back. Upgrade it.") from None
    volume = agent.volumes.find_primary(request.volume)
    primary = volume.await_primary(call)
    held = primary.await_verdicts(call)
    if request.allow:
        held = {node: verdict for node, verdict in held.items() if cluster.name_of(node) in request.allow}
        call.confirm()
        held = primary.allow_resync(held)
    backups = [HeldBackup(cluster.name_of(node), found.data_bytes, found.lost_bytes) for node, found in held.items()]
    return Resynced(volume.name, agent.options.name, backups)
