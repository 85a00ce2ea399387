"""Changes of primary: planned, forced and automatic."""

import os
import signal
import subprocess

import pytest

from support.machine import KIB, MIB, eventually, get, put, run
from support.network import Network
from support.nodes import assert_same
from support.writer import Writer

pytestmark = pytest.mark.root


def serving(*nodes):
    return [node for node in nodes if node.volume()["disks"][0]["file"]]


def test_twenty_switchovers_lose_and_recopy_nothing(lab):
    nodes = [lab.node(name) for name in "abc"]
    nodes[0].add(16 * MIB, "--copies", "2")
    writer = Writer(16 * MIB)
    writer.write(nodes[0].frontend("device"), 1000)
    for turn in range(20):
        old, new = nodes[turn % 3], nodes[(turn + 1) % 3]
        writer.write(old.frontend("device"), 5)
        nodes[turn // 3 % 3].volrep("switchover", "v", "--to", new.name)
        assert serving(*nodes) == [new] and new.volume()["generation"] == turn + 2
        new.wait()
        assert sum(backup["sent_bytes"] for backup in new.volume()["backups"]) < 64 * KIB
    assert writer.moment_of(nodes[2].frontend("file")) == len(writer.writes)
    assert_same(nodes[2], *nodes[:2])
    assert not any(node.volume()["diverged_bytes"] or "every block" in node.log for node in nodes)


def test_a_refused_switchover_changes_nothing(lab):
    a, b, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    a.add(16 * MIB)
    device = a.frontend("device")
    with open(device, "rb"):
        assert str(os.getpid()) in b.volrep("switchover", "v", "--to", "b", code=4).stderr
    a.volrep("switchover", "v", "--to", "w", code=2)
    a.volrep("switchover", "v", "--to", "a")
    b.kill()
    a.volrep("switchover", "v", "--to", "b", code=4)
    assert (a.frontend("device"), a.volume()["generation"]) == (device, 1)


@pytest.mark.parametrize("victim", [0, 1], ids=["old", "new"])
@pytest.mark.parametrize("hook", ["demote", "promote"])
def test_an_interrupted_switchover_leaves_one_primary(lab, hook, victim):
    nodes = a, b = lab.node("a"), lab.node("b")
    lab.node("w", "--witness")
    put(a.add(4 * MIB), 0, data := os.urandom(MIB))
    once = lab.new_path()
    for node in nodes:
        node.hook(hook, f"mkdir {once} && kill -9 -{nodes[victim].process.pid}; true")
    a.volrep("switchover", "v", "--to", "b", code=None)
    nodes[victim].process.wait(30)
    nodes[victim].start()
    eventually(lambda: len({node.volume()["primary"] for node in nodes}) == 1 and serving(*nodes))
    (primary,) = serving(*nodes)
    assert get(primary.frontend("file"), 0, MIB) == data
    assert_same(primary, b if primary is a else a)


def test_hooks_let_a_mounted_volume_move(lab):
    nodes = a, b = lab.node("a"), lab.node("b")
    a.add(32 * MIB)
    run("mkfs.ext4", "-qF", a.frontend("device"))
    for node in nodes:
        (node.home / "mnt").mkdir()
        node.hook("promote", f'mountpoint -q {node.home}/mnt || mount "$VOLREP_DEVICE" {node.home}/mnt')
        node.hook("demote", f'test "$1" = v && umount {node.home}/mnt')
    run("mount", a.frontend("device"), a.home / "mnt")
    (a.home / "mnt/note").write_text("moves along")
    with open(a.home / "mnt/note"):
        assert "busy" in a.volrep("switchover", "v", "--to", "b", code=1).stderr
    a.volrep("switchover", "v", "--to", "b")
    assert (b.home / "mnt/note").read_text() == "moves along" and not (a.home / "mnt/note").exists()
    run("umount", b.home / "mnt")


def test_a_hook_that_hangs_is_killed(lab):
    a = lab.node("a")
    a.stop()
    a.environment["VOLREP_HOOK_TIMEOUT"] = "1s"
    a.start()
    lab.node("b")
    a.add(MIB, "--set", "history=1h")
    a.hook("freeze", "sleep 1000")
    a.hook("thaw", f"touch {lab.root}/thawed")
    assert "killed" in a.volrep("mark", "v", "never", code=1).stderr
    assert (lab.root / "thawed").exists()


def test_a_superseded_primary_is_fenced_and_its_writes_are_set_aside(lab):
    network = Network(lab)
    a, b = network.node("a"), network.node("b")
    put(a.add(32 * MIB), 0, shared := os.urandom(32 * MIB))
    a.wait()
    assert b.json("failover", "v", "--dry-run")["loss"]["primary_answers"]
    b.volrep("failover", "v", "--force", code=4)
    network.cut([a], [b])
    put(a.frontend("device"), 8 * KIB, b"never shipped".ljust(4 * KIB))
    b.volrep("failover", "v", code=4)
    b.volrep("failover", "v", "--force")
    put(b.frontend("device"), 4 * KIB, os.urandom(12 * KIB))
    a.volrep("set", "v", "rpo=7s", code=None)
    with open(a.frontend("file"), "r+b", buffering=0) as stale:
        network.heal()
        eventually(lambda: a.volume()["role"] == "backup")
        with pytest.raises(OSError):
            stale.write(b"fenced")
    put(b.frontend("file"), 20 * MIB, b"long after")
    assert_same(b, a)
    assert a.volume()["diverged_bytes"] == 4 * KIB and b.backup()["sent_bytes"] < 256 * KIB
    stranded = shared[: 8 * KIB] + b"never shipped".ljust(4 * KIB) + shared[12 * KIB :]
    a.kill_agent()
    assert a.export("--diverged").read_bytes() == stranded
    eventually(lambda: a.status()["quorum"] and b.status()["quorum"])
    b.volrep("switchover", "v", "--to", "a")
    assert [path.read_bytes() == stranded for path in a.folder().glob("diverged-*.img")] == [True]
    assert_same(a, b)


def test_set_aside_writes_can_be_discarded(lab):
    b, a = lab.node("b"), lab.node("a")  # the founder of a pair keeps its vote while it is stopped
    a.add(8 * MIB)
    b.stop()
    put(a.frontend("file"), 0, b"stranded")
    a.stop()
    b.start()
    b.volrep("failover", "v")
    a.start()
    assert_same(b, a)
    a.volrep("status", "--check", code=1)
    assert get(a.export("--diverged"), 0, 8) == b"stranded"
    a.volrep("discard", "v")
    a.volrep("status", "--check")
    a.volrep("export", "v", lab.new_path(), "--diverged", code=2)


def test_a_primary_that_hears_nobody_serves_and_says_so(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(MIB)
    b.stop()
    a.stop()
    a.start()
    assert a.volume()["waiting_for"] and not serving(a)
    a.frontend("file")
    assert any("confirmed" in text for text in a.volume()["attention"])
    b.start()
    eventually(lambda: not a.volume()["attention"])


def test_failover_first_pulls_what_a_fresher_backup_has(lab):
    a, b, c = lab.node("a"), lab.node("b"), lab.node("c")
    a.add(16 * MIB, "--copies", "2")
    writer = Writer(16 * MIB)
    writer.write(a.frontend("file"), 500)
    a.wait()
    b.stop()
    writer.write(a.frontend("file"), 50)
    eventually(lambda: a.backup(c)["lag_bytes"] == 0)
    b.launch()
    a.kill()
    b.await_agent()
    eventually(lambda: b.status()["nodes"][2]["online"])
    assert b.json("failover", "v", "--force")["loss"]["pulled_from"] == "c"
    assert writer.moment_of(b.frontend("file")) == 550
    a.start()
    assert_same(b, a, c)
    assert b.backup(c)["sent_bytes"] < 4 * KIB and a.volume()["diverged_bytes"] == 0


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_failover_does_not_pull_the_older_image_of_a_former_primary(lab, mode):
    a, b, c, _ = lab.node("a"), lab.node("b"), lab.node("c"), lab.node("w", "--witness")
    put(a.add(MIB, "--copies", "2", "--set", f"mode={mode}"), 0, b"old")
    a.wait()
    a.stop()
    c.volrep("failover", "v")
    put(c.frontend("file"), 0, b"new")
    eventually(lambda: get(b.export(), 0, 3) == b"new" and (mode == "async" or c.backup(b)["current"]))
    c.kill()
    a.start()
    eventually(lambda: a.volume()["copy_time"])
    assert b.json("failover", "v", "--force")["loss"]["pulled_from"] is None
    assert get(b.frontend("file"), 0, 3) == b"new"


def test_backups_ahead_and_behind_follow_a_new_primary_by_difference(lab):
    a, b, ahead, behind = (lab.node(name) for name in ("a", "b", "ahead", "behind"))
    put(a.add(256 * MIB, "--copies", "3"), 0, os.urandom(16 * MIB))
    a.wait()
    for leaving, staying in ((behind, b), (b, ahead)):
        leaving.stop()
        put(a.frontend("file"), len(leaving.name) * MIB, os.urandom(64 * KIB))
        eventually(lambda staying=staying: a.backup(staying)["lag_bytes"] == 0)
    ahead.stop()
    a.kill()
    b.start()
    b.volrep("failover", "v", "--force")
    for node in (a, ahead, behind):
        node.start()
    assert_same(b, a, ahead, behind)
    assert all(backup["sent_bytes"] < 256 * KIB for backup in b.volume()["backups"])


def test_sync_mode_goes_on_without_a_backup_only_after_the_quorum_knows(lab):
    a, b, w = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    a.add(4 * MIB, "--set", "mode=sync")
    live = b.frontend("nbd").replace("///v?", "///v@live?")
    for pattern in range(1, 20):
        put(a.frontend("device"), 0, bytes([pattern]) * 512)
        run("qemu-io", "-r", "-f", "raw", "-c", f"read -P {pattern} 0 512", live)
    b.kill()
    put(a.frontend("device"), 0, b"b lacks this")
    assert not w.backup()["current"]
    a.kill()
    b.start()
    assert run("qemu-io", "-r", "-f", "raw", "-c", "read 0 512", live, check=False).returncode
    assert "out of date" in b.volrep("failover", "v", code=4).stderr
    b.volrep("failover", "v", "--force")


def test_sync_flushes_wait_while_there_is_no_quorum(lab):
    network = Network(lab)
    a, b, w = network.node("a"), network.node("b"), network.node("w", "--witness")
    a.add(4 * MIB, "--set", "mode=sync")
    network.cut([a], [b, w])
    with subprocess.Popen(
        ["dd", "if=/dev/urandom", f"of={a.frontend('file')}", "count=1", "conv=notrunc,fsync"]
    ) as flusher:
        eventually(lambda: a.volume()["waiting_for"])
        assert flusher.poll() is None
        network.heal()
        assert flusher.wait(60) == 0
    assert_same(a, b)


@pytest.mark.parametrize("fault", ["frozen", "cut off"])
def test_automatic_failover_never_has_two_writers(lab, fault):
    network = Network(lab)
    a, b, w = network.node("a"), network.node("b"), network.node("w", "--witness")
    client, _ = network.host("client")
    a.add(8 * MIB, "--set", "mode=sync", "--set", "failover=auto", "--set", "address=192.0.2.100/24%eth0")
    knock = [*client, "bash", "-c", "exec 3<>/dev/tcp/192.0.2.100/7440"]
    run(*knock)
    writer, stale = Writer(8 * MIB), a.frontend("file")
    b.hook("promote", f"cp $VOLREP_FILE {lab.root}/taken-over")
    with writer.running(stale):
        writer.await_more()
        a.signal(signal.SIGSTOP) if fault == "frozen" else network.cut([a], [b, w])
        b.frontend("file")
        completed = writer.completed
        run(*knock)
        hardware = run(*b.prefix, "ip", "-brief", "link", "show", "eth0").stdout.split()[2]
        assert hardware in run(*client, "ip", "neigh", "show", "192.0.2.100").stdout
        a.signal(signal.SIGCONT) if fault == "frozen" else network.heal()
        eventually(lambda: writer.error)
    assert writer.completed == completed
    assert_same(b, a)
    assert writer.moment_of(lab.root / "taken-over") >= writer.flushed > 0
    assert "192.0.2.100" not in run(*a.prefix, "ip", "addr").stdout


@pytest.mark.parametrize(("service", "own", "bits"), [("192.0.2.100", None, 24), ("2001:db8::100", "2001:db8::3", 64)])
def test_neighbours_are_told_when_the_service_address_moves(lab, service, own, bits):
    network = Network(lab)
    a, b = network.node("a"), network.node("b")
    client, _ = network.host("client")
    if own:
        run(*client, "ip", "addr", "add", f"{own}/{bits}", "dev", "eth0", "nodad")
    a.add(MIB, "--set", f"address={service}/{bits}%eth0")

    def holds(node):
        return f" {service}/{bits} " in run(*node.prefix, "ip", "addr").stdout

    def client_would_send_to(node):
        hardware = run(*node.prefix, "ip", "-brief", "link", "show", "eth0").stdout.split()[2]
        return hardware in run(*client, "ip", "neigh", "show", service).stdout

    eventually(lambda: holds(a))
    run(*client, "bash", "-c", f"echo >/dev/udp/{service}/9")
    eventually(lambda: client_would_send_to(a))
    a.volrep("switchover", "v", "--to", "b")
    eventually(lambda: client_would_send_to(b))  # the client has sent nothing since, so it cannot have asked
    assert holds(b) and not holds(a)
    b.stop()
    assert not holds(b)


def test_automatic_failover_needs_three_voters_and_spares_a_healthy_primary(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(4 * MIB)
    a.volrep("set", "v", "failover=auto", code=4)
    lab.node("w", "--witness")
    a.volrep("set", "v", "failover=auto")
    a.wait()
    writer = Writer(4 * MIB)
    with writer.running(a.frontend("device")):
        b.kill()
        eventually(lambda: not a.backup()["current"])
        writer.await_more()
        b.start()
        eventually(lambda: a.backup()["current"])
    assert writer.error is None and a.volume()["generation"] == 1


def test_a_mark_undoes_what_came_after_it(lab):
    a, b, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    a.add(8 * MIB)
    a.volrep("mark", "v", "early", code=2)
    a.volrep("set", "v", "history=1h")
    a.hook("freeze", f"echo freeze $VOLREP_VOLUME >> {lab.root}/hooks")
    a.hook("thaw", f"echo thaw >> {lab.root}/hooks")
    writer = Writer(8 * MIB)
    for label in ("first", "second"):
        writer.write(a.frontend("file"), 300)
        b.volrep("mark", "v", label)
    writer.write(a.frontend("file"), 300)
    a.wait()
    b.kill_agent()
    assert (lab.root / "hooks").read_text().split() == ["freeze", "v", "thaw"] * 2
    times = {point["label"]: point["time"] for point in a.json("points", "v")["points"]}
    assert writer.moment_of(b.export("--at", "first")) == writer.moment_of(a.export("--at", times["first"])) == 300
    assert writer.moment_of(b.export("--at", "0s")) == 900
    assert b.json("points", "v")["points"][0]["time"] in b.volrep("export", "v", "x", "--at", "2h", code=1).stderr
    assert "'second'" in b.volrep("export", "v", "x", "--at", "secnod", code=1).stderr
    b.volrep("drill", "v", "--at", "second", "--check", f"cp $VOLREP_DEVICE {lab.root}/drilled")
    assert writer.moment_of(lab.root / "drilled") == 600
    a.stop()
    b.volrep("failover", "v", "--at", "second")
    assert writer.moment_of(b.frontend("file")) == 600
    a.start()
    assert_same(b, a)
    assert writer.moment_of(a.export("--diverged")) == 900


@pytest.mark.parametrize("bound", ["history=1s", "history-size=1MiB"])
def test_history_is_bounded(lab, bound):
    a, b = lab.node("a"), lab.node("b")
    put(a.add(4 * MIB, "--set", "history=1h"), 0, os.urandom(4 * MIB))
    a.volrep("mark", "v", "old")
    put(a.frontend("file"), 0, os.urandom(4 * MIB))
    a.volrep("mark", "v", "new")
    a.volrep("set", "v", bound)
    eventually(lambda: "old" not in [point["label"] for point in b.json("points", "v")["points"]])
    assert "oldest" in b.volrep("export", "v", "x", "--at", "old", code=1).stderr
    run("cmp", b.export("--at", "new"), a.frontend("file"))
