"""`stop` and `reload`: ending this node's agent, for good or for a new one."""

import os
import signal

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.keeper.main import installation_trouble
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request


class Stop(Request[bool], method="stop"):
    force: bool


class Reload(Request[int], method="reload"):
    """Returns the id of the agent's process, which is about to change."""


def stop(agent: Agent, call: Call, request: Stop) -> bool:
    for volume in () if request.force else agent.volumes:
        if (primary := volume.primary) and (users := primary.users()):
            raise Refused(f"{volume.name} is in use by {', '.join(users)}. Stop or unmount that first, or use --force.")
    call.confirm()
    call.cleanup.callback(agent.stopping.set)
    return True


def reload(_agent: Agent, call: Call, _request: Reload) -> int:
    if trouble := installation_trouble():
        raise VolrepError(f"Not reloading, as {trouble}. The node runs on as it was.")
    call.confirm()
    call.cleanup.callback(os.kill, os.getppid(), signal.SIGHUP)
    return os.getpid()
