"""Building the state directory's reserve again after it was drawn on, and saying so while that cannot be done."""

import threading

from volrep.agent.operations.agent import Agent

_PERIOD_SECONDS = 3
_FULL = "The state directory is full, and its reserve for starts and failovers is running out. Free some space there."


def keep_reserve(agent: Agent) -> None:
    def run() -> None:
        while not agent.stopping.is_set():
            trouble = {} if agent.layout.reserve.build() else {"reserve": _FULL}
            agent.troubles = {key: text for key, text in agent.troubles.items() if key != "reserve"} | trouble
            agent.stopping.wait(_PERIOD_SECONDS)

    threading.Thread(target=run, name="reserve", daemon=True).start()
