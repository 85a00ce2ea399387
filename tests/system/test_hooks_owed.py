"""A hook that starts or thaws a service is run, whatever happens to the agent that owed it."""

import os
import signal
import time

import pytest

from support.hooks import HeldHook, WatchedHook
from support.machine import MIB, eventually, run, sparse
from support.nbd import Export
from support.nodes import VOLREP

pytestmark = pytest.mark.root


@pytest.mark.parametrize("fault", ["kill", "reload"])
@pytest.mark.parametrize(
    ("command", "first", "second"),
    [(("switchover", "v", "--to", "b"), "demote", "promote"), (("mark", "v", "label"), "freeze", "thaw")],
    ids=["switchover", "mark"],
)
def test_a_new_agent_undoes_the_hook_of_an_unfinished_command_once_that_has_ended(lab, command, first, second, fault):
    a, _ = lab.node("a"), lab.node("b")
    a.add(MIB, "--set", "history=1h")
    held = HeldHook(a, first)
    undoing = WatchedHook(a, second, after=held)
    unfinished = a.spawn(*command)
    held.await_start()
    a.kill_agent() if fault == "kill" else a.volrep("reload")
    assert unfinished.wait() != 0
    time.sleep(1.5)  # the new agent's chance to be too early
    held.release()
    assert eventually(undoing.runs) == ["ran"]
    assert a.volume()["primary"] == "a"


@pytest.mark.parametrize("failover", ["auto", "manual"])
def test_promote_runs_although_the_agent_is_killed_as_it_takes_over(lab, failover):
    a, b, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    a.add(MIB, "--set", "mode=sync", "--set", f"failover={failover}")
    eventually(lambda: b.backup()["current"])
    export, promote, agent = Export(b), WatchedHook(b, "promote"), b.status()["agent_pid"]
    a.kill()
    if failover == "manual":
        b.spawn("failover", "v")
    b.await_log("taking over as primary")
    os.kill(agent, signal.SIGKILL)
    eventually(lambda: export.accepts(0, b"taken over"))
    eventually(promote.runs)


@pytest.mark.parametrize("remedy", ["mended", "removed"])
def test_the_warning_of_a_failed_hook_ends_with_its_cause(lab, remedy):
    a, b = lab.node("a"), lab.node("b")
    a.add(MIB)
    b.hook("promote", "exit 1")
    a.volrep("switchover", "v", "--to", "b", code=1)
    b.wait()
    assert any("hooks/promote" in text for text in b.volume()["attention"])
    b.hook("promote", "exit 0") if remedy == "mended" else (b.directory / "hooks/promote").unlink()
    eventually(lambda: not b.volume()["attention"], 20)


def test_promote_runs_after_a_resize_that_the_backup_had_no_room_for(lab):
    a, b, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    a.add(4 * MIB)
    device = run("losetup", "--find", "--show", sparse(lab.new_path(), 4 * MIB)).stdout.strip()
    b.volrep("adopt", "v", "--image", device)
    Export(a).put(0, b"kept")
    a.wait()
    export, promote = Export(b), WatchedHook(b, "promote")
    a.volrep("resize", "v", "8M")
    eventually(lambda: a.backup()["state"] == "failed")
    a.kill()
    b.volrep("failover", "v")
    assert promote.runs() == ["ran"] and export.get(0, 4) == b"kept"


def test_the_hooks_of_a_switchover_may_make_marks(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(MIB, "--set", "history=1h")
    a.hook("demote", f"{VOLREP} mark v before && {VOLREP} points v --json > {lab.root}/before")
    b.hook("promote", f"{VOLREP} wait v && {VOLREP} mark v after")
    a.volrep("switchover", "v", "--to", "b")
    assert '"before"' in (lab.root / "before").read_text()
    assert "after" in [point["label"] for point in a.json("points", "v")["points"]]
