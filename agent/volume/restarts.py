"""Telling the other nodes that this agent is about to be replaced. `replication/primary/in_sync.py` has the rules."""

import threading
import time

from volrep.agent.volume.registry import Volumes

_SECONDS = 1.0


def announce(volumes: Volumes) -> None:
    """Takes at most a second. A node that has not heard by then treats the restart as a crash, which is safe."""
    roles = [role for volume in volumes if volume.descriptor.rules and (role := volume.primary or volume.backup)]
    threads = [
        threading.Thread(target=role.announce_restart, args=(_SECONDS,), name="announce", daemon=True) for role in roles
    ]
    deadline = time.monotonic() + _SECONDS
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))
