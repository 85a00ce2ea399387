"""Drills judge what a failover would find, and leave no trace."""

import os
import signal
import subprocess

import pytest

from volrep.kernel_shim import loop

from support.machine import MIB, eventually, leftovers_under, put, run
from support.nodes import VOLREP, assert_same

pytestmark = pytest.mark.root


def verdicts(report):
    return [(check["partition"], check["kind"], check["passed"]) for check in report["checks"]]


def test_a_drill_replays_the_journal_of_a_mounted_filesystem(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(64 * MIB)
    assert not b.json("drill", "v")["checked"]
    run("mkfs.ext4", "-qF", a.frontend("device"))
    with lab.mounted(a.frontend("device")) as folder:
        (folder / "file").write_bytes(os.urandom(MIB))
        run("sync", "-f", folder)
        a.wait()
        assert "needs_recovery" in run("dumpe2fs", "-h", b.export()).stdout
        report = b.json("drill", "v")
    assert verdicts(report) == [(None, "ext4", True)] and report["rto_seconds"] > 0 <= report["rpo_seconds"]
    assert a.volume()["last_drill"]["passed"]
    run("debugfs", "-w", "-R", "clri file", a.frontend("device"))
    assert_same(a, b)
    assert verdicts(b.json("drill", "v", code=1)) == [(None, "ext4", False)]
    a.volrep("status", "--check", code=1)
    a.volrep("drill", "v", code=2)


def test_a_drill_finds_the_filesystems_in_partitions(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(600 * MIB)
    run("sfdisk", "--no-reread", a.frontend("file"), input="label: gpt\n1M,32M\n33M,320M\n353M,200M\n553M,8M\n")
    for start, size, maker in ((1, 32, "mkfs.ext4"), (33, 320, "mkfs.xfs"), (353, 200, "mkfs.btrfs")):
        with loop.attached(a.frontend("file"), 512, offset=start * MIB, length=size * MIB) as device:
            run(maker, "-q", device)
    a.wait()
    assert verdicts(b.json("drill", "v")) == [(1, "ext4", True), (2, "xfs", True), (3, "btrfs", True), (4, None, None)]
    put(a.frontend("file"), 33 * MIB + 512, bytes(MIB))
    a.wait()
    assert (2, "xfs", False) in verdicts(b.json("drill", "v", code=1))


def test_a_view_takes_writes_and_stands_still_while_replication_goes_on(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(4 * MIB)
    run("qemu-io", "-f", "raw", "-c", "write -P 1 0 4M", a.frontend("nbd"))
    a.wait()
    check = f"""set -e
        qemu-io -f raw -c 'write -P 2 0 2M' '{a.frontend("nbd")}'
        {VOLREP} wait v --dir {a.directory}
        qemu-io -f raw -c 'write -P 3 1000 1M' -c flush "$VOLREP_DEVICE"
        qemu-io -f raw -c 'read -P 1 0 1000' -c 'read -P 3 1000 1M' -c 'read -P 1 1536k 2M' "$VOLREP_NBD"
    """
    assert b.json("drill", "v", "--check", check)["passed"]
    assert_same(a, b)


@pytest.mark.parametrize("end", ["interrupt", "kill", "agent"])
def test_an_interrupted_drill_leaves_nothing_behind(lab, end):
    a, b = lab.node("a"), lab.node("b")
    a.add(4 * MIB)
    check = f'exec 3<"$VOLREP_DEVICE"; touch {lab.root}/checking; exec sleep 1000'
    with subprocess.Popen(
        [VOLREP, "drill", "v", "--check", check], env=b.environment, stdin=subprocess.DEVNULL
    ) as drill:
        eventually((lab.root / "checking").exists)
        assert all(leftovers_under(b.home))
        if end == "agent":
            b.kill_agent()
        drill.send_signal(signal.SIGKILL if end == "kill" else signal.SIGINT)
    eventually(lambda: leftovers_under(b.home) == ([], []) and not any((b.directory / "run/views").iterdir()))
    assert not list(b.directory.rglob("*drill-*"))
    assert_same(a, b)
