"""Work that hangs or fails in the background must show in status."""

import os

import pytest

from support import machine
from support.machine import MIB, eventually, put, run, throughout
from support.nodes import assert_same

pytestmark = pytest.mark.root


def with_copy_on_its_own_disk(lab):
    a, b, folder = lab.node("a"), lab.node("b"), lab.new_path()
    folder.mkdir()
    machine.mount_new_filesystem(lab.new_path(), 32 * MIB, folder)
    a.add(4 * MIB)
    b.volrep("adopt", "v", "--image", folder / "copy.img")
    a.wait()
    return a, b, folder


def test_a_backup_whose_disk_hangs_says_so_long_before_the_rpo(lab):
    a, b, folder = with_copy_on_its_own_disk(lab)
    a.volrep("set", "v", "rpo=1h")
    run("fsfreeze", "--freeze", folder)
    try:
        put(a.frontend("file"), 0, os.urandom(MIB))
        eventually(lambda: b.volume()["attention"])
        assert b.backup()["state"] == "streaming"
        b.volrep("status", "--check", code=1)
    finally:
        run("fsfreeze", "--unfreeze", folder)
    assert_same(a, b)
    eventually(lambda: not b.volume()["attention"])


@pytest.mark.parametrize("primary", ["idle", "gone"])
def test_a_backup_whose_disk_fails_says_so_although_nothing_is_sent_to_it(lab, primary):
    a, b, folder = with_copy_on_its_own_disk(lab)
    machine.fail_filesystem(folder)
    if primary == "gone":
        a.kill()
    watcher = b if primary == "gone" else a
    eventually(lambda: watcher.backup()["state"] == "failed")
    throughout(lambda: watcher.backup()["state"] == "failed", 2)
