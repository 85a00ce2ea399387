"""A backup knows by itself that it has rotted, hands none of the rot on, and raises no false alarm."""

import os
import random
import signal
import subprocess
import time

import pytest

from support.machine import KIB, MIB, eventually, get, run
from support.nbd import Export
from support.nodes import assert_same
from support.platters import Platter, flip_bit

pytestmark = pytest.mark.root

# volrep reads other devices of its image's size. It also takes samples of a device, and `_ROT` is clear of those.
_SIZE, _ROT = 4 * MIB + 52 * KIB, MIB + 28 * KIB + 100
_BLOCK = _ROT - 100


def on_a_platter(lab, *settings, spare_bytes=0):
    a, b, data = lab.node("a"), lab.node("b"), os.urandom(_SIZE)
    (image := a.home / "v.img").write_bytes(data)
    a.volrep("add", "v", "--image", image, *(word for setting in settings for word in ("--set", setting)))
    a.wait()
    b.volrep("adopt", "v", "--image", (platter := Platter(lab, os.urandom(_SIZE + spare_bytes))).device)
    a.wait()
    eventually(lambda: get(platter.file, 0, _SIZE) == data)
    return a, b, platter, data


def damage_on(node):
    return [
        (found["offset_bytes"], found["length_bytes"])
        for found in node.json("verify", "v", "--local", code=1)["differences"]
    ]


def test_a_lone_backup_finds_its_rot_hands_none_on_and_is_healed_when_the_primary_returns(lab):
    a, b, platter, data = on_a_platter(lab, spare_bytes=8 * KIB)
    a.volrep("verify", "v", "--local", code=2)
    a.stop()
    assert b.json("verify", "v", "--local")["unchecked_bytes"] == 0
    platter.rot(_ROT)
    assert damage_on(b) == [(_BLOCK, 4 * KIB)]
    b.kill()
    b.start()
    assert b.backup()["damaged_bytes"] == 4 * KIB
    b.volrep("export", "v", copy := lab.new_path(), code=1)
    assert not copy.exists()
    assert not b.json("drill", "v", "--check", "true", code=1)["passed"]
    run("qemu-io", "-r", "-f", "raw", "-c", "read 0 1M", b.frontend("nbd"))
    assert run("qemu-io", "-r", "-f", "raw", "-c", f"read {_ROT} 1", b.frontend("nbd"), check=False).returncode
    b.volrep("failover", "v", code=4)
    a.start()
    eventually(lambda: get(platter.file, 0, _SIZE) == data and not b.backup()["damaged_bytes"])
    assert b.json("verify", "v", "--local")["passed"] and b.export().read_bytes() == data


def test_a_drill_fails_on_rot_that_only_its_check_has_read_and_a_forced_failover_still_works(lab):
    a, b, platter, _ = on_a_platter(lab)
    a.stop()
    b.stop()
    platter.rot(_ROT)
    run("blockdev", "--flushbufs", platter.device)
    b.start()
    report = b.json("drill", "v", "--check", 'cat "$VOLREP_DEVICE" >/dev/null; true', code=1)
    assert [check["passed"] for check in report["checks"]] == [True, False]
    assert not b.volume()["last_drill"]["passed"]
    b.volrep("failover", "v", "--force")
    assert not (b.folder() / "checksums.map").exists()


def test_a_small_write_does_not_bless_the_rot_beside_it_and_history_remembers(lab):
    a, b, platter, data = on_a_platter(lab, "history=1h")
    a.volrep("mark", "v", "before")
    b.stop()
    platter.rot(_ROT)
    run("blockdev", "--flushbufs", platter.device)
    Export(a).put(_BLOCK + 2048, b"x" * 512)
    b.start()
    a.wait()
    eventually(lambda: a.backup()["damaged_bytes"] == 4 * KIB)
    a.volrep("status", "--check", code=1)
    a.volrep("switchover", "v", "--to", "b", code=4)
    assert damage_on(b) == [(_BLOCK, 4 * KIB)]
    Export(a).put(_BLOCK, b"y" * 4096)
    assert_same(a, b)
    found = b.json("verify", "v", "--local", code=1)
    assert not found["differences"] and ["before"] in [point["labels"] for point in found["damaged_points"]]
    b.volrep("export", "v", lab.new_path(), "--at", "before", code=1)
    a.volrep("export", "v", lab.new_path(), "--at", "before", code=1)
    eventually(lambda: not a.backup()["damaged_bytes"])
    assert b.volume()["attention"] and get(a.frontend("file"), 0, MIB) == data[:MIB]


def test_lost_checksums_are_built_again_without_a_copy_and_then_find_rot(lab):
    a, b, platter, _ = on_a_platter(lab)
    b.stop()
    flip_bit(table := b.folder() / "checksums.map", 8 * KIB + 80)
    b.start()
    assert b.json("verify", "v", "--local")["unchecked_bytes"] <= 4 * KIB
    b.stop()
    table.unlink()
    sent_bytes = a.backup()["sent_bytes"]
    b.start()
    eventually(lambda: table.exists() and table.stat().st_size > 16 * KIB)
    assert a.backup()["sent_bytes"] - sent_bytes < 64 * KIB
    a.stop()
    platter.rot(_ROT)
    assert damage_on(b) == [(_BLOCK, 4 * KIB)]


def test_kills_and_power_cuts_under_ragged_writes_raise_no_false_alarm(lab):
    a, b, chance = lab.node("a"), lab.node("b", disk_bytes=256 * MIB), random.Random(1)
    a.add(8 * MIB + 512, "--set", "history=1h")
    job = ["fio", "--name=x", "--ioengine=nbd", f"--uri={a.frontend('nbd')}", "--rw=randwrite", "--bsrange=512-20k"]
    job += ["--refill_buffers", "--norandommap", "--time_based", "--runtime=200", "--rate=3m"]
    writer = lab.enter_context(subprocess.Popen(job, stdout=subprocess.DEVNULL))
    lab.callback(writer.send_signal, signal.SIGINT)
    for fate in ("agent", "power", "kill", "power"):
        eventually(lambda: a.backup()["state"] == "streaming")
        time.sleep(chance.uniform(0.3, 1))
        if fate == "agent":
            b.kill_agent()
        else:
            b.kill() if fate == "kill" else (b.cut_power(), b.restore_power())
            b.start()
        assert b.json("verify", "v", "--local")["passed"]
    assert writer.poll() is None
    writer.send_signal(signal.SIGINT)
    writer.wait(30)
    assert_same(a, b)
    assert b.json("verify", "v", "--local")["unchecked_bytes"] == 0
