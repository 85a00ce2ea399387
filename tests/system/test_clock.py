"""The wall clock decides nothing: not lag, leases, history or certificates."""

import time

import pytest

from support.clocks import give_own_clock, set_clock_ahead
from support.machine import MIB, eventually, put
from support.nodes import Node, assert_same

pytestmark = pytest.mark.root

_DAY = 86_400


def test_clocks_that_jump_a_day_and_back(lab):
    w = lab.node("w", "--witness")
    a, b = Node(lab, "a"), Node(lab, "b")
    for node in (a, b):
        give_own_clock(node)
        node.start(*node.options, "--join", w.volrep("invite").stdout)
    a.add(MIB, "--set", "history=1h", "--set", "mode=sync", "--set", "failover=auto")
    put(a.frontend("file"), 0, b"marked")
    a.volrep("mark", "v", "today")
    for node, shift in ((b, _DAY), (a, _DAY), (b, 0), (a, 0)):
        set_clock_ahead(node, shift)
        put(a.frontend("file"), 0, f"{node.name} {shift}".encode())
        assert_same(a, b)
        assert b.export("--at", "today").read_bytes().startswith(b"marked")
        if node is b:  # each of its jumps makes the clocks differ, and each of the primary's makes them agree
            (warning,) = b.volume()["attention"]
            assert "clock" in warning and not b.status()["attention"]
        else:
            b.volrep("status", "--check")
        assert node is a or (b.json("points", "v")["points"][0]["age_seconds"] >= _DAY) == bool(shift)
    assert a.volume()["generation"] == 1


def test_points_get_their_true_times_when_a_clock_that_was_ahead_is_set_back(lab):
    b, a = lab.node("b"), Node(lab, "a")
    give_own_clock(a)
    set_clock_ahead(a, _DAY)
    a.start(*a.options, "--join", b.volrep("invite").stdout)
    a.add(MIB, "--set", "history=1h")
    times = {}
    for note in (b"first", b"again"):
        put(a.frontend("file"), 0, note)
        a.volrep("mark", "v", note.decode())
        times[note] = f"@{time.time() + 0.01}"
        a.wait()
    put(a.frontend("file"), 0, b"oops!")
    a.wait()
    assert "clocks" in b.volrep("export", "v", lab.new_path(), "--at", times[b"first"], code=4).stderr
    listed = next(point["time"] for point in b.json("points", "v")["points"] if point["label"] == "first")
    assert b.export("--at", listed).read_bytes().startswith(b"first")
    set_clock_ahead(a, 0)
    for note, at in times.items():
        assert a.export("--at", at).read_bytes().startswith(note)
    eventually(lambda: not a.volume()["attention"])
