"""A reload replaces the agent and the data path under running I/O, also where requests wait for other nodes."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from support.machine import MIB, eventually, get, put, throughout
from support.nbd import Export
from support.nodes import Node, assert_same
from support.writer import Writer

pytestmark = pytest.mark.root

_SIZE = 4 * MIB
_AUTO = ("--set", "mode=sync", "--set", "failover=auto")

# Stands for a new version whose agent is slow or broken, at its import or when it takes over.
_SITE = """
import os, sys, time
def run(name):
    if os.path.exists(path := os.path.join(os.path.dirname(__file__), name)):
        exec(open(path).read())
if "volrep.agent.main" in sys.orig_argv:
    run("loading")
    sys.addaudithook(lambda event, on: event == "os.remove" and str(on[0]).endswith("control.sock") and run("starting"))
"""


def changeable_node(lab, name):
    node = Node(lab, name)
    (node.home / "sitecustomize.py").write_text(_SITE)
    node.environment["PYTHONPATH"] = str(node.home)
    others = [other for other in lab.nodes if other is not node]
    node.start(*node.options, *(["--join", others[0].volrep("invite").stdout] if others else []))
    return node


@pytest.fixture
def pair(lab):
    a, b = changeable_node(lab, "a"), changeable_node(lab, "b")
    lab.node("w", "--witness")
    a.add(_SIZE, *_AUTO)
    eventually(lambda: a.backup()["current"])
    return a, b


def keepers_program(node):
    """The random bytes that the kernel gives to each program that is executed."""
    with open(f"/proc/{node.process.pid}/auxv", "rb") as vector:
        words = memoryview(vector.read()).cast("L")
    return get(f"/proc/{node.process.pid}/mem", dict(zip(words[::2], words[1::2], strict=True))[25], 16)


def reload_wholly(node):
    before = keepers_program(node)
    assert node.volrep("reload").stderr == ""
    assert keepers_program(node) != before


def keep_flushing(disk, offset, is_over):
    while not is_over():
        disk.write(offset, data := os.urandom(4096))
        disk.flush()
        assert disk.read(offset, 4096) == data


def test_both_roles_are_replaced_under_flushes_however_slowly_the_agent_starts(pair):
    a, b = pair
    is_over, writer = [], Writer(_SIZE - MIB, flush_every=1)
    with Export(a).connect() as disk, ThreadPoolExecutor() as pool, writer.running(a.frontend("device")):
        flushing = pool.submit(keep_flushing, disk, _SIZE - MIB, lambda: is_over)
        try:
            (a.home / "starting").write_text("time.sleep(4)")  # longer than the lease
            (b.home / "loading").write_text("time.sleep(2)")  # longer than a primary waits
            for node in (a, b):
                writer.await_more(20)
                eventually(lambda: a.backup()["current"])
                logged = len(a.log)
                reload_wholly(node)
            writer.await_more(20)
        finally:
            is_over.append(True)
        flushing.result()
    assert writer.error is None and a.volume()["generation"] == 1
    assert "current backups: none" not in a.log[logged:]
    a.kill()
    writer.assert_has_flushed(b.export())


def test_a_version_that_does_not_start_changes_nothing_and_one_that_hangs_can_be_failed_over(pair):
    a, b = pair
    agent, program = a.status()["agent_pid"], keepers_program(a)
    (a.home / "loading").write_text("os._exit(1)")
    assert "does not start" in a.volrep("reload", code=1).stderr
    assert (a.status()["agent_pid"], keepers_program(a)) == (agent, program)
    Export(a).put(0, b"flushed")

    (a.home / "loading").unlink()
    (a.home / "starting").write_text("time.sleep(600)")
    os.kill(a.process.pid, signal.SIGHUP)
    eventually(lambda: not Path(f"/proc/{agent}").exists())
    throughout(lambda: b.volume()["generation"] == 1, 3.5)
    b.volrep("failover", "v")
    assert Export(b).get(0, 7) == b"flushed"


def test_a_flush_that_waits_for_a_frozen_backup_outlasts_a_reload_and_the_death_of_the_agent(lab):
    """Two nodes have no quorum to strike one off."""
    a, b = lab.node("a"), lab.node("b")
    b.volrep("add", "v", "--size", _SIZE, "--set", "mode=sync")
    b.wait()
    eventually(lambda: b.backup()["current"])
    file, agent, program = b.frontend("file"), b.status()["agent_pid"], keepers_program(b)
    with ThreadPoolExecutor() as pool:
        a.signal(signal.SIGSTOP)
        try:
            flush = pool.submit(put, file, 0, b"waits")
            eventually(lambda: get(file, 0, 5) == b"waits")
            reload = b.spawn("reload")
            b.await_log("reloading")
            time.sleep(0.2)
            os.kill(agent, signal.SIGKILL)
            assert reload.wait() == 0 and "the data path was not" in reload.output
            assert get(file, 0, 5) == b"waits" and not flush.done() and keepers_program(b) == program
        finally:
            a.signal(signal.SIGCONT)
        flush.result(60)
    reload_wholly(b)
    assert_same(b, a)


def test_heads_keep_their_sessions_on_the_primary_and_elsewhere(pair):
    a, b = pair
    a.volrep("set", "v", "writers=many")
    b.volrep("attach", "v")
    is_over, writer = [], Writer(_SIZE - MIB, flush_every=4)
    mode = os.stat(file := a.frontend("file")).st_mode
    with Export(b).connect() as disk, ThreadPoolExecutor() as pool, writer.running(file):
        flushing = pool.submit(keep_flushing, disk, _SIZE - MIB, lambda: is_over)
        try:
            for node in (b, a):
                writer.await_more(20)
                reload_wholly(node)
            writer.await_more(20)
        finally:
            is_over.append(True)
        flushing.result()
    assert writer.error is None and os.stat(file).st_mode == mode
    assert (a.volume()["generation"], a.volume()["heads"]) == (1, ["a", "b"])
    assert writer.moment_of(b.frontend("file")) == writer.completed
    assert_same(a, b)
