"""Giving a node a wall clock of its own."""

from support.machine import run, sparse

_SHIFTED_CLOCK = """
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *now) {
    struct stat shift;
    int result = syscall(SYS_clock_gettime, clock, now);
    if ((clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE) && !stat(getenv("SHIFT"), &shift))
        now->tv_sec += shift.st_size;
    return result;
}
"""


def give_own_clock(node):
    """Before the node starts."""
    if not (library := node.lab.root / "clock.so").exists():
        run("cc", "-shared", "-fPIC", "-o", library, "-x", "c", "-", input=_SHIFTED_CLOCK)
    node.environment |= {"LD_PRELOAD": str(library), "SHIFT": str(node.home / "shift")}


def set_clock_ahead(node, seconds):
    """The library adds as many seconds as this file has bytes."""
    sparse(node.home / "shift", seconds)
