"""Where anything but an application's writes would replace a copy's data, it is kept or volrep waits."""

import os
import re

import pytest
from store.page_damage import PAGE

from support.machine import MIB, eventually, put
from support.nbd import Export
from support.nodes import assert_same

pytestmark = pytest.mark.root

POINT = "before-resync"


def fill(primary, size_bytes, *arguments):
    """Returns the image's path and its data, which the backups have too."""
    image, data = primary.add(size_bytes, *arguments), os.urandom(size_bytes)
    Export(primary).put(0, data)
    primary.wait()
    return image, data


def restart_with(primary, image, data):
    primary.stop()
    image.write_bytes(data)
    primary.start()


def await_hold(backup):
    return eventually(lambda: (shown := backup.backup(backup))["state"] == "held" and shown)


def labels(node):
    return [point["label"] for point in node.json("points", "v")["points"] if point["label"]]


def test_a_blank_primary_is_held_back_and_its_backup_takes_over(lab):
    a, b = lab.node("a"), lab.node("b")
    image, data = fill(a, 2 * MIB, "--set", "mode=sync")
    restart_with(a, image, bytes(2 * MIB))
    assert await_hold(b)["held_bytes"] == 2 * MIB
    Export(a).put(0, b"written on the blank image")  # with a flush, which must not wait for the backup
    assert not b.backup()["current"]
    (warning,) = (text for text in b.json("status", "--check", code=1)["volumes"][0]["attention"] if "rpo" not in text)
    assert "volrep failover v" in warning and "volrep resync v" in warning
    assert "volrep resync v" in b.volrep("wait", "v", code=1).stderr
    a.volrep("switchover", "v", "--to", "b", code=4)
    assert b.json("failover", "v")["loss"]["is_held"]
    assert_same(b, a)
    assert Export(b).get(0, 2 * MIB) == data
    assert a.export("--diverged").read_bytes() == b"written on the blank image".ljust(2 * MIB, b"\0")


def test_resync_says_what_goes_and_the_backup_keeps_it_if_it_has_room(lab):
    a, b, tight = lab.node("a"), lab.node("b"), lab.node("tight", disk_bytes=96 * MIB)
    image, data = fill(a, 16 * MIB, "--backup", "b", "--backup", "tight")
    restart_with(a, image, other := os.urandom(12 * MIB) + data[12 * MIB :])
    held = [{"node": name, "data_bytes": 16 * MIB, "lost_bytes": 12 * MIB} for name in ("b", "tight")]
    assert await_hold(b) and await_hold(tight)
    assert b.json("resync", "v", "--dry-run")["backups"] == held
    assert b.export().read_bytes() == data
    space = os.statvfs(tight.home)
    with open(tight.home / "filler", "wb") as filler:  # leaves room for the old blocks once, and not twice
        os.posix_fallocate(filler.fileno(), 0, space.f_bavail * space.f_frsize - 18 * MIB)
    assert "12.0 MiB of the 16.0 MiB" in b.volrep("resync", "v").stdout
    assert_same(a, b, tight)
    assert b.export().read_bytes() == other and b.export("--at", POINT).read_bytes() == data
    assert (labels(b), labels(tight), a.json("resync", "v")["backups"]) == ([POINT], [], [])
    b.volrep("discard", "v", "--points")
    assert labels(b) == []


@pytest.mark.parametrize("way_on", ["failover", "switchover"])
def test_a_small_change_goes_on_and_leaves_a_way_back(lab, way_on):
    a, b = lab.node("a"), lab.node("b")
    image, data = fill(a, MIB)
    restart_with(a, image, bytes(MIB // 2) + data[MIB // 2 :])
    a.wait()
    Export(a).put(MIB - 5, b"later")
    assert_same(a, b)
    b.kill_agent()
    if way_on == "switchover":
        a.volrep("switchover", "v", "--to", "b")
        assert [path.read_bytes() == data for path in b.folder().glob(f"{POINT}-*.img")] == [True]
    else:
        a.kill()
        (time,) = (point["time"] for point in b.json("points", "v")["points"] if point["label"] == POINT)
        b.volrep("failover", "v", "--force", "--at", time)
        assert Export(b).get(0, MIB) == data


def with_kept_point(lab):
    a, b = lab.node("a"), lab.node("b")
    image, data = fill(a, MIB)
    restart_with(a, image, bytes(MIB // 2) + data[MIB // 2 :])
    a.wait()
    assert labels(b) == [POINT]
    return a, b, data


def test_a_failover_to_a_kept_point_that_has_rotted_is_refused(lab):
    a, b, data = with_kept_point(lab)
    a.stop()
    store = b.folder() / "replaced.mdb"
    for found in re.finditer(re.escape(data[8192:8208]), store.read_bytes()):
        put(store, found.start(), bytes(16))
    assert "cannot be read" in b.volrep("failover", "v", "--force", "--at", POINT, code=4).stderr
    assert b.volume()["generation"] == 1


def test_a_ruined_store_of_kept_points_costs_only_those(lab):
    a, b, _ = with_kept_point(lab)
    store = b.folder() / "replaced.mdb"
    put(store, 2 * PAGE, bytes(store.stat().st_size - 2 * PAGE))
    Export(a).put(MIB - 5, b"later")
    eventually(lambda: "the images from before a resync are lost" in b.log)
    b.await_agent()
    assert_same(a, b)
    assert labels(b) == [] and "every block will be compared" not in b.log


def test_a_backup_that_is_ahead_of_the_new_primary_sets_its_writes_aside(lab):
    a, b, c = (lab.node(name) for name in "abc")
    _, data = fill(a, MIB, "--backup", "b", "--backup", "c")
    c.stop()
    Export(a).put(0, b"a week of orders")
    eventually(lambda: Export(b).get(0, 6) == b"a week")
    b.stop()
    a.kill()
    c.start()
    c.volrep("failover", "v", "--force")
    b.start()
    eventually(lambda: c.backup(b)["state"] == "streaming")
    assert b.export().read_bytes() == data and b.volume()["diverged_bytes"] == 4096
    assert b.export("--diverged").read_bytes() == b"a week of orders" + data[16:]
    b.volrep("discard", "v")
    assert b.volume()["diverged_bytes"] == 0
