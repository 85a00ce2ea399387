"""`reload`: having the keeper replace this agent and itself. `keeper/reloading.py` has the steps."""

import os
import signal

import msgspec

from volrep.agent.base.errors import VolrepError
from volrep.agent.keeper.reloading import CannotReload, check_reload
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import announce_restart

_REFUSED = "Not reloading, as {}. The node runs on as it was."
_STAYED = "The agent was replaced, but the data path was not, as {}. {}"
_EARLIER_KEEPER = _STAYED.format(
    "it is of an earlier release",
    "That release stays while a volume here has mode=sync or failover=auto, or forwards to its primary. "
    "Switch such volumes over or detach them and reload again, or stop and start the node.",
)


class Outcome(msgspec.Struct):
    refusal: str | None = None
    warning: str | None = None


class Reload(Request[int], method="reload"):
    """Returns the id of the agent's process, which is about to change."""


class GetReloadOutcome(Request[Outcome], method="reload_outcome"):
    """Of the last reload. A `warning` counts only from the agent that has taken over."""


def reload(agent: Agent, call: Call, _request: Reload) -> int:
    try:
        installation = check_reload(os.getpid())
    except CannotReload as cause:
        raise VolrepError(_REFUSED.format(cause)) from None
    call.confirm()
    if "last_reload" in agent.keeper.call("hello"):
        agent.keeper.call("expect_reload")
    elif installation.takes_successor:  # a keeper of an earlier release ends the agent without notice
        announce_restart(agent.volumes)
    call.cleanup.callback(os.kill, os.getppid(), signal.SIGHUP)
    return os.getpid()


def outcome(agent: Agent, _call: Call, _request: GetReloadOutcome) -> Outcome:
    if (last := agent.keeper.call("hello").get("last_reload")) is None:
        return Outcome(warning=_EARLIER_KEEPER)
    refusal, obstacle = last.get("refusal"), last.get("obstacle")
    return Outcome(
        refusal and _REFUSED.format(refusal),
        obstacle and _STAYED.format(obstacle, "Run `volrep reload` again when that has passed."),
    )
