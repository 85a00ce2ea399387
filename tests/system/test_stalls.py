"""Work that hangs or fails in the background must show in status."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from volrep.kernel_shim.disk_waits import awaited_files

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


def test_a_disk_that_hangs_is_named_long_before_the_rpo_and_holds_up_no_other_volume(lab):
    """The frozen filesystem holds b's copy of `v`, and a's image of `p`."""
    a, b, folder = with_copy_on_its_own_disk(lab)
    a.volrep("set", "v", "rpo=1h")
    a.volrep("add", "p", "--image", image := machine.sparse(folder / "p.img", MIB))
    a.wait("p")
    a.add(MIB, name="sound")

    def names(node, volume, path):
        return any(f"stalled on the image {path})" in text for text in node.volume(volume)["attention"])

    with ThreadPoolExecutor() as pool:
        run("fsfreeze", "--freeze", folder)
        try:
            stalled_write = pool.submit(run, "dd", f"of={image}", "conv=notrunc,fsync", input="stalls")
            put(a.frontend("file"), 0, os.urandom(MIB))
            eventually(lambda: awaited_files(b.status()["agent_pid"]))
            assert "stalled disk" in b.volrep("reload", code=1).stderr
            eventually(lambda: names(b, "v", folder / "copy.img") and names(a, "p", image) and names(b, "p", image))
            assert b.backup()["state"] == "streaming"
            b.volrep("status", "--check", code=1)
            a.volrep("reload")
            put(a.frontend("file", "sound"), 0, os.urandom(4096))
            assert_same(a, b, name="sound")
            assert not stalled_write.done()
        finally:
            run("fsfreeze", "--unfreeze", folder)
    stalled_write.result()
    assert_same(a, b)
    assert_same(a, b, name="p")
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
