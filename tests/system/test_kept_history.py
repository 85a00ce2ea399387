"""`--keep-history` on real nodes. Whatever node `a` types, `b` can still give back what it had."""

import os
from pathlib import Path

import pytest
from system.test_full_state import fill
from system.test_metrics import value

from support.clocks import give_own_clock, set_clock_ahead
from support.machine import MIB, eventually, get, put, run, sparse, unused_port
from support.nodes import Node, assert_same

pytestmark = pytest.mark.root

_SIZE, _YEAR = 2 * MIB, 365 * 86_400


def overwrite(primary, size_bytes=_SIZE):
    put(primary.frontend("file"), 0, data := os.urandom(size_bytes))
    primary.wait()
    return data


def mark(primary, backup, label="good"):
    """Returns the time that the backup lists for it."""
    primary.volrep("mark", "v", label)
    return [point["time"] for point in backup.json("points", "v")["points"] if point["label"] == label][-1]


def kept_copies(node):
    return [kept for kept in node.status()["kept"] if kept["path"]]


def test_no_command_on_another_node_and_no_clock_shortens_it(lab):
    a, b = Node(lab, "a"), Node(lab, "b")
    for node in (a, b):
        give_own_clock(node)
    a.start(*a.options)
    (settings := lab.new_path()).write_text("VOLREP_KEEP_HISTORY=1 hour\n")
    b.start(*b.options, "--join", a.volrep("invite").stdout, "--env-file", settings)
    a.add(_SIZE, "--set", "history=1s", "--set", "history-size=1MiB")
    good, at = overwrite(a), mark(a, b)

    def check():
        assert b.export("--at", at).read_bytes() == good

    overwrite(a)
    mark(a, b)
    set_clock_ahead(a, _YEAR)
    a.volrep("resize", "v", "4M")
    overwrite(a)
    check()
    set_clock_ahead(b, _YEAR)
    a.volrep("set", "v", "history=off")
    overwrite(a)
    check()
    b.kill()
    b.start()
    check()
    set_clock_ahead(b, 0)

    a.volrep("set", "v", "backups=none")
    eventually(lambda: kept_copies(b))
    a.volrep("set", "v", "backups=b")
    last = overwrite(a) + bytes(_SIZE)
    check()
    a.volrep("remove", "v")
    eventually(lambda: len(kept_copies(b)) == 2)
    assert b.export().read_bytes() == last
    assert "removed" in b.volrep("status", "v").stdout

    a.volrep("add", "v", "--size", "1M", "--size", "1M", "--set", "history=1h")
    other = overwrite(a, MIB)
    assert b.export("--at", mark(a, b, "other")).read_bytes() == other
    check()
    a.volrep("node", "remove", "b")
    eventually(lambda: len(kept_copies(b)) == 3)
    b.stop()
    b.start()
    check()
    assert all(point["kept"] for point in b.json("points", "v")["points"])
    assert "oldest point" in b.volrep("export", "v", lab.new_path(), "--at", "2h", code=1).stderr
    b.volrep("discard", "v", "--history")
    assert not kept_copies(b) and not list(b.directory.glob("kept/*"))


def switch_over(a, b):
    """Returns the marked images, which `b` must still have after writes of its own."""
    a.add(_SIZE, "--set", "history=1h")
    images = {label: (overwrite(a), a.volrep("mark", "v", label))[0] for label in ("first", "second")}
    a.volrep("switchover", "v", "--to", "b")
    put(b.frontend("file"), 0, os.urandom(_SIZE))
    return images


def test_it_outlasts_promotions(lab):
    a, b = lab.node("a"), lab.node("b", "--keep-history", "1h", disk_bytes=200 * MIB)
    images = switch_over(a, b)
    assert "copying the image" in b.log
    b.volrep("switchover", "v", "--to", "a")
    images |= {label: (overwrite(a), a.volrep("mark", "v", label))[0] for label in ("third", "fourth")}
    a.kill()
    b.volrep("failover", "v", "--force", "--at", "third")
    assert get(b.frontend("file"), 0, _SIZE) == images["third"]
    put(b.frontend("file"), 0, os.urandom(_SIZE))
    b.cut_power()
    b.restore_power()
    b.start()
    assert [kept["state"] for kept in kept_copies(b)] == ["promoted"] * 2
    assert {label: b.export("--at", label).read_bytes() for label in images} == images
    (image,) = Path(kept_copies(b)[0]["path"]).glob("*.img")
    put(image, MIB, b"rot")
    assert "checksum" in b.volrep("export", "v", lab.new_path(), "--at", "second", code=1).stderr


def test_xfs_shares_the_image_with_the_kept_copy(lab):
    a, b = lab.node("a"), Node(lab, "b")
    run("mkfs.xfs", "-q", platter := sparse(lab.new_path(), 300 * MIB))
    run("mount", "-o", "loop", platter, b.home)
    b.start(*b.options, "--join", a.volrep("invite").stdout, "--keep-history", "1h")
    images = switch_over(a, b)
    assert "copying the image" not in b.log
    assert {label: b.export("--at", label).read_bytes() for label in images} == images


def test_a_flood_stops_at_a_full_disk_and_raises_the_alarm(lab):
    a, port = lab.node("a"), unused_port()
    b = lab.node("b", "--keep-history", "1h", "--metrics", f"127.0.0.1:{port}", disk_bytes=96 * MIB)
    a.add(4 * _SIZE, "--set", "history=1h")
    good, at = overwrite(a, 4 * _SIZE), mark(a, b)
    b.volrep("status", "--check")
    ballast = fill(b)
    put(a.frontend("file"), 0, os.urandom(4 * _SIZE))
    eventually(lambda: value(port, "kept_history_full", volume="v") == 1)
    assert "no room for more history" in b.volrep("status", "--check", code=1).stderr
    eventually(lambda: "kept history" in (a.backup()["error"] or ""))
    a.volrep("switchover", "v", "--to", "b", code=None)
    assert a.volume()["primary"] == "a" and b.export("--at", at).read_bytes() == good

    run("rm", "-r", ballast)
    assert_same(a, b)
    eventually(lambda: value(port, "kept_history_full", volume="v") == 0)
    fill(b)
    a.volrep("remove", "v")
    eventually(lambda: kept_copies(b))
    assert b.export("--at", at).read_bytes() == good


def test_an_image_elsewhere_is_held_until_there_is_room_to_copy_it(lab):
    a, b = lab.node("a"), lab.node("b", "--keep-history", "1h", disk_bytes=96 * MIB)
    a.add(_SIZE, "--set", "history=1h")
    b.volrep("adopt", "v", "--image", image := sparse(lab.new_path(), _SIZE))
    good, at = overwrite(a), mark(a, b)
    last, ballast = overwrite(a), fill(b)
    assert not a.backup()["promotable"] and "cannot take over" in a.volrep("status", "--check", code=1).stderr
    assert "--history" in a.volrep("switchover", "v", "--to", "b", code=4).stderr
    a.volrep("remove", "v")
    eventually(lambda: any("must stay a backup" in text for text in b.volume()["attention"]))
    assert b.export("--at", at).read_bytes() == good
    run("rm", "-r", ballast)
    eventually(lambda: not b.volume())
    assert image.read_bytes() == last
    image.unlink()
    assert b.export("--at", at).read_bytes() == good


def test_a_volumes_folder_can_be_read_by_a_node_that_has_no_peers(lab):
    a, b = lab.node("a"), lab.node("b", "--keep-history", "1h")
    a.add(_SIZE, "--set", "history=1h")
    good, at = overwrite(a), mark(a, b)
    overwrite(a)
    b.kill()
    (alone := Node(lab, "alone")).directory.joinpath("kept").mkdir(parents=True)
    run("mv", b.folder(), alone.directory / "kept")
    (plain := alone.directory / "kept" / "0123abcd").mkdir()
    sparse(plain / "disk0.img", MIB)
    alone.start(*alone.options)
    assert alone.export("--at", at).read_bytes() == good and (plain / "disk0.img").exists()
    put(next(alone.directory.glob("kept/*/history.mdb")), 0, bytes(8192))
    alone.kill_agent()
    assert "cannot be read" in alone.volrep("points", "v", code=1).stderr
    assert "damaged" in alone.volrep("status", "--check", code=1).stderr


def test_a_backup_that_becomes_a_mere_head_keeps_it_until_its_time_is_up(lab):
    a, b = lab.node("a"), lab.node("b", "--keep-history", "1h")
    a.add(_SIZE, "--set", "history=1h")
    good, at = overwrite(a), mark(a, b)
    b.volrep("attach", "v")
    a.volrep("set", "v", "backups=none")
    eventually(lambda: kept_copies(b))
    a.volrep("set", "v", "backups=b")
    last = overwrite(b)
    assert b.export("--at", at).read_bytes() == good
    b.volrep("detach", "v")
    folder = b.folder()
    a.volrep("remove", "v")
    eventually(lambda: len(kept_copies(b)) == 2)
    b.stop()
    b.start("--keep-history", "1s")
    eventually(lambda: not kept_copies(b))
    assert not list(b.directory.glob("kept/*")) and (folder / "disk0.img").read_bytes() == last
