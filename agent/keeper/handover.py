"""Becoming the keeper: the state that one program in this process leaves for the next."""

import json
import os
import sys
from typing import Any, NoReturn

HANDOVER_FORMAT = 1
TAKES_SUCCESSOR = "takes-successor"
"""What `--check` prints if the program also takes over heads' sessions and an agent that stands by, and if its agent
keeps the promises of the one before. Earlier releases print nothing, and would ignore all three."""
KEEPER = (sys.executable, "-P", "-m", "volrep.agent.keeper.main")


def become_keeper(directory: str, state: dict[str, Any]) -> NoReturn:
    with open(os.memfd_create("volrep-handover", 0), "wb") as file:
        file.write(json.dumps(state).encode())
        file.flush()
        os.set_inheritable(state["lock"], True)
        sys.stdout.flush()
        os.execv(sys.executable, [*KEEPER, directory, str(file.fileno())])


def inherited_state(fd: int) -> dict[str, Any]:
    with open(fd, "rb") as file:
        file.seek(0)
        state: dict[str, Any] = json.load(file)
    return state
