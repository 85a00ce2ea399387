"""Ctrl-C ends the work too, on whichever node it is being done."""

import os
import time

import pytest

from support.hooks import HeldHook, WatchedHook
from support.machine import MIB, eventually, throughout
from support.nbd import Export

pytestmark = pytest.mark.root

# No node shows that a request, or its cancellation, has arrived.
_ARRIVAL_SECONDS = 1

typed_on_either_node = pytest.mark.parametrize("forwarded", [False, True], ids=["on the primary", "forwarded"])


def assert_stays_primary(node):
    throughout(lambda: (node.volume()["primary"], node.volume()["generation"]) == ("a", 1), 2)
    eventually(lambda: Export(node).accepts(0, b"still here"))


@typed_on_either_node
def test_a_switchover_interrupted_while_the_backup_catches_up_never_happens(lab, forwarded):
    a, b = lab.node("a"), lab.node("b")
    a.add(16 * MIB, "--set", "bandwidth=1MiB/s")
    Export(a).put(0, os.urandom(16 * MIB))
    switchover = (b if forwarded else a).spawn("switchover", "v", "--to", "b")
    eventually(switchover.is_connected)
    time.sleep(_ARRIVAL_SECONDS)
    assert switchover.interrupt() != 0
    a.volrep("set", "v", "bandwidth=unlimited")
    a.wait()
    assert_stays_primary(a)


@typed_on_either_node
def test_a_switchover_interrupted_in_its_demote_hook_is_undone(lab, forwarded):
    a, b = lab.node("a"), lab.node("b")
    a.add(MIB)
    demote = HeldHook(a, "demote")
    promote = WatchedHook(a, "promote", after=demote)
    switchover = (b if forwarded else a).spawn("switchover", "v", "--to", "b")
    demote.await_start()
    assert switchover.interrupt() != 0
    time.sleep(_ARRIVAL_SECONDS)
    demote.release()
    assert_stays_primary(a)
    assert eventually(promote.runs) == ["ran"]


def test_an_interrupted_forwarded_verify_does_not_block_the_next(lab):
    a, b = lab.node("a"), lab.node("b")
    (image := a.home / "v.img").write_bytes(os.urandom(32 * MIB))
    a.volrep("add", "v", "--image", image, "--set", "bandwidth=1MiB/s")  # a verify waits for the seeding

    def start_verify():
        verify = b.spawn("verify", "v")
        eventually(lambda: not verify.is_running or verify.is_connected())
        time.sleep(_ARRIVAL_SECONDS)
        return verify if verify.is_running else None

    first = eventually(start_verify)
    b.volrep("verify", "v", code=4)
    assert first.interrupt() != 0
    second = eventually(start_verify, 10)
    a.volrep("set", "v", "bandwidth=unlimited")
    assert second.wait() == 0
