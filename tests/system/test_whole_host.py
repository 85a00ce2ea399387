"""`failover`, `switchover` and `drill` with `--all`."""

import json
import os
import signal

import pytest

from support.hooks import HeldHook
from support.machine import MIB, eventually, throughout
from support.nbd import Export
from support.network import Network

pytestmark = pytest.mark.root


def add(primary, *names, backups=(), settings=()):
    """Each volume begins with its own name."""
    for name in names:
        primary.call("add", volume=name, disks=[{"size": "1M"}], backups=backups, copies=None, settings=settings)
        Export(primary, name).put(0, name.encode())
    for name in names:
        primary.call("wait", volume=name, seconds=100)


def lines(node, *arguments, code=0):
    return {line["volume"]: line for line in node.json(*arguments, "--all", code=code)["volumes"]}


def outcomes(found):
    return {name: line["outcome"] for name, line in found.items()}


def primaries(node):
    return {volume["name"]: volume["primary"] for volume in node.status()["volumes"]}


def test_failover_takes_only_from_a_primary_that_is_lost(lab):
    network = Network(lab)
    b, lost, apart, well = (network.node(name) for name in ("b", "lost", "apart", "well"))
    add(lost, "one", "two", backups=["b"])
    add(lost, "three", backups=["b"], settings=["failover=auto"])  # which may come first
    add(lost, "elsewhere", backups=["well"])
    add(apart, "cut", backups=["b"])
    add(well, "fine", "held", backups=["b"])
    well.stop()
    (well.folder("held") / "disk0.img").write_bytes(bytes(MIB))
    well.start()
    eventually(lambda: b.backup(b, "held")["state"] == "held")
    # No run ends before all have begun, so failovers that took turns would never get past the first.
    (begun := lab.new_path()).mkdir()
    b.hook("promote", f'touch {begun}/$1; until [ $(ls {begun} | wc -l) = 3 ]; do sleep 0.05; done; [ "$1" != two ]')
    network.cut([b], [apart, lost])
    lost.kill()
    found = lines(b, "failover", "--force", code=1)
    skipped = dict.fromkeys(("cut", "elsewhere", "fine", "held"), "skipped")
    assert outcomes(found) == {"one": "done", "two": "failed", "three": "done", **skipped}
    assert primaries(b) == dict.fromkeys(("one", "two", "three"), "b") | {
        "cut": "apart", "elsewhere": "lost", "fine": "well", "held": "well",
    }  # fmt: skip
    assert all(Export(b, name).get(0, len(name)) == name.encode() for name in ("one", "two", "three"))
    assert "`volrep failover --all` on well" in found["elsewhere"]["next"] and "well" in found["cut"]["detail"]
    assert "`volrep resync held`" in found["held"]["next"] and found["fine"]["next"] is None
    assert found["one"]["result"]["loss"]["old_primary"] == "lost"
    b.volrep("failover", "--all", code=4)


def test_failover_outwaits_a_restarting_agent_and_forces_one_quorum_for_all(lab):
    a, b = lab.node("a"), lab.node("b")
    add(a, *(names := [f"vm{number}" for number in range(4)]))
    os.kill(agent := a.status()["agent_pid"], signal.SIGKILL)
    done = b.volrep("failover", "--all", "--force", code=None)
    a.await_agent(other_than=agent)
    assert (done.returncode, primaries(b)) == (4, dict.fromkeys(names, "a")), done.stdout
    a.kill()
    interrupted = b.spawn("failover", "--all", "--force")
    eventually(interrupted.is_connected)
    assert interrupted.interrupt() == 1
    rehearsed = lines(b, "failover", "--dry-run")
    assert outcomes(rehearsed) == dict.fromkeys(names, "ready") and "--force" in rehearsed["vm0"]["next"]
    assert primaries(b) == dict.fromkeys(names, "a")
    said = b.volrep("failover", "--all", "--force").stdout
    assert sorted(line.split()[:2] for line in said.splitlines()[:4]) == [[name, "done"] for name in names]
    assert all(Export(b, name).accepts(MIB // 2, b"new") for name in names)


def test_no_failover_after_a_forced_one_claims_writes_that_the_other_side_may_have_flushed_alone(lab):
    network = Network(lab)
    a, b = network.node("a"), network.node("b")
    network.node("witness", "--witness")
    add(a, "one", "two", settings=["mode=sync"])
    eventually(lambda: b.backup(b, "one")["current"] and b.backup(b, "two")["current"])
    network.cut([b], [node for node in lab.nodes if node is not b])
    Export(a, "two").put(0, b"flushed without b")
    a.kill()
    assert not b.json("failover", "one", "--force")["loss"]["keeps_flushed_writes"]
    for options in (["--dry-run"], []):
        assert not b.json("failover", "two", *options)["loss"]["keeps_flushed_writes"]


def test_drill_and_switchover_go_on_after_a_failure_and_stop_at_ctrl_c(lab):
    a, b = lab.node("a"), lab.node("b")
    add(a, *(names := [f"vm{number}" for number in range(6)]))
    a.volrep("drill", "--all", code=2)
    found = lines(b, "drill", "--check", 'grep -q "$VOLREP_VOLUME" "$VOLREP_FILE" && [ $VOLREP_VOLUME != vm1 ]', code=1)
    assert outcomes(found) == dict.fromkeys(names, "done") | {"vm1": "failed"}
    drill = b.spawn(
        "drill", "--all", "--json", "--check", f"echo $VOLREP_VOLUME >> {(began := lab.new_path())}; sleep 60"
    )
    eventually(began.exists)
    assert drill.interrupt() == 1 and began.read_text() == "vm0\n" and drill.output.count('"interrupted"') == 6

    demote = HeldHook(a, "demote")
    switchover = b.spawn("switchover", "--all", "--to", "b", "--json")
    demote.await_start()
    assert switchover.interrupt() == 1
    demote.release()
    report, _ = json.JSONDecoder().raw_decode(switchover.output)
    assert [line["outcome"] for line in report["volumes"]] == 6 * ["interrupted"]
    throughout(lambda: primaries(a) == dict.fromkeys(names, "a"), 1)

    a.volrep("set", "vm5", "backups=none")
    with Export(a, "vm0").connect():
        found = lines(a, "switchover", "--to", "b", code=4)
    assert outcomes(found) == dict.fromkeys(names, "done") | {"vm0": "refused", "vm5": "skipped"}
    assert primaries(a) == dict.fromkeys(names, "b") | {"vm0": "a", "vm5": "a"}
    # The node that is to be emptied still has a volume, so that is no success.
    found = lines(a, "switchover", "--from", "a", "--to", "b", "--with", "echo not part of the report", code=4)
    assert outcomes(found) == dict.fromkeys(names, "skipped") | {"vm0": "done", "vm5": "refused"}
