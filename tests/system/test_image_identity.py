"""Paths that come to lead to other disks and files. volrep writes and serves only what it recognises as its own."""

import json
import os
import shutil
from pathlib import Path

import pytest

from volrep.agent.base.layout import Layout
from volrep.agent.keeper.leftovers import detach
from volrep.kernel_shim import loop

from support.disks import attach, point
from support.machine import KIB, MIB, eventually, get, mount_new_filesystem, put, run, sparse
from support.nodes import assert_same

pytestmark = pytest.mark.root

_SIZE = 2 * MIB + 52 * KIB  # volrep reads other devices of its image's size, and those must be the test's own


def filled(device):
    put(device, 0, data := os.urandom(_SIZE))
    return device, data


def warning(node, text, name="v"):
    return eventually(lambda: next((found for found in node.volume(name)["attention"] if text in found), None))


def pair_on(lab, primary_image, backup_image):
    b, a = lab.node("b"), lab.node("a")
    a.volrep("add", "v", "--image", primary_image)
    eventually(b.volume)
    b.volrep("adopt", "v", "--image", backup_image)
    a.wait()
    return a, b


def test_disks_are_found_under_their_new_names_or_waited_for(lab):
    (first, data), second, (other, unrelated) = (
        filled(attach(lab, _SIZE)),
        attach(lab, _SIZE),
        filled(attach(lab, _SIZE)),
    )
    a, b = pair_on(lab, sdb := point(lab.root / "sdb", first), sdc := point(lab.root / "sdc", second))
    for device in (first, second):
        run("flock", "--nonblock", "--shared", device, "true")  # as udev does before it probes a disk
        b.volrep("add", "again", "--image", device, code=4)
    a.stop()
    b.stop()
    platter = Path(run("losetup", "-nO", "BACK-FILE", second).stdout.strip())
    run("losetup", "-d", second)
    point(sdb, other), point(sdc, other)
    b.start()
    a.start(sdb, lab.root / "not-there-yet/v")
    assert a.frontend("file") and a.frontend("image") == first and get(a.frontend("file"), 0, _SIZE) == data
    assert str(platter) in warning(b, "volrep adopt v --image")
    eventually(lambda: a.backup()["state"] == "failed")
    assert not a.backup()["promotable"] and not b.backup()["promotable"]
    put(a.frontend("file"), 0, b"while it was away")
    late = run("losetup", "--find", "--show", platter).stdout.strip()
    assert_same(a, b)
    assert b.frontend("image") == late and get(other, 0, _SIZE) == unrelated and "every block" not in a.log + b.log


def test_a_primary_serves_a_new_disk_only_when_told_to_and_then_compares_it(lab):
    old, data = filled(attach(lab, _SIZE))
    (link := lab.root / "db").symlink_to(old)
    a, b = pair_on(lab, link, lab.root / "copy.img")
    put(a.frontend("file"), 0, data[:KIB])
    a.kill()
    eventually(lambda: a.volrep("stop", code=None).returncode != 1)
    put(new := attach(lab, _SIZE), 0, data)
    put(new, MIB + 8 * KIB, b"between the samples")
    run("losetup", "-d", old)
    link.unlink(), link.symlink_to(new)
    a.start(link)
    assert "volrep failover v" in warning(a, "volrep adopt v --image") and not a.volume()["serving"]
    a.volrep("adopt", "v", "--image", attach(lab, MIB + 52 * KIB), code=2)
    a.volrep("adopt", "v", "--image", link)
    assert_same(a, b)
    assert get(b.frontend("image"), MIB + 8 * KIB, 7) == b"between"


def test_a_superseded_primary_sets_its_writes_aside_once_its_file_has_been_named(lab):
    b, a = lab.node("b"), lab.node("a")
    image = a.add(_SIZE)
    b.stop()
    put(image, 0, b"never shipped")
    a.stop()
    moved = image.rename(lab.new_path())
    b.start()
    b.volrep("failover", "v", "--force")
    a.start()
    eventually(lambda: a.volume()["role"] == "backup")
    a.volrep("adopt", "v", "--image", moved)
    assert_same(b, a)
    assert get(a.export("--diverged"), 0, 13) == b"never shipped"


def test_an_old_copy_in_the_same_inode_is_compared_after_a_kill(lab):
    b, a = lab.node("b"), lab.node("a")
    put(image := a.add(256 * MIB), 200 * MIB, b"only here")
    a.stop()
    a.start()
    put(a.frontend("file"), 0, b"leaves an intent bit")
    a.wait()
    a.kill()
    eventually(lambda: a.volrep("stop", code=None).returncode != 1)
    before = image.stat()
    put(image, 200 * MIB, b"restored!")
    os.utime(image, ns=(before.st_atime_ns, before.st_mtime_ns))
    # Whether a new file gets the old number is up to the filesystem, so the record is given another generation.
    record = json.loads((path := a.folder() / "volume.json").read_text())
    record["identities"][0]["instance"] += "0"
    path.write_text(json.dumps(record))
    a.start()
    a.wait()
    assert get(b.frontend("image"), 200 * MIB, 9) == b"restored!"


def test_a_blank_disk_is_not_taken_for_a_copy_whose_data_lies_between_the_samples(lab):
    put(image := sparse(lab.root / "v.img", _SIZE), MIB + 8 * KIB, b"all there is")
    a, b = pair_on(lab, image, sdb := point(lab.root / "sdb", old := attach(lab, _SIZE)))
    b.stop()
    point(sdb, attach(lab, _SIZE))
    run("losetup", "-d", old)
    b.start()
    warning(b, "it is not written")
    a.stop()
    b.volrep("adopt", "v", "--image", sdb)
    assert not b.backup()["promotable"]
    a.start()
    assert_same(a, b)


def test_files_on_a_filesystem_that_is_not_mounted_are_left_alone(lab):
    (folder := lab.root / "data").mkdir()
    images = [folder / "v.img", folder / "copy.img"]
    beneath = [filled(sparse(image, _SIZE))[1] for image in images]
    mount_new_filesystem(platter := lab.new_path(), 16 * MIB, folder)
    a, b = pair_on(lab, filled(sparse(images[0], _SIZE))[0], images[1])
    a.stop()
    b.stop()
    run("umount", folder)
    b.start()
    a.start()
    warning(a, "it is not served"), warning(b, "it is not written")
    run("mount", "-o", "loop", platter, folder)
    eventually(lambda: a.volume()["serving"])
    assert_same(a, b)
    a.stop()
    b.stop()
    run("umount", folder)
    assert [image.read_bytes() for image in images] == beneath


def test_a_stopped_backup_takes_a_copy_of_its_file_but_not_another_file(lab):
    a, b = pair_on(lab, filled(sparse(lab.root / "v.img", _SIZE))[0], image := lab.root / "copy.img")
    b.stop()
    shutil.copyfile(image, kept := lab.new_path())
    image.unlink()  # ext4 gives its inode to the next file
    unrelated = filled(sparse(image, _SIZE))[1]
    b.start()
    warning(b, "it is not written")
    assert image.read_bytes() == unrelated
    kept.replace(image)
    put(a.frontend("file"), 0, b"later")
    assert_same(a, b)


@pytest.mark.parametrize("replaced", ["file", "folder"])
def test_a_running_backup_takes_over_with_every_write_after_a_replacement(lab, replaced):
    b, a = lab.node("b"), lab.node("a")
    put(a.add(_SIZE, "--set", "mode=sync"), 0, b"old")
    a.wait()
    moved = Path(b.frontend("image")) if replaced == "file" else b.folder()
    run("cp", "-a", moved, copy := lab.new_path())
    moved.rename(lab.new_path()), copy.rename(moved)
    put(a.frontend("file"), 0, b"new")
    a.kill()
    b.volrep("failover", "v")
    assert get(b.frontend("file"), 0, 3) == b"new"


def test_a_running_backup_puts_its_file_back_by_itself_and_stays_whole(lab):
    b, a = lab.node("b"), lab.node("a")
    put(a.add(_SIZE), 0, data := os.urandom(_SIZE))
    a.wait()
    (image := Path(b.frontend("image"))).unlink()
    eventually(lambda: "written there again" in b.log)
    assert image.read_bytes() == data
    image.rename(lab.new_path())
    a.volrep("verify", "v")
    assert image.exists()
    image.unlink()
    put(a.frontend("file"), 0, b"just before the stop")
    a.wait()
    b.stop()
    b.start()
    assert_same(a, b)
    assert "every block" not in b.log


def test_a_running_backup_whose_path_leads_to_another_file_is_not_promotable(lab):
    (link := lab.root / "copy").symlink_to(first := sparse(lab.root / "first.img", _SIZE))
    a, b = pair_on(lab, filled(sparse(lab.root / "v.img", _SIZE))[0], link)
    other, unrelated = filled(sparse(lab.root / "other.img", _SIZE))
    link.unlink(), link.symlink_to(other)
    assert not b.backup()["promotable"]
    assert "volrep adopt" in b.volrep("drill", "v", "--check", "true", code=1).stderr
    a.volrep("verify", "v", code=1)
    assert (a.backup()["state"], a.backup()["promotable"]) == ("failed", False)
    run("cmp", a.frontend("file"), b.export())
    a.stop()
    assert "volrep adopt" in b.volrep("failover", "v", code=4).stderr
    b.volrep("adopt", "v", "--image", first)
    b.volrep("failover", "v")
    run("cmp", lab.root / "v.img", b.frontend("file"))
    assert other.read_bytes() == unrelated


def test_a_primary_whose_file_is_replaced_says_so_and_keeps_its_writes(lab):
    put(image := sparse(lab.root / "v.img", _SIZE), 0, b"old")
    run("cp", "-a", image, stale := lab.new_path())
    a, name = lab.node("a"), lab.root.name.lower().replace("_", "0")  # its link in /dev/volrep must be its own
    a.volrep("add", name, "--image", image)
    put(device := a.frontend("device", name), 0, b"new")
    lab.callback(
        lambda: a.process.poll() is None and loop.tag_of(device) == Layout(a.directory).label and detach(device)
    )
    # Only another mount namespace can do it. The kernel then removes the mounts on the path in this one.
    run("unshare", "--mount", "sh", "-ec", 'umount "$1"; umount "$1"; mv "$2" "$1"', "sh", image, stale)
    a.kill_agent()
    assert a.frontend("device", name) == device
    put(device, 4 * KIB, b"newer")
    warning(a, "no longer the file that is open", name)
    a.stop()
    assert loop.tag_of(device) != Layout(a.directory).label and get(image, 0, 3) == b"old"
    a.start()
    (rescued,) = lab.root.glob("v-rescued-*.img")
    assert f"volrep adopt {name} --image {rescued}" in warning(a, "it is not served", name)
    a.volrep("adopt", name, "--image", rescued)
    assert get(file := a.frontend("file", name), 0, 3) + get(file, 4 * KIB, 5) == b"newnewer"


def test_a_backup_on_a_device_zeroes_what_it_has_just_written(lab):
    a, b = pair_on(lab, sparse(lab.root / "v.img", _SIZE), attach(lab, _SIZE))
    a.volrep("set", "v", "mode=sync")
    for role in (a, b):
        for _ in range(5):
            put(role.frontend("file"), 0, os.urandom(256 * KIB))
            put(role.frontend("file"), 4 * KIB, bytes(64 * KIB))
            run("blkdiscard", "-f", "-o", 128 * KIB, "-l", 64 * KIB, role.frontend("device"))
        assert_same(role, b if role is a else a)
        a.volrep("switchover", "v", "--to", "b" if role is a else "a")
    assert "busy" not in a.log + b.log


def test_a_backup_that_cannot_write_its_image_is_not_promotable_until_it_can(lab):
    (folder := lab.new_path()).mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=1M", "none", folder)
    device = run("losetup", "--find", "--show", sparse(folder / "thin", _SIZE)).stdout.strip()
    a, b = pair_on(lab, sparse(lab.root / "v.img", _SIZE), device)
    put(a.frontend("file"), 0, os.urandom(_SIZE))
    for node in (a, b):
        eventually(lambda node=node: (node.backup()["state"], node.backup()["promotable"]) == ("failed", False))
    a.stop()
    b.volrep("failover", "v", code=4)
    assert b.volume()["role"] == "backup"
    run("mount", "-o", "remount,size=8M", folder)
    eventually(lambda: b.backup()["promotable"])
    a.start()
    assert_same(a, b)
