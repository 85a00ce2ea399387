"""The main job, through every frontend."""

import os
import stat

import pytest

from support.machine import GIB, KIB, MIB, allocated_bytes, eventually, get, put, run, sparse
from support.nodes import Node, assert_same
from support.writer import Writer

pytestmark = pytest.mark.root


def test_three_commands_replicate_a_filesystem(lab):
    image = sparse(lab.root / "my disk.img", 128 * MIB)
    backup = lab.node("backup")
    primary = lab.node("primary", image)
    run("mkfs.ext4", "-qF", device := primary.frontend("device", "my-disk"))
    with lab.mounted(device) as folder:
        (folder / "kept").write_bytes(data := os.urandom(3 * MIB))
    primary.wait("my-disk")
    run("e2fsck", "-fn", copy := backup.export(name="my-disk"))
    with lab.mounted(copy) as folder:
        assert (folder / "kept").read_bytes() == data
    assert backup.volrep("status", "--check").returncode == 0


def test_the_first_node_to_join_becomes_the_backup(lab):
    put(image := sparse(lab.root / "v.img", 4 * MIB + 3), 4 * MIB, b"end")
    a = lab.node("a", image)
    assert a.volume()["backups"] == []
    a.volrep("status", "--check", code=1)
    lab.node("w", "--witness")
    b = lab.node("b")
    assert_same(a, b)
    assert [found["node"] for found in b.volume()["backups"]] == ["b"]


def test_several_disks_share_one_order(lab):
    a, b = lab.node("a"), lab.node("b")
    a.volrep("add", "v", "--size", "4M", "--image", sparse(a.home / "second", 2 * MIB), "--size", "1M")
    a.wait()
    assert [disk["size_bytes"] for disk in b.volume()["disks"]] == [4 * MIB, 2 * MIB, MIB]
    writer = Writer(4 * MIB, 2 * MIB, MIB)
    with writer.running([a.frontend("device", disk=0), a.frontend("file", disk=1), a.frontend("device", disk=2)]):
        writer.await_more(1500)
        eventually(lambda: a.backup()["sent_bytes"] > MIB)
        a.kill()
    assert writer.moment_of(*(b.export("--disk", disk) for disk in range(3))) > 0


def test_a_block_device_is_an_image_on_both_sides(lab):
    a, b = lab.node("a"), lab.node("b")
    put(sparse(lab.root / "theirs", 12 * MIB), 0, os.urandom(12 * MIB))
    put(sparse(lab.root / "ours", 8 * MIB), MIB, data := os.urandom(MIB))
    ours, theirs = (run("losetup", "--find", "--show", lab.root / name).stdout.strip() for name in ("ours", "theirs"))
    a.volrep("add", "v", "--image", ours)
    b.volrep("adopt", "v", "--image", theirs)
    put(a.frontend("device"), 5 * MIB, data)
    run("blkdiscard", "--offset", MIB, "--length", 512 * KIB, a.frontend("device"))
    assert_same(a, b)
    assert get(theirs, 0, 8 * MIB) == get(ours, 0, 8 * MIB)
    assert get(theirs, MIB, MIB) == bytes(512 * KIB) + data[512 * KIB :]
    assert run("mkfs.ext4", "-q", ours, check=False, input="n").returncode != 0
    a.volrep("resize", "v", "16M", code=1)
    a.volrep("switchover", "v", "--to", "b")
    assert b.volume()["disks"][0]["size_bytes"] == 8 * MIB
    put(b.frontend("file"), 7, b"from the other side")
    assert_same(b, a)


def test_seeding_under_load_skips_zeros_and_resumes(lab):
    a, b = lab.node("a"), lab.node("b")
    image = sparse(a.home / "v.img", GIB)
    noise_bytes, zero_bytes = 96 * MIB, 16 * MIB
    put(image, 200 * MIB, os.urandom(noise_bytes))
    put(image, 500 * MIB, bytes(zero_bytes))
    a.volrep("add", "v", "--image", image, "--set", "bandwidth=6MiB/s")
    b.volrep("export", "v", lab.new_path(), code=4)
    b.volrep("failover", "v", "--force", code=4)
    # Only what the backup has synced and acknowledged leaves the lag, however much more was sent.
    eventually(lambda: a.backup()["lag_bytes"] <= noise_bytes + zero_bytes - 8 * MIB)
    assert (a.backup()["state"], a.backup()["promotable"]) == ("seeding", False)
    b.kill()
    eventually(lambda: a.backup()["state"] == "offline")
    broken_off = a.backup()
    put(a.frontend("file"), 201 * MIB, b"written while seeding")
    a.volrep("set", "v", "bandwidth=60MiB/s")
    b.start()
    put(a.frontend("file"), 900 * MIB, b"and after")
    assert_same(a, b)
    assert a.backup()["sent_bytes"] - broken_off["sent_bytes"] < broken_off["lag_bytes"] - zero_bytes + MIB
    assert allocated_bytes(b.frontend("image")) < noise_bytes + 2 * MIB


def test_a_clean_stop_and_start_sends_nothing_and_leaves_plain_images(lab):
    a, b = lab.node("a"), lab.node("b")
    image = a.add(16 * MIB)
    put(image, 0, data := os.urandom(16 * MIB))
    device = a.frontend("device")
    for node in (a, b):
        node.stop()
    assert image.read_bytes() == data and not os.path.ismount(image)
    assert str(image) not in run("losetup", "--list", device, check=False).stdout
    b.start()
    a.start()
    assert_same(a, b)
    assert a.backup()["sent_bytes"] < 4 * KIB
    assert "compared" not in a.log + b.log


def test_writes_made_while_the_backup_was_away_survive_a_stop(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(32 * MIB)
    b.stop()
    put(a.frontend("file"), MIB, os.urandom(2 * MIB))
    a.stop()
    b.start()
    a.start()
    assert_same(a, b)
    assert 2 * MIB < a.backup()["sent_bytes"] < 2 * MIB + 64 * KIB


@pytest.mark.parametrize(("window", "least", "most"), [("1", 8 * MIB, 9 * MIB), ("auto", 64 * KIB, 200 * KIB)])
def test_the_window_decides_how_much_of_a_backlog_is_sent(lab, window, least, most):
    a, b = lab.node("a"), lab.node("b")
    a.add(MIB, "--set", f"window={window}")
    b.stop()
    for _ in range(128):
        put(a.frontend("file"), 0, os.urandom(64 * KIB))
    b.start()
    assert_same(a, b)
    assert least < a.backup()["sent_bytes"] < most


def test_compression_follows_its_setting(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(4 * MIB)
    put(a.frontend("file"), 0, b"sixteen bytes.. " * (MIB // 16))
    a.wait()
    assert a.backup()["sent_bytes"] < 32 * KIB < a.backup()["saved_by_compression_bytes"]
    b.volrep("set", "v", "compression=off")
    put(a.frontend("file"), MIB, b"sixteen bytes.. " * (MIB // 16))
    assert_same(a, b)
    assert a.backup()["sent_bytes"] > MIB


def test_export_is_a_moment_of_the_past_from_any_node(lab):
    a, b, c = lab.node("a"), lab.node("b"), lab.node("c")
    a.add(8 * MIB, "--backup", "b")
    writer = Writer(8 * MIB)
    with writer.running(a.frontend("file")):
        writer.await_more()
        a.wait()
        copies = [node.export() for node in (b, c, a)]
    assert 300 <= writer.moment_of(copies[0]) <= writer.moment_of(copies[1]) <= writer.moment_of(copies[2])
    b.kill()
    assert writer.moment_of(c.export()) == len(writer.writes)
    before = copies[0].read_bytes()
    a.volrep("export", "v", copies[0], code=4)
    assert copies[0].read_bytes() == before
    a.kill()
    c.volrep("export", "v", missing := lab.new_path(), code=1)
    assert not missing.exists()


def test_a_backup_serves_each_reader_a_still_image(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(8 * MIB)
    writer = Writer(8 * MIB)
    with writer.running(a.frontend("file")):
        writer.await_more()
        a.wait()
        run("qemu-img", "convert", "-r", "8M", "-f", "raw", "-O", "raw", b.frontend("nbd"), copy := lab.new_path())
    assert 300 <= writer.moment_of(copy) < len(writer.writes)
    assert run("qemu-io", "-f", "raw", "-c", "write 0 512", b.frontend("nbd"), check=False).returncode != 0


def test_resize_grows_a_mounted_disk_while_the_backup_is_away(lab):
    a, b, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    a.add(32 * MIB)
    run("mkfs.ext4", "-qF", device := a.frontend("device"))
    with lab.mounted(device):
        b.stop()
        a.volrep("resize", "v", "16M", code=4)
        a.volrep("resize", "v", "+32M")
        assert run("blockdev", "--getsize64", device).stdout.strip() == str(64 * MIB)
    put(a.frontend("file"), 64 * MIB - 3, b"new")
    b.start()
    assert_same(a, b)
    b.volrep("resize", "v", "1G")
    a.kill_agent()
    a.wait()
    assert b.export().stat().st_size == GIB


def test_adopt_takes_a_shipped_copy_and_sends_the_difference(lab):
    a, b = lab.node("a"), lab.node("b")
    (image := a.home / "v.img").write_bytes(data := os.urandom(24 * MIB))
    (shipped := b.home / "shipped.img").write_bytes(data)
    put(image, 9 * MIB, b"changed after the disk was sent")
    a.volrep("add", "v", "--image", image, "--set", "bandwidth=256KiB/s")
    b.volrep("adopt", "v", "--image", sparse(b.home / "too-large", 25 * MIB), code=2)
    a.volrep("adopt", "v", "--image", shipped, code=2)
    b.volrep("adopt", "v", "--image", "shipped.img")
    a.wait()
    assert b.frontend("image") == str(shipped) and shipped.read_bytes() == image.read_bytes()
    assert not list(b.folder().glob("*.img"))
    sent_bytes = a.backup()["sent_bytes"]
    assert sent_bytes < 4 * MIB
    b.volrep("adopt", "v", "--image", "moved.img")
    assert b.backup()["promotable"]
    assert_same(a, b)
    assert a.backup()["sent_bytes"] - sent_bytes < 4 * KIB and shipped.exists()


def test_remove_leaves_every_image_and_spares_a_mounted_filesystem(lab):
    a, b = lab.node("a"), lab.node("b")
    image = a.add(32 * MIB)
    run("mkfs.ext4", "-qF", a.frontend("device"))
    a.wait()
    copy = b.frontend("image")
    with lab.mounted(a.frontend("device")) as folder:
        b.volrep("remove", "v")
        assert b.volume() is None
        put(sparse(folder / "later", 0), 0, b"still writable")
    eventually(lambda: a.volume() is None)
    for kept in (image, copy):
        run("e2fsck", "-fn", kept)
    a.volrep("add", "v", "--image", image)
    assert_same(a, b)


def test_backups_come_and_go_online(lab):
    a, b, c = lab.node("a"), lab.node("b"), lab.node("c")
    a.add(4 * MIB, "--backup", "b")
    put(a.frontend("file"), 0, os.urandom(4 * MIB))
    c.volrep("set", "v", "backups=b, c")
    assert_same(a, b, c)
    a.volrep("set", "v", "backups=c")
    assert b.volume()["role"] == "none" and b.volume()["disks"][0]["image"] is None
    put(a.frontend("file"), 0, b"b misses this")
    a.volrep("set", "v", "backups=c,b")
    assert_same(a, b, c)
    assert a.backup(b)["sent_bytes"] < 64 * KIB


def test_sector_size_is_the_same_after_a_move(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(8 * MIB, "--set", "sector-size=4096")
    assert run("blockdev", "--getss", a.frontend("device")).stdout.strip() == "4096"
    a.volrep("switchover", "v", "--to", "b")
    assert run("blockdev", "--getss", b.frontend("device")).stdout.strip() == "4096"


def test_ipv6_and_a_deep_state_directory(lab):
    a = lab.node("a", host="::1")
    b = Node(lab, "b", host="::1")
    b.environment["VOLREP_DIR"] = str(deep := b.home / ("a long name" * 12))
    b.directory = deep
    b.start(*b.options, "--join", f" {a.volrep('invite').stdout.upper()}\r\n")
    b.add(MIB)
    run("qemu-io", "-f", "raw", "-c", "write -P 7 0 4k", b.frontend("nbd"))
    assert_same(b, a)


def test_state_is_private(lab):
    a, b = lab.node("a"), lab.node("b")
    a.volrep("add", "v", "--size", "1M")
    a.wait()
    for path in (a.directory, *a.directory.rglob("*"), b.directory, *b.directory.rglob("*")):
        assert not stat.S_IMODE(path.lstat().st_mode) & 0o077, path
