"""Building the state directory's reserve again after it was drawn on, and saying so while that cannot be done."""

import threading

from volrep.agent.operations.agent import Agent

_PERIOD_SECONDS = 3
_FULL = "The state directory is full, and its reserve for starts and failovers is running out. Free some space there."


def keep_reserve(agent: Agent) -> None:
    def run() -> None:
        while not agent.stopping.is_set():
            agent.note_trouble("state-full", None if agent.layout.reserve.build() else _FULL)
            agent.stopping.wait(_PERIOD_SECONDS)

    threading.Thread(target=run, name="reserve", daemon=True).start()
