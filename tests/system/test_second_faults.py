"""A fault in the middle of a change of primary."""

import signal

import pytest

from support.hooks import HeldHook
from support.machine import MIB, eventually
from support.nbd import Export
from support.network import Network
from support.nodes import assert_same

pytestmark = pytest.mark.root


@pytest.mark.parametrize("last_write", [b"stranded", None], ids=["while draining", "at the swap"])
def test_flushes_work_after_a_partition_has_made_a_switchover_fail(lab, last_write):
    network = Network(lab)
    a, b, w = network.node("a"), network.node("b"), network.node("w", "--witness")
    a.add(MIB, "--set", "mode=sync")
    exports, demote = {a: Export(a), b: Export(b)}, HeldHook(a, "demote")
    switchover = a.spawn("switchover", "v", "--to", "b")
    demote.await_start()
    network.cut([a], [b, w])
    if last_write:
        with exports[a].connect() as disk:
            disk.write(0, last_write)
    demote.release()
    assert switchover.wait() != 0
    network.heal()
    (primary,) = eventually(lambda: [node for node in (a, b) if exports[node].accepts(4096, b"healed")])
    for number in range(20):
        exports[primary].put(4096, bytes([number]))
    eventually(lambda: all(node.volrep("status", "--check", code=None).returncode == 0 for node in (a, b)))
    assert primary.backup()["current"] and exports[primary].get(0, 8) == (last_write or bytes(8))
    assert_same(primary, b if primary is a else a)


@pytest.mark.parametrize(("mode", "failover"), [("sync", "auto"), ("async", "manual")])
def test_the_old_primary_serves_again_if_the_target_of_a_switchover_dies_before_serving(lab, mode, failover):
    a, b, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    a.add(MIB, "--set", f"mode={mode}", "--set", f"failover={failover}")
    (export := Export(a)).put(0, b"before")
    b.process.send_signal(signal.SIGSTOP)  # only the keeper, without which the agent cannot come to serve
    switchover = a.spawn("switchover", "v", "--to", "b")
    b.await_log("taking over as primary")
    b.kill()
    assert switchover.wait() != 0
    eventually(lambda: export.accepts(6, b" and after"))
    b.start()
    assert_same(a, b)
    assert export.get(0, 16) == b"before and after" and b.volume()["primary"] == "a"


def test_status_shows_a_backup_as_out_of_date_while_the_primary_runs_a_hook(lab):
    a, b, w = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    a.add(MIB, "--set", "mode=sync")
    eventually(lambda: w.backup()["current"])
    export, demote = Export(a), HeldHook(a, "demote")
    a.spawn("switchover", "v", "--to", "b")
    demote.await_start()
    b.kill()
    export.put(0, b"b lacks this")
    assert [node.backup()["current"] for node in (w, a)] == [False, False]
