"""This process and its memory: limits, locking, and protection from writeback deadlock."""

import contextlib
import os
from collections.abc import Iterator

from volrep.kernel_shim.native import check, lib

_NO_LIMIT_BYTES = 1 << 60


def may_be_flusher() -> bool:
    """Whether data-path threads can exempt themselves from waiting on writeback (PR_SET_IO_FLUSHER)."""
    return bool(lib.vr_may_be_flusher())


def lock_memory() -> bool:
    return bool(lib.vr_lock_memory() == 0)


def join_data_path() -> None:
    """For a Python thread that writeback depends on. Whatever this process has used so far stays in memory."""
    lib.vr_thread_enter()
    lib.vr_lock_used_memory()


def tune_allocator() -> None:
    lib.vr_tune_allocator()


def return_free_memory() -> None:
    lib.vr_trim_allocator()


def die_with_parent() -> None:
    check(lib.vr_die_with_parent())


def memory_limit_bytes() -> int | None:
    """The tightest limit on this process's cgroup and those above it."""
    limits = []
    for path in _limit_files():
        with contextlib.suppress(OSError, ValueError), open(path) as limit:
            limits.append(int(limit.read()))
    return min((limit for limit in limits if limit < _NO_LIMIT_BYTES), default=None)


def _limit_files() -> Iterator[str]:
    with open("/proc/self/cgroup") as listing:
        memberships = [line.rstrip("\n").split(":", 2) for line in listing]
    for _, controllers, group in memberships:
        if "memory" in controllers.split(","):
            root, names = "/sys/fs/cgroup/memory", ["memory.limit_in_bytes"]
        elif not controllers:
            root, names = "/sys/fs/cgroup", ["memory.max", "memory.high"]
        else:
            continue
        while True:
            yield from (f"{root}{group}/{name}" for name in names)
            if group == "/":
                break
            group = os.path.dirname(group)


def set_resting(is_resting: bool) -> None:
    """While it rests, this process's frontends finish the requests that they have, and leave all others queued."""
    lib.vr_set_resting(is_resting)
