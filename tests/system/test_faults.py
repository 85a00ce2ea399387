"""Crashes, full disks, rot and tampering: the promises hold with no operator action."""

import contextlib
import itertools
import os
import shutil
import signal
import time

import pytest
from system import crashes

from support.machine import KIB, MIB, eventually, get, leftovers_under, put, run, sparse
from support.nodes import assert_same
from support.writer import Writer

pytestmark = pytest.mark.root


def fill(node):
    """Leaves a node's own disk without a free block."""
    run("dd", "if=/dev/zero", f"of={node.home / 'filler'}", "bs=1M", check=False)
    run("dd", "if=/dev/zero", f"of={node.home / 'crumbs'}", "bs=1k", check=False)
    run("sync", "-f", node.home)


def make_room(node):
    for name in ("filler", "crumbs"):
        (node.home / name).unlink()


def full_primary_and_absent_backup(lab):
    """Only the state directory is full: the image lies elsewhere."""
    a, b = lab.node("a", disk_bytes=48 * MIB), lab.node("b")
    a.volrep("add", "v", "--image", sparse(lab.root / "elsewhere.img", 16 * MIB))
    a.wait()
    b.stop()
    fill(a)
    return a, b


def flip_every(path, needle):
    """Rots each stored copy of some bytes."""
    stored, count = path.read_bytes(), 0
    at = stored.find(needle)
    while at >= 0:
        put(path, at, bytes([stored[at] ^ 1]))
        at, count = stored.find(needle, at + 1), count + 1
    assert count


def test_kills_and_power_cuts_at_random_moments(lab):
    crashes.torment(lab, rounds=8, seed=1)


def test_io_goes_on_through_a_reload_and_a_dead_agent(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(8 * MIB)
    a.volrep("add", "n", "--size", "8M")
    uri = a.frontend("nbd", "n")
    fio = f"fio --thread --name=x --ioengine=nbd --uri={uri} --rw=randwrite --verify=crc32c --loops=1000"
    client = lab.enter_context(
        crashes.background(*fio.split(), "--iodepth=8", "--verify_state_save=0", "--rate_iops=2000")
    )
    writer, device = Writer(8 * MIB), a.frontend("device")
    with writer.running(device):
        for disturb in (a.kill_agent, lambda: a.volrep("reload"), b.kill_agent, a.kill_agent):
            writer.await_more()
            disturb()
        pid = a.status()["agent_pid"]
        a.process.send_signal(signal.SIGHUP)
        a.await_agent(other_than=pid)
        writer.await_more()
    assert writer.error is None and client.poll() is None and a.frontend("device") == device
    a.wait()
    assert writer.moment_of(b.export()) == len(writer.writes)


@pytest.mark.parametrize("command", ["stop", "start"])
def test_what_a_killed_keeper_left_is_cleared(lab, command):
    a = lab.node("a")
    put(image := a.add(MIB, wait=False), 0, b"flushed")
    a.kill()
    with pytest.raises(OSError):
        get(image, 0, 7)
    if command == "start":
        a.start()
        assert get(a.frontend("device"), 0, 7) == b"flushed"
        a.signal(signal.SIGTERM)
        assert a.process.wait(30) == 0
    else:
        a.volrep("stop")
    assert get(image, 0, 7) == b"flushed"
    assert leftovers_under(lab.root) == ([], [])


def test_a_stop_is_clean_however_often_it_is_signalled(lab):
    a = lab.node("a")
    a.add(MIB, wait=False)
    agent = os.pidfd_open(a.status()["agent_pid"])
    lab.callback(os.close, agent)
    with contextlib.suppress(ProcessLookupError):
        for _ in range(20_000):
            signal.pidfd_send_signal(agent, signal.SIGTERM)
    assert a.process.wait(30) == 0
    assert "node a has stopped" in a.log and leftovers_under(lab.root) == ([], [])


def test_a_power_cut_costs_only_what_changed(lab):
    a, b = lab.node("a", disk_bytes=256 * MIB), lab.node("b")
    put(a.add(64 * MIB), 0, os.urandom(32 * MIB))
    a.stop()
    a.start()
    put(a.frontend("file"), 9 * MIB, os.urandom(8 * KIB))
    with open(a.frontend("file"), "r+b", buffering=0) as unflushed:
        unflushed.write(b"the backup gets this, and the image loses it")
    a.wait()
    a.cut_power()
    a.restore_power()
    a.start()
    assert_same(a, b)
    assert a.backup()["sent_bytes"] < 64 * KIB and "every block" not in a.log


def test_overflow_keeps_the_backup_promotable_and_status_says_why(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(16 * MIB, "--set", "log-size=1MiB", "--set", "bandwidth=512KiB/s", "--set", "rpo=2s")
    writer = Writer(16 * MIB)
    writer.write(a.frontend("file"), 20)
    a.wait()
    with writer.running(a.frontend("file")):
        eventually(lambda: a.backup()["state"] == "catching-up" and a.backup()["warning"], 60)
        assert a.backup()["promotable"] and a.volume()["log_bytes"] <= MIB
        assert writer.moment_of(b.export()) >= 20
        b.kill_agent()
        assert writer.moment_of(b.export()) >= 20
        a.volrep("status", "--check", code=1)
    a.kill()
    b.volrep("failover", "v", "--force")
    assert 20 <= writer.moment_of(b.frontend("file")) < len(writer.writes)
    b.volrep("set", "v", "bandwidth=unlimited")
    a.start()
    assert_same(b, a)


def test_a_full_backup_costs_only_lag(lab):
    a, b = lab.node("a"), lab.node("b", disk_bytes=96 * MIB)
    a.add(16 * MIB)
    writer = Writer(16 * MIB)
    writer.write(a.frontend("file"), 100)
    a.wait()
    fill(b)
    writer.write(a.frontend("file"), 3000)
    eventually(lambda: a.backup()["state"] == "failed")
    assert "space" in a.backup()["error"]
    assert writer.moment_of(b.export()) >= 100
    make_room(b)
    assert_same(a, b)
    assert a.backup()["error"] is None


def test_a_full_state_directory_on_the_primary_costs_only_the_log(lab):
    a, b = full_primary_and_absent_backup(lab)
    writer = Writer(16 * MIB)
    writer.write(a.frontend("file"), 6000)
    eventually(lambda: any("space" in text for text in a.volume()["attention"]))
    a.kill_agent()
    b.start()
    a.wait()
    assert writer.moment_of(b.export()) == 6000
    make_room(a)
    eventually(lambda: not a.volume()["attention"])


def test_the_warning_of_a_full_log_ends_with_its_cause(lab):
    a, b = full_primary_and_absent_backup(lab)
    Writer(16 * MIB).write(a.frontend("file"), 600)
    eventually(lambda: any("log cannot be written" in text for text in a.volume()["attention"]))
    b.start()
    a.wait()
    make_room(a)
    eventually(lambda: not a.volume()["attention"])


def test_a_member_that_joined_while_no_file_could_be_made_is_saved_later(lab):
    _, full = lab.node("a"), lab.node("full", disk_bytes=16 * MIB)
    (hoard := full.home / "hoard").mkdir()
    with pytest.raises(OSError, match="No space"):
        for number in itertools.count():
            (hoard / str(number)).touch()
    late, members = lab.node("late"), full.directory / "members.json"
    eventually(lambda: "the state directory cannot be written" in full.log)
    assert late.address not in members.read_text()
    shutil.rmtree(hoard)
    eventually(lambda: late.address in members.read_text())


def test_the_warning_of_a_backup_without_a_home_ends_with_the_volume(lab):
    a, b = lab.node("a"), lab.node("b")
    run("mount", "-t", "tmpfs", "-o", "nr_inodes=1", "none", b.directory / "volumes")
    a.add(MIB, wait=False)
    eventually(lambda: any("backup of v" in text for text in b.status()["attention"]))
    a.volrep("remove", "v")
    eventually(lambda: not b.status()["attention"])


def test_a_write_that_the_primarys_disk_refuses_diverges_nothing(lab):
    a, b = lab.node("a", disk_bytes=48 * MIB), lab.node("b")
    a.add(256 * MIB)
    assert run("dd", "if=/dev/urandom", f"of={a.frontend('file')}", "bs=1000k", "conv=notrunc", check=False).returncode
    assert_same(a, b)


def test_a_damaged_log_is_never_applied(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(8 * MIB)
    b.stop()
    put(a.frontend("file"), MIB, data := os.urandom(MIB))
    a.stop()
    flip_every(a.folder() / "log.mdb", data[1000:1032])
    b.start()
    a.start()
    assert_same(a, b)
    assert get(b.frontend("image"), MIB, MIB) == data


@pytest.mark.parametrize("name", ["log.mdb", "intent.map", "staged.mdb"])
def test_a_ruined_file_is_rebuilt(lab, name):
    a, b = lab.node("a"), lab.node("b")
    put(a.add(8 * MIB), 0, os.urandom(8 * MIB))
    a.wait()
    b.stop()
    put(a.frontend("file"), 0, b"the backup has not got this")
    a.stop()
    for path in (*a.directory.rglob(name), *b.directory.rglob(name))[:1]:
        path.write_bytes(os.urandom(path.stat().st_size))
    b.start()
    a.start()
    assert_same(a, b)
    assert a.backup()["sent_bytes"] < MIB


@pytest.mark.parametrize("had_the_only_vote", [False, True])
def test_a_ruined_metadata_store_is_learnt_again(lab, had_the_only_vote):
    a, b = lab.node("a"), lab.node("b")
    if not had_the_only_vote:
        lab.node("w", "--witness")
    a.add(MIB)
    a.stop()
    (a.directory / "cluster.mdb").write_bytes(os.urandom(64 * KIB))
    a.start()
    put(a.frontend("file"), 0, b"served meanwhile")
    assert_same(a, b)
    if had_the_only_vote:
        assert "--force" in a.volrep("set", "v", "rpo=1m", code=4).stderr
        b.volrep("node", "remove", "--force")
    a.volrep("set", "v", "rpo=1m")
    assert_same(a, b)


@pytest.mark.parametrize("side", [0, 1], ids=["primary", "backup"])
@pytest.mark.parametrize("how", ["stop", "kill"])
def test_an_image_changed_while_stopped_is_compared(lab, side, how):
    nodes = a, b = lab.node("a"), lab.node("b")
    put(a.add(16 * MIB), 0, os.urandom(MIB))
    a.wait()
    image, node = nodes[side].frontend("image"), nodes[side]
    if how == "kill":
        node.stop()
        node.start()
        put(a.frontend("file"), 0, b"leaves a mark") if node is a else a.wait()
        node.kill()
    node.volrep("stop", code=None)
    time.sleep(0.05)  # file times move in ticks
    put(image, 13 * MIB, b"behind its back")
    node.start()
    assert_same(a, b)
    assert (get(b.frontend("image"), 13 * MIB, 6) == b"behind") == (node is a)


def test_a_truncated_primary_leaves_the_backup_alone(lab):
    a, b = lab.node("a"), lab.node("b")
    put(image := a.add(8 * MIB), 0, data := os.urandom(8 * MIB))
    a.stop()
    os.truncate(image, MIB)
    a.start()
    assert "cut" in a.volrep("wait", "v", code=1).stderr
    b.volrep("failover", "v")
    assert get(b.frontend("file"), 0, 8 * MIB) == data
    eventually(lambda: a.volume()["role"] == "backup")
    a.volrep("adopt", "v", "--image", image, code=2)
    os.truncate(image, 0)
    a.volrep("adopt", "v", "--image", image)
    assert_same(b, a)


@pytest.mark.parametrize("loss", ["truncated", "deleted"])
def test_a_backup_that_lost_its_image_is_seeded_again(lab, loss):
    a, b = lab.node("a"), lab.node("b")
    put(a.add(8 * MIB), 0, os.urandom(8 * MIB))
    a.wait()
    image = b.frontend("image")
    b.stop()
    os.truncate(image, MIB) if loss == "truncated" else os.unlink(image)
    b.start()
    assert_same(a, b)


@pytest.mark.parametrize("side", [0, 1], ids=["primary", "backup"])
def test_a_state_directory_restored_from_an_old_copy(lab, side):
    nodes = a, b = lab.node("a"), lab.node("b")
    node = nodes[side]
    put(a.add(8 * MIB), 0, os.urandom(8 * MIB))
    a.wait()
    node.stop()
    run("cp", "-a", node.directory, old := lab.new_path())
    node.start()
    put(a.frontend("file"), 3 * MIB, b"after the copy")
    a.volrep("set", "v", "rpo=11s")
    a.wait()
    for stopped in nodes:
        stopped.stop()
    shutil.rmtree(node.directory)
    run("cp", "-a", old, node.directory)
    for started in nodes:
        started.start()
    put(a.frontend("file"), 5 * MIB, b"after the restore")
    assert_same(a, b)
    assert get(b.frontend("image"), 3 * MIB, 14) == b"after the copy"
    eventually(lambda: a.volume()["settings"]["rpo"] == b.volume()["settings"]["rpo"] == "11s")


def test_verify_is_exact_under_load(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(24 * MIB)
    writer = Writer(16 * MIB)
    with writer.running(a.frontend("file")):
        writer.await_more()
        assert a.json("verify", "v")["differences"] == []
        put(b.frontend("image"), 20 * MIB + 5000, b"rot")
        rot = [{"node": "b", "disk": 0, "offset_bytes": 20 * MIB + 4096, "length_bytes": 4096, "damaged": "b"}]
        assert b.json("verify", "v", code=1)["differences"] == rot
        b.volrep("status", "--check", code=1)
        eventually(lambda: get(b.frontend("image"), 20 * MIB + 5000, 3) == bytes(3))  # it heals what it knows of
        put(b.frontend("image"), 20 * MIB + 5000, b"rot")
        repaired = a.json("verify", "v", "--repair")
    assert (repaired["differences"], repaired["repaired"]) == ([], rot)
    assert_same(a, b)
    assert b.volume()["last_verify"]["passed"]
    b.kill()
    assert a.json("verify", "v", code=1)["unverified"][0]["node"] == "b"


def test_a_write_to_the_copy_does_not_pass_in_silence(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(MIB)
    put(b.frontend("image"), 0, b"by mistake")
    assert "verify" in b.volrep("status", "--check", code=1).stderr
    a.volrep("verify", "v", "--repair")
    b.volrep("status", "--check")


def test_a_node_changes_its_name_and_address(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(MIB)
    b.stop()
    b.start("--name", "renamed", "--listen", moved := f"127.0.0.2:{b.port}")
    put(a.frontend("file"), 0, b"finds it")
    assert_same(a, b)
    eventually(lambda: ("renamed", moved) in [(node["name"], node["address"]) for node in a.status()["nodes"]])
    assert a.backup()["node"] == "renamed" and a.backup()["sent_bytes"] < 16 * KIB


def test_a_write_around_the_primarys_frontends_does_not_pass_in_silence(lab):
    a, b = lab.node("a"), lab.node("b")
    os.link(image := sparse(a.home / "v.img", 4 * MIB), hard_link := a.home / "link")
    a.volrep("add", "v", "--image", image)
    os.utime(image)
    put(image, 0, b"by the file")
    a.wait()
    a.volrep("status", "--check")
    time.sleep(0.05)  # file times move in ticks
    put(hard_link, MIB, b"around it")
    assert_same(a, b)
    a.volrep("status", "--check", code=1)
