"""Real nodes that archive to a folder."""

import base64
import os
import shutil
from pathlib import Path

import pytest

from support.machine import MIB, eventually, get, mount_new_filesystem, put, run, throughout
from support.nodes import VOLREP
from support.writer import Writer

pytestmark = pytest.mark.root


class Archive:
    def __init__(self, lab, folder=None):
        self._lab, self.folder, self.key = lab, folder or lab.new_path(), lab.new_path()
        self.options = [f"file://{self.folder}", "--key-file", self.key]

    def add(self, node, *arguments, name="v", code=0):
        done = node.volrep("archive", "add", name, *self.options, "--every", "200ms", *arguments, code=code)
        return done.stdout + done.stderr

    def restore(self, *arguments, disks=1):
        files = [self._lab.new_path() for _ in range(disks)]
        run(VOLREP, "restore", self.options[0], *files, *self.options[1:], *arguments)
        return files

    def assert_has(self, node):
        node.wait()
        run("cmp", node.frontend("file"), *self.restore())

    def objects(self):
        return set(self.folder.glob("p*/*"))


def shown(node, of=None):
    return next(found for found in node.volume()["archives"] if found["node"] == (of or node).name)


def test_a_lone_primary_archives_all_its_disks_through_a_kill_a_resize_and_a_power_cut(lab):
    a, archive, writer = lab.node("a", disk_bytes=200 * MIB), Archive(lab), Writer(4 * MIB, 4 * MIB)
    a.volrep("add", "v", "--size", "4M", "--size", "4M", "--size", "16M")
    files = [a.frontend("file", disk=disk) for disk in range(3)]
    put(files[2], 0, noise := os.urandom(16 * MIB))
    assert "Keep a copy" in archive.add(a)
    writer.write(files[:2], 100)
    a.volrep("mark", "v", "early")
    a.volrep("status", "--check")
    with writer.running(files[:2]):
        a.kill_agent()
        a.volrep("resize", "v", "+1M", "--disk", 2)
        before = writer.completed
        a.volrep("mark", "v", "busy")
        after = writer.completed + 1
        a.cut_power()
    assert writer.moment_of(*archive.restore("--at", "early", disks=3)[:2]) == 100
    assert before <= writer.moment_of(*archive.restore("--at", "busy", disks=3)[:2]) <= after
    *last, grown = archive.restore(disks=3)
    assert writer.moment_of(*last) >= before and grown.read_bytes() == noise + bytes(MIB)

    a.restore_power()
    (a.folder() / "intent.map").unlink()  # so that every block is suspect
    a.start()
    a.wait()
    assert shown(a)["sent_bytes"] < 8 * MIB
    for disk, restored in enumerate(archive.restore(disks=3)):
        assert restored.read_bytes() == Path(a.frontend("file", disk=disk)).read_bytes()
    put(a.frontend("file"), 0, b"last")
    a.stop()
    assert get(archive.restore(disks=3)[0], 0, 4) == b"last"


def test_a_store_that_is_frozen_full_or_gone_costs_only_lag(lab):
    (disk := lab.new_path()).mkdir()
    mount_new_filesystem(lab.new_path(), 48 * MIB, disk)
    a, archive = lab.node("a"), Archive(lab, disk / "archive")
    a.volrep("add", "v", "--size", "16M", "--set", "log-size=2M", "--set", "rpo=1s")
    archive.add(a)
    a.wait()
    file, idle = a.frontend("file"), archive.objects()
    throughout(lambda: archive.objects() == idle, 0.6)

    run("fsfreeze", "--freeze", disk)
    try:
        for _ in range(8):
            put(file, 0, os.urandom(8 * MIB))
        eventually(lambda: "over the rpo" in str(a.volume()["attention"]))
        assert a.volume()["log_bytes"] <= 4 * MIB
        assert "Timed out" in a.volrep("wait", "v", "--timeout", "0.1s", code=1).stderr
    finally:
        run("fsfreeze", "--unfreeze", disk)
    archive.assert_has(a)
    assert shown(a)["sent_bytes"] < 32 * MIB

    run("fallocate", "--length", shutil.disk_usage(disk).free - MIB, disk / "ballast")
    put(file, 0, os.urandom(4 * MIB))
    eventually(lambda: "No space" in (shown(a)["error"] or ""))
    assert "No space" in a.volrep("status", "--check", code=1).stderr
    a.volrep("mark", "v", "lost", code=4)
    (disk / "ballast").unlink()
    archive.assert_has(a)

    archive.folder.rename(disk / "away")
    put(file, 0, b"meanwhile")
    eventually(lambda: "no longer there" in (shown(a)["error"] or ""))
    assert not archive.folder.exists()
    (disk / "away").rename(archive.folder)
    archive.assert_has(a)
    assert shown(a)["state"] == "streaming" and not a.volume()["attention"]


def test_a_standby_goes_on_after_a_failover_and_the_old_primary_cannot_come_back(lab):
    b, a, archive, writer = lab.node("b"), lab.node("a"), Archive(lab), Writer(4 * MIB)
    a.volrep("add", "v", "--size", "20M")
    put(a.frontend("file"), 4 * MIB, os.urandom(16 * MIB))
    archive.add(a)
    a.wait()
    assert "stands by" in archive.add(b)
    eventually(lambda: shown(a, b)["writer"] == "a")
    b.stop()
    put(a.frontend("file"), 5 * MIB, b"only on a")
    assert f"file://{archive.folder}" in a.volrep("mark", "v", "doomed").stdout
    a.kill()
    b.start()
    b.volrep("failover", "v")
    writer.write(b.frontend("file"), 50)
    eventually(lambda: shown(b)["state"] == "streaming" and shown(b)["sent_bytes"])
    a.start()
    eventually(lambda: shown(a)["writer"] == "b")
    archive.assert_has(b)
    assert shown(b)["sent_bytes"] < 4 * MIB
    assert get(archive.restore("--at", "doomed")[0], 5 * MIB, 9) == b"only on a"

    # Now from a backup, which takes over when the primary gives the archive up.
    b.volrep("archive", "remove", "v")
    assert not list(b.folder().glob("archive*"))
    eventually(lambda: shown(b, a)["state"] == "streaming")
    with writer.running(b.frontend("file")):
        b.wait()
        before = writer.completed
        assert f"file://{archive.folder}" in b.volrep("mark", "v", "busy").stdout
        after = writer.completed + 1
        a.kill_agent()
    assert before <= writer.moment_of(*archive.restore("--at", "busy")) <= after
    archive.assert_has(b)
    b.volrep("switchover", "v", "--to", "a")
    writer.write(a.frontend("file"), 50)
    archive.assert_has(a)


def test_old_points_expire_damage_is_left_behind_and_secrets_stay_in_one_file(lab):
    a, archive = lab.node("a"), Archive(lab)
    a.volrep("add", "v", "--size", "1M")
    a.volrep("add", "other", "--size", "1M")
    archive.add(a, "--every", "10ms", "--keep", "200ms")
    file, first = a.frontend("file"), set()

    def has_expired():
        put(file, 0, os.urandom(MIB))
        a.call("wait", volume="v", seconds=None)
        first.update([] if first else archive.objects())
        return not first & archive.objects()

    eventually(has_expired, 120)
    archive.assert_has(a)
    for pack in archive.folder.glob("packs/*"):
        pack.unlink(missing_ok=True)
    eventually(lambda: put(file, 0, b"again") or "A new base is being uploaded" in a.log)
    archive.assert_has(a)

    assert "another volume" in archive.add(a, name="other", code=4)
    assert "archive remove" in Archive(lab).add(a, code=4)
    secret = archive.key.read_text().split("-")[-1].strip()
    archive.key.unlink()
    assert "does not exist" in archive.add(a, code=2) and not archive.key.exists()
    archive.key.write_bytes(os.urandom(32).hex().encode())
    assert "not the key" in archive.add(a, code=2)
    stored = a.folder() / "archive-secrets.json"
    spellings = [secret.encode(), bytes.fromhex(secret), base64.b64encode(bytes.fromhex(secret))]
    places = [a.log_path, *(path for path in a.directory.rglob("*") if path.suffix in (".json", ".mdb"))]
    assert [path for path in places if any(found in path.read_bytes() for found in spellings)] == [stored]
    assert stored.stat().st_mode & 0o777 == 0o600
