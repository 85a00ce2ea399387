"""Nodes are upgraded one at a time, so the code under test must work beside the last release."""

import os
import signal
import time
from pathlib import Path

import pytest

from support import releases
from support.clones import clone_of, warns
from support.disks import attach, point
from support.machine import KIB, MIB, eventually, get, put, run, sparse, throughout
from support.nbd import Export
from support.nodes import assert_same
from support.platters import Platter
from support.writer import Writer

pytestmark = [pytest.mark.root, pytest.mark.xdist_group("upgrade")]

_RELEASE = "9f73760"
_DEVICE_BYTES = MIB + 84 * KIB  # volrep reads other devices of its image's size, and those must be the test's own


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    if not releases.is_in_history(_RELEASE):
        pytest.skip("needs the repository's history")
    return releases.build(_RELEASE, tmp_path_factory.mktemp("release").resolve())


@pytest.fixture
def installation(lab, built):
    return releases.Installation(lab.new_path(), built)


def runs_build(pid, built):
    return f"{built}/kernel_shim/" in Path(f"/proc/{pid}/maps").read_text()


@pytest.fixture(params=["released primary", "released backup"])
def mixed(request, lab, installation, built):
    """A primary and its backup, in a cluster with a witness."""
    old, new = lab.node("old", program=installation.program), lab.node("new")
    lab.node("w", "--witness")
    assert runs_build(old.process.pid, built) and not runs_build(new.process.pid, built)
    return (old, new) if request.param == "released primary" else (new, old)


def assert_moves(old, new, note):
    Export(old).put(0, note)
    old.volrep("switchover", "v", "--to", new.name)
    assert Export(new).get(0, len(note)) == note
    eventually(lambda: new.backup()["current"])
    Export(new).put(4096, note)
    assert_same(new, old)


def test_between_releases_a_repair_takes_the_primarys_side_and_the_scrub_takes_none(mixed):
    primary, backup = mixed
    primary.add(MIB)
    put(backup.frontend("image"), 5000, b"rot")
    new = primary if primary.name == "new" else backup
    new.volrep("set", "v", "scrub=1s")
    eventually(lambda: any("scrub" in text for text in new.volume()["attention"]))
    assert [found.get("damaged") for found in new.json("verify", "v", code=1)["differences"]] == [None]
    backup.volrep("verify", "v", "--repair")
    assert_same(primary, backup)
    assert get(primary.frontend("file"), 5000, 3) == bytes(3)


def test_a_released_keeper_cannot_heal_and_the_rot_stays_where_it_is(lab, installation):
    a, b = lab.node("a", program=installation.program), lab.node("b")
    platter = Platter(lab, data := os.urandom(_DEVICE_BYTES))
    a.volrep("add", "v", "--image", platter.device, "--set", "mode=sync")
    a.wait()
    installation.upgrade()
    a.kill_agent()
    a.wait()
    platter.rot(MIB // 2 + 5000)
    assert "volrep reload" in a.volrep("verify", "v", "--repair", code=1).stderr
    assert b.export().read_bytes() == data


def test_a_released_peer_lives_with_an_announced_restart(mixed):
    primary, backup = mixed
    primary.add(MIB, "--set", "mode=sync", "--set", "failover=auto")
    eventually(lambda: primary.backup()["current"])
    new, agents = primary if primary.name == "new" else backup, [node.status()["agent_pid"] for node in mixed]
    os.kill(new.status()["agent_pid"], signal.SIGHUP)  # on which it announces one, as it does for its keeper
    throughout(lambda: Export(primary).accepts(0, b"flushed") and primary.backup()["current"], 3)
    assert [node.status()["agent_pid"] for node in mixed] == agents and primary.volume()["generation"] == 1


def test_the_primary_moves_between_releases_and_back(mixed):
    primary, backup = mixed
    primary.add(MIB, "--set", "mode=sync")
    assert_moves(primary, backup, b"there")
    assert_moves(backup, primary, b"and back")
    assert [node.volume()["generation"] for node in mixed] == [3, 3]


@pytest.mark.parametrize("failover", ["manual", "auto"])
def test_a_backup_of_another_release_takes_over_with_every_flushed_write(mixed, failover):
    primary, backup = mixed
    primary.add(MIB, "--set", "mode=sync", "--set", f"failover={failover}")
    eventually(lambda: primary.backup()["current"])
    export = Export(backup)
    Export(primary).put(0, b"flushed")
    primary.kill()
    if failover == "manual":
        backup.volrep("failover", "v")
    eventually(lambda: export.accepts(4096, b"taken over"))
    assert export.get(0, 7) == b"flushed"
    primary.start()
    assert_same(backup, primary)


def await_warning(node, *texts):
    eventually(lambda: any(all(text in warning for text in texts) for warning in node.volume()["attention"]))


def on_devices(lab, installation):
    """Released nodes with their images on devices, by names that the test can give to others."""
    b, a = lab.node("b", program=installation.program), lab.node("a", program=installation.program)
    devices = [attach(lab, _DEVICE_BYTES) for _ in "ab"]
    put(devices[0], 0, os.urandom(_DEVICE_BYTES))
    a.volrep("add", "v", "--image", point(lab.root / "dm-0", devices[0]), "--set", "mode=sync")
    eventually(b.volume)
    b.volrep("adopt", "v", "--image", point(lab.root / "dm-1", devices[1]))
    a.wait()
    return a, b, devices


def test_the_first_start_after_an_upgrade_finds_the_devices_renumbered(lab, installation):
    a, b, devices = on_devices(lab, installation)
    put(other := attach(lab, _DEVICE_BYTES), 0, unrelated := os.urandom(_DEVICE_BYTES))
    a.stop()
    b.stop()
    installation.upgrade()
    point(lab.root / "dm-0", other), point(lab.root / "dm-1", other)
    b.start()
    a.start()
    for node, device in zip((a, b), devices, strict=True):
        await_warning(node, "may be another disk", device)
        node.volrep("adopt", "v", "--image", device)
    assert_same(a, b)
    assert get(other, 0, _DEVICE_BYTES) == unrelated != get(devices[1], 0, _DEVICE_BYTES)


def test_a_copy_that_was_moved_to_a_device_and_not_written_since_is_recognised(lab, installation):
    b, a = lab.node("b", program=installation.program), lab.node("a")
    a.add(_DEVICE_BYTES)
    Export(a).put(0, os.urandom(_DEVICE_BYTES))
    a.wait()
    a.stop()
    b.volrep("adopt", "v", "--image", device := attach(lab, _DEVICE_BYTES))
    b.stop()
    installation.upgrade()
    b.start()
    a.start()
    Export(a).put(0, b"after the upgrade")
    eventually(lambda: get(device, 0, 17) == b"after the upgrade")


def test_an_idle_backup_keeps_its_device_through_a_reload_although_another_looks_the_same(lab, installation):
    a, b, _ = on_devices(lab, installation)
    a.volrep("verify", "v")  # after which the backup is at rest, and its fingerprint fits the primary's device too
    installation.upgrade()
    b.volrep("reload")
    eventually(lambda: b.backup()["state"] == "streaming", 10)
    Export(a).put(0, b"after the reload")
    assert_same(a, b)


def test_devices_stay_in_use_through_an_upgrade_under_load(lab, installation):
    a, b, devices = on_devices(lab, installation)
    installation.upgrade()
    with Writer(_DEVICE_BYTES).running(a.frontend("file")) as writer:
        for node in (b, a):
            writer.await_more(100)
            node.volrep("reload")
        writer.await_more(100)
    assert_same(a, b)
    run("flock", "--nonblock", "--shared", devices[0], "true")  # the released keeper had locked it


def test_only_a_new_primary_holds_back_and_a_point_needs_both_to_be_new(mixed):
    primary, backup = mixed
    image = primary.add(MIB)
    Export(primary).put(0, b"orders")
    primary.wait()
    primary.stop()
    image.write_bytes(bytes(MIB))
    primary.start()
    if primary.name == "new":
        eventually(lambda: backup.backup()["state"] == "held")
        assert "volrep resync v" in backup.volrep("status", "--check", code=1).stdout
        assert backup.export().read_bytes().startswith(b"orders")
        primary.volrep("resync", "v")
    else:
        eventually(lambda: backup.volume()["serving"])
        assert "Upgrade" in backup.volrep("resync", "v", code=4).stderr
    assert_same(primary, backup)
    assert not any(point["label"] for point in backup.json("points", "v")["points"])


def test_a_new_agent_works_under_a_released_keeper(lab, installation, built):
    a, b = lab.node("a", program=installation.program), lab.node("b")
    lab.node("w", "--witness")
    a.add(MIB, "--set", "mode=sync")  # with which a released keeper outlasts a reload
    with Export(a).connect() as disk:
        installation.upgrade()
        assert "the data path was not, as it is of an earlier release" in a.volrep("reload").stderr
        disk.write(8192, b"across the reload")
        disk.flush()
    assert runs_build(a.process.pid, built) and not runs_build(a.status()["agent_pid"], built)
    assert_moves(a, b, b"there")
    assert_moves(b, a, b"and back")
    a.volrep("switchover", "v", "--to", "b")
    a.stop()
    assert Export(b).get(8192, 17) == b"across the reload"
    with open(a.home / "v.img", "r+b") as image:  # the old keeper leaves nothing of the new agent's behind
        assert image.read(8) == b"and back"


@pytest.mark.parametrize("released", ["node", "clone"])
def test_a_clone_of_another_release_than_its_node_is_kept_out(lab, installation, released):
    peer, node = lab.node("peer"), lab.node("node", program=installation.program)
    node.stop()
    clone = clone_of(node)
    if released == "clone":
        node.program, clone.program = clone.program, node.program
    node.start()
    eventually(lambda: all(member["online"] for member in peer.status()["nodes"]))
    clone.start(*clone.options)
    eventually(lambda: warns(peer) and warns(node if released == "clone" else clone))
    assert [(found["address"], found["online"]) for found in peer.status()["nodes"]][1] == (node.address, True)


def test_the_note_of_a_released_keeper_counts_while_it_runs_and_after_a_kill(lab, installation):
    a = lab.node("a", program=installation.program)
    os.link(image := sparse(a.home / "v.img", MIB), link := a.home / "link")
    a.volrep("add", "v", "--image", image, "--set", "mode=sync")  # with which a released keeper outlasts a reload
    installation.upgrade()
    a.volrep("reload")
    eventually(lambda: put(link, 0, b"around volrep") or "behind volrep's back" in a.log)
    Export(a).put(0, b"through it")
    a.kill()
    time.sleep(0.05)  # file times move in ticks
    put(link, 0, b"sooner than would be noticed without a note")
    a.start()
    a.await_log("an image was changed after volrep was killed")
