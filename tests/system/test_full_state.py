"""A full state directory, on each common filesystem, stops no write, start or change of primary."""

import contextlib
import itertools
import os

import pytest

from support.machine import MIB, eventually, get, put, run, sparse
from support.nodes import Node, assert_same

pytestmark = pytest.mark.root

_SIZES = {"ext4": 64 * MIB, "xfs": 300 * MIB, "btrfs": 128 * MIB}


def node_on(lab, name, filesystem, *, logs_there=False):
    """Its reserve is whole on return."""
    join = ["--join", lab.nodes[0].volrep("invite").stdout] if lab.nodes else []
    node, platter = Node(lab, name), sparse(lab.new_path(), _SIZES[filesystem])
    run(f"mkfs.{filesystem}", "-q", *(["-m0"] if filesystem == "ext4" else []), platter)
    run("mount", "-o", "loop", platter, node.home)
    if logs_there:
        node.log_path = node.home / "log"
    node.start(*node.options, *join)
    eventually(lambda: len(list(node.directory.glob("reserve/*"))) >= 6)
    return node


def fill(node):
    """Leaves no block free, and on ext4 and XFS no inode either."""
    (ballast := node.home / f"ballast-{os.urandom(4).hex()}").mkdir()
    for size_bytes in (8 * MIB, MIB // 4, 4096, 4096):
        with contextlib.suppress(OSError), open(ballast / os.urandom(4).hex(), "wb") as file:
            for offset in itertools.count(0, size_bytes):
                os.posix_fallocate(file.fileno(), offset, size_bytes)
        run("sync", "-f", node.home)
    with contextlib.suppress(OSError):
        for number in range(5000):
            (ballast / str(number)).touch()
    return ballast


def is_full(node):
    return any("state directory is full" in text for text in node.status()["attention"])


@pytest.mark.parametrize("filesystem", _SIZES)
def test_full_nodes_start_switch_over_and_take_over(lab, filesystem):
    a, b = node_on(lab, "a", filesystem, logs_there=True), node_on(lab, "b", filesystem)
    a.volrep("add", "v", "--image", sparse(lab.new_path(), 16 * MIB))
    b.volrep("adopt", "v", "--image", sparse(lab.new_path(), 16 * MIB))
    a.wait()
    a.stop()
    fill(a)
    with contextlib.suppress(OSError), a.log_path.open("ab", buffering=0) as log:
        while True:
            log.write(b"\n" * 64)
    a.start()
    put(a.frontend("file"), 0, b"after the start")
    a.wait()

    ballast = [fill(a), fill(b)]
    put(a.frontend("file"), 2 * MIB, backlog := os.urandom(MIB // 4))
    eventually(lambda: a.volume()["backups"][0]["state"] == "failed")
    a.volrep("switchover", "v", "--to", "b")
    assert get(b.frontend("file"), 2 * MIB, len(backlog)) == backlog
    put(b.frontend("file"), MIB, b"after the switchover")
    b.wait()

    ballast.append(fill(a))
    b.kill()
    a.volrep("failover", "v", "--force")
    put(a.frontend("file"), 9 * MIB, b"after the failover")
    assert get(a.frontend("file"), 0, 15) + get(a.frontend("file"), MIB, 20) == b"after the startafter the switchover"
    eventually(lambda: is_full(a))
    run("rm", "-r", *a.home.glob("ballast-*"))
    eventually(lambda: not is_full(a))


def test_no_write_fails_on_a_full_btrfs_with_a_snapshot_and_none_is_missed_after_a_kill(lab):
    a, b = node_on(lab, "a", "btrfs"), lab.node("b")
    a.volrep("add", "v", "--image", image := sparse(lab.new_path(), 64 * MIB))
    a.wait()
    b.stop()
    run("btrfs", "subvolume", "snapshot", "-r", a.home, a.home / "snapshot")
    ballast, before = fill(a), image.stat()
    for region in range(0, 16, 3):
        put(a.frontend("file"), region * 4 * MIB + 512, b"written while full")
    assert not any((a.folder() / "intent.map").read_bytes()), "the map could be written, so this has tested nothing"
    a.kill()
    a.volrep("stop", code=None)
    a.forget_memory()
    os.utime(image, ns=(before.st_atime_ns, before.st_mtime_ns))
    run("rm", "-r", ballast)
    b.start()
    a.start()
    assert_same(a, b)
    assert get(b.frontend("image"), 60 * MIB + 512, 18) == b"written while full"


def test_a_backup_with_no_room_for_its_set_aside_image_refuses_before_it_is_named(lab):
    a, b, _ = node_on(lab, "a", "ext4"), lab.node("b"), lab.node("w", "--witness")
    (image := lab.new_path()).write_bytes(os.urandom(24 * MIB))
    a.volrep("add", "v", "--image", image)
    a.wait()
    b.stop()
    put(a.frontend("file"), 0, b"never shipped")
    a.stop()
    b.start()
    b.volrep("failover", "v", "--force")
    a.start()
    eventually(lambda: a.volume()["diverged_bytes"])
    b.wait()
    fill(a)
    b.kill()
    assert "discard" in a.volrep("failover", "v", code=4).stderr
    assert a.volume()["primary"] == "b"
    a.volrep("discard", "v")
    a.volrep("failover", "v")
    put(a.frontend("file"), 0, b"served")
