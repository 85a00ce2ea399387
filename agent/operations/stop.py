"""`stop`: ending this node."""

import os
import signal

from volrep.agent.base.errors import Refused
from volrep.agent.keeper.lanes import Lanes, unfinished
from volrep.agent.keeper.stop_report import StopReport
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request

_ASKING_SECONDS = 10


class Stop(Request[bool], method="stop"):
    force: bool


def stop(agent: Agent, call: Call, request: Stop) -> bool:
    if not request.force:
        _refuse_if_in_use(agent)
    call.confirm()
    if request.force:
        StopReport(agent.layout).add("forced")
    call.cleanup.callback(os.kill, os.getpid(), signal.SIGTERM)
    return True


def _refuse_if_in_use(agent: Agent) -> None:
    lanes = Lanes()
    for volume in agent.volumes:
        answer = lanes.submit(volume.id, volume.users)
        if unfinished({volume.id: answer}, _ASKING_SECONDS):
            raise Refused(f"{volume.name} is stalled, and may be in use. See `volrep status`, or use --force.")
        if users := answer.result():
            raise Refused(f"{volume.name} is in use by {', '.join(users)}. Stop or unmount that first, or use --force.")
