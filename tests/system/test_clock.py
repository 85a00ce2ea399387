"""The wall clock decides nothing: not lag, leases, history or certificates."""

import pytest

from support.machine import MIB, put, run, sparse
from support.nodes import Node, assert_same

pytestmark = pytest.mark.root

# Sets a process's wall clock ahead by as many seconds as a file has bytes.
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
_DAY = 86_400


def test_clocks_that_jump_a_day_and_back(lab):
    run("cc", "-shared", "-fPIC", "-o", library := lab.root / "clock.so", "-x", "c", "-", input=_SHIFTED_CLOCK)
    w = lab.node("w", "--witness")
    a, b = Node(lab, "a"), Node(lab, "b")
    for node in (a, b):
        node.environment |= {"LD_PRELOAD": str(library), "SHIFT": str(node.home / "shift")}
        node.start(*node.options, "--join", w.volrep("invite").stdout)
    a.add(MIB, "--set", "history=1h", "--set", "mode=sync", "--set", "failover=auto")
    put(a.frontend("file"), 0, b"marked")
    a.volrep("mark", "v", "today")
    for node, shift in ((b, _DAY), (a, _DAY), (b, 0), (a, 0)):
        sparse(node.home / "shift", shift)
        put(a.frontend("file"), 0, f"{node.name} {shift}".encode())
        assert_same(a, b)
        b.volrep("status", "--check")
        assert b.export("--at", "today").read_bytes().startswith(b"marked")
        assert node is a or (b.json("points", "v")["points"][0]["age_seconds"] >= _DAY) == bool(shift)
    assert a.volume()["generation"] == 1
