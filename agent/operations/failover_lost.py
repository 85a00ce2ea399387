"""`failover --all`, for one of its volumes: a failover that first makes sure that the primary is lost.

An operator who names a volume has decided that its primary is gone, so a second without an answer is enough there.
Under `--all` nobody has looked at each volume. A primary whose agent is restarting, that is slow, that is cut off from
this node alone, or that holds back from this copy must keep its volume.
"""

import time
from typing import Literal

import msgspec

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.failover import Failover, Rehearsed, TakenOver, failover
from volrep.agent.operations.heads import Opened
from volrep.agent.operations.switchover import await_service
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.peers import NoSuchMethod
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import Serves, check_current, primary_holds

_LOST_SECONDS = 10.0  # well over the restart of an agent on a busy machine
_UNABLE_SECONDS, _PATIENCE_SECONDS = 3.0, 20.0
_ANSWER_SECONDS, _POLL_SECONDS = 1.0, 0.25


class Attempt(msgspec.Struct):
    """`state` is what was found of the `primary`. One that is `lost` has a `result`, and `this-node` has `opened`."""

    state: Literal["lost", "serving", "holding", "cut-off", "this-node"]
    primary: str
    reached_by: str = ""
    result: Rehearsed | None = None
    opened: Opened | None = None


class FailoverIfLost(Request[Attempt], method="failover_if_lost"):
    volume: str
    force: bool
    at: str | None
    dry_run: bool


class GetAbsence(Request[float], method="absence"):
    """For how many seconds that node has had no connection with this member."""

    node: str


def absence(agent: Agent, _call: Call, request: GetAbsence) -> float:
    return agent.cluster.mesh.absent_seconds(request.node)


def failover_if_lost(agent: Agent, call: Call, request: FailoverIfLost) -> Attempt:
    attempt = _watch(agent, call, request.volume)
    if attempt.state != "lost":
        return attempt
    if request.dry_run and not request.force:
        check_current(agent.cluster, agent.volumes.find(request.volume)[0])
    asked = Failover(request.volume, request.force, request.at, request.dry_run)
    try:
        attempt.result = result = failover(agent, call, asked, even_if_held=False)
    except VolrepError:
        _, volume = agent.volumes.find(request.volume)
        if volume and volume.means_to_serve:
            return _taken_meanwhile(agent, request.volume)
        raise
    if result.loss.primary_answers and not isinstance(result, TakenOver):
        return Attempt("serving", result.loss.old_primary)
    if request.force:  # the quorum that lists this copy as current may have been forced for another volume
        result.loss.keeps_flushed_writes = False
    return attempt


def _watch(agent: Agent, call: Call, name: str) -> Attempt:
    """A primary is lost once no member has reached it for a while, or if it keeps saying that it cannot serve."""
    cluster, began = agent.cluster, time.monotonic()
    unable_since: float | None = None
    while True:
        descriptor, volume = agent.volumes.find(name)
        grace_seconds = backup.restart_grace_seconds if volume and (backup := volume.backup) else 0.0
        node, primary = descriptor.primary, cluster.name_of(descriptor.primary)
        if node == cluster.me:
            return _taken_meanwhile(agent, name)
        call.progress(f"making sure that {primary} is lost")
        serves = cluster.ask_each([node], Serves(descriptor.name), _ANSWER_SECONDS).get(node)
        if serves:
            return Attempt("holding" if primary_holds(cluster, descriptor, _ANSWER_SECONDS) else "serving", primary)
        unable_since = (unable_since or time.monotonic()) if serves is False else None
        if unable_since and time.monotonic() - unable_since >= _UNABLE_SECONDS:
            return Attempt("lost", primary)
        is_silent = cluster.mesh.absent_seconds(node) >= _LOST_SECONDS + grace_seconds
        if is_silent and (others := _absences(cluster, node)) is not None:
            if reached_by := [other for other, seconds in others.items() if not seconds]:
                return Attempt("cut-off", primary, cluster.names_of(reached_by))
            if all(seconds >= _LOST_SECONDS for seconds in others.values()):
                return Attempt("lost", primary)
        if time.monotonic() - began > _PATIENCE_SECONDS + grace_seconds:
            raise Refused(
                f"Its primary {primary} gives no answer, but is not known to be down. Look at that node. "
                f"If it is lost, run `volrep failover {descriptor.name}`."
            )
        time.sleep(_POLL_SECONDS)


def _taken_meanwhile(agent: Agent, name: str) -> Attempt:
    """An automatic failover came first. It counts only once the volume is open and its hook has run."""
    return Attempt("this-node", agent.options.name, opened=await_service(agent, agent.volumes.find_primary(name)))


def _absences(cluster: Cluster, node: str) -> dict[str, float] | None:
    """What the members that are online say of that node, or None if one of them is silent."""
    asked = [cluster.peers.send(other, GetAbsence(node)) for other in sorted(cluster.mesh.reachable() - {node})]
    deadline, answers, is_complete = time.monotonic() + _ANSWER_SECONDS, {}, True
    for pending in asked:
        try:
            answers[pending.node] = cluster.peers.result(pending, deadline - time.monotonic())
        except NoSuchMethod:
            continue
        except VolrepError:
            is_complete = False
    return answers if is_complete else None
