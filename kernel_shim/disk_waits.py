"""Which threads of a process are waiting for a disk, as /proc tells it. Nothing here touches the disk itself."""

import contextlib
import os
import time
from pathlib import Path

_LOOK_SECONDS = 0.05


def awaited_files(pid: int) -> list[str]:
    """The open files in whose system calls its threads are waiting. Another process's are visible only to root."""
    found = []
    for thread in _waiting_threads(pid):
        with contextlib.suppress(OSError, IndexError):
            first_argument = int(Path(f"/proc/{pid}/task/{thread}/syscall").read_text().split()[1], 16)
            found.append(os.readlink(f"/proc/{pid}/task/{thread}/fd/{first_argument}"))
    return found


def is_stuck(pid: int, seconds: float) -> bool:
    """Whether one thread waits for that long without once running. Even SIGKILL may not end such a process."""
    stuck, deadline = set(_waiting_threads(pid).items()), time.monotonic() + seconds
    while stuck and time.monotonic() < deadline:
        time.sleep(_LOOK_SECONDS)
        stuck &= _waiting_threads(pid).items()
    return bool(stuck)


def is_dying(pid: int) -> bool:
    """Whether its main thread has ended. The process keeps its descriptors until the last of its threads has."""
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b") ")[2].startswith(b"Z")
    return False


def _waiting_threads(pid: int) -> dict[str, str]:
    """Those in uninterruptible sleep, each with how often it has gone to sleep."""
    found = {}
    with contextlib.suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            with contextlib.suppress(OSError):
                lines = Path(f"/proc/{pid}/task/{thread}/status").read_text(errors="replace").splitlines()
                status = dict(line.partition(":\t")[::2] for line in lines)
                if status["State"].startswith("D"):
                    found[thread] = status["voluntary_ctxt_switches"]
    return found
