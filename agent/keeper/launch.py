"""Starting and stopping a node from outside: the lock on its directory, and the step into the keeper."""

import contextlib
import fcntl
import os
import signal
import time
from typing import Any, NoReturn

from volrep.agent.base.errors import Refused, VolrepError, describe
from volrep.agent.base.layout import Layout, make_private
from volrep.agent.keeper.handover import KEEPER, become_keeper


def start(layout: Layout, request: dict[str, Any]) -> NoReturn:
    from volrep.agent.keeper.leftovers import clear_node
    from volrep.agent.keeper.stop_report import StopReport

    try:
        if not layout.root.is_dir() or not any(layout.root.iterdir()):
            make_private(layout.root)
        lock = _take_lock(layout, patience_seconds=1)
        if lock is None:
            raise Refused(
                f"A node is already running in {layout.root}. Use `volrep status` and `volrep add` with it, "
                "or give a second node a --dir of its own."
            )
        for folder in (layout.run, layout.volumes):
            make_private(folder)
        clear_node(layout)
        StopReport(layout).clear()
    except OSError as error:
        raise VolrepError(f"Cannot use the state directory ({describe(error)}). Choose another with --dir.") from None
    # The keeper unblocks these once it can handle them.
    signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGTERM, signal.SIGINT, signal.SIGHUP))
    become_keeper(str(layout.root), {"lock": lock, "request": request})


def clear_after_kill(layout: Layout) -> list[str] | None:
    """The devices, mounts and covers that were removed, or None if the node is still running."""
    from volrep.agent.keeper.covered_images import uncover_images
    from volrep.agent.keeper.leftovers import clear_node

    if not layout.lock.exists():
        return []
    if (lock := _take_lock(layout, patience_seconds=0)) is None:
        return None
    try:
        return list(dict.fromkeys([*clear_node(layout), *uncover_images(layout)]))
    finally:
        os.close(lock)


def terminate(layout: Layout) -> bool:
    """Sends SIGTERM to the node's keeper, and says whether it could be found."""
    wanted = [os.fsencode(word) for word in (KEEPER[-1], layout.root)]
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError), open(f"/proc/{pid}/cmdline", "rb") as command:
            # A node in a container may have the same path for another directory.
            if command.read().split(b"\0")[-4:-2] == wanted and layout.lock.samefile(f"/proc/{pid}/root{layout.lock}"):
                os.kill(int(pid), signal.SIGTERM)
                return True
    return False


def await_exit(layout: Layout, seconds: float) -> bool:
    lock = _take_lock(layout, seconds)
    if lock is not None:
        os.close(lock)
    return lock is not None


def is_running(layout: Layout) -> bool:
    with contextlib.suppress(OSError):
        return layout.lock.exists() and not await_exit(layout, 0)
    return False


def _take_lock(layout: Layout, patience_seconds: float) -> int | None:
    fd, deadline = os.open(layout.lock, os.O_RDWR | os.O_CREAT, 0o600), time.monotonic() + patience_seconds
    while True:
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return fd
        except BlockingIOError:
            if time.monotonic() >= deadline:
                os.close(fd)
                return None
            time.sleep(0.02)
