"""`stop` and `reload`: ending this node's agent, for good or for a new one."""

import os
import signal

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.keeper.lanes import Lanes, unfinished
from volrep.agent.keeper.reloading import reload_trouble
from volrep.agent.keeper.stop_report import StopReport
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request

_ASKING_SECONDS = 10


class Stop(Request[bool], method="stop"):
    force: bool


class Reload(Request[int], method="reload"):
    """Returns the id of the agent's process, which is about to change."""


def stop(agent: Agent, call: Call, request: Stop) -> bool:
    if not request.force:
        _refuse_if_in_use(agent)
    call.confirm()
    if request.force:
        StopReport(agent.layout).add("forced")
    call.cleanup.callback(os.kill, os.getpid(), signal.SIGTERM)
    return True


def reload(_agent: Agent, call: Call, _request: Reload) -> int:
    if trouble := reload_trouble(os.getpid()):
        raise VolrepError(f"Not reloading, as {trouble}. The node runs on as it was.")
    call.confirm()
    call.cleanup.callback(os.kill, os.getppid(), signal.SIGHUP)
    return os.getpid()


def _refuse_if_in_use(agent: Agent) -> None:
    lanes = Lanes()
    for volume in agent.volumes:
        answer = lanes.submit(volume.id, volume.users)
        if unfinished({volume.id: answer}, _ASKING_SECONDS):
            raise Refused(f"{volume.name} is stalled, and may be in use. See `volrep status`, or use --force.")
        if users := answer.result():
            raise Refused(f"{volume.name} is in use by {', '.join(users)}. Stop or unmount that first, or use --force.")
