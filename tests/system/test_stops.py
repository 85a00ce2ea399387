"""A node that is stopped under its users loses nothing that they had cached, or says so, and leaves no loop device."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from volrep.agent.keeper import devices
from volrep.kernel_shim import loop
from volrep.kernel_shim.mounts import mounts, unmount

from support import machine
from support.machine import MIB, eventually, get, leftovers_under, run, sparse
from support.nodes import Node

pytestmark = pytest.mark.root

_TEXT = "closed, not synced"


def mounted_by_hand(lab, device, kind="ext4"):
    run(f"mkfs.{kind}", "-q", device)
    (folder := lab.new_path()).mkdir()
    run("mount", device, folder)
    (folder / "saved").write_text(_TEXT)
    return folder


def saved_in(lab, image, options="loop"):
    with lab.mounted(image, "-o", options) as folder:
        return (folder / "saved").read_text()


def attached(lab, path, *options):
    """A loop device of the user's own."""
    device = run("losetup", "--find", "--show", *options, path).stdout.strip()
    detached_at_the_end(lab, device)
    return device


def detached_at_the_end(lab, device):
    """Returns a test of whether it is still attached, which does not mistake a later user of its number for it."""
    attachment = loop.attachment_id(device)

    def is_attached():
        return loop.backing_file(device) is not None and loop.attachment_id(device) == attachment

    lab.callback(devices.detach, device, is_attached)
    return is_attached


def hidden_in_a_namespace(lab, folder):
    """Leaves the filesystem mounted only in another mount namespace, with unsynced data. Returns its holder."""
    script = 'echo && read _ && printf %s "$1" > saved && echo && read _'
    command = ["unshare", "--mount", "--propagation=private", "sh", "-c", script, "sh", _TEXT]
    holder = lab.enter_context(subprocess.Popen(command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
    holder.stdout.readline()
    (folder / "saved").unlink()
    run("umount", folder)
    os.write(holder.stdin.fileno(), b"\n")
    holder.stdout.readline()
    return holder


def stop_while_no_agent_runs(node):
    os.kill(agent := node.status()["agent_pid"], signal.SIGKILL)
    eventually(lambda: not Path(f"/proc/{agent}").exists())
    node.process.terminate()


def test_a_signal_writes_out_everything_that_is_stacked_on_the_volumes(lab):
    a = Node(lab, "a")
    sizes = {"plain": 16, "part": 16, "bound": 16, "nested": 32, "hidden": 16, "btrfs": 128, "raw": 1, "gone": 16}
    images = {name: sparse(a.home / f"{name}.img", mebibytes * MIB) for name, mebibytes in sizes.items()}
    a.start(*a.options, *images.values())
    own = {name: detached_at_the_end(lab, a.frontend("device", name)) for name in sizes}
    folders = [mounted_by_hand(lab, a.frontend("device", name)) for name in ("plain", "gone")]
    unmount(str(images["gone"]))

    disk = attached(lab, images["part"], "--partscan")
    run("addpart", disk, 1, 2048, 24576)
    loop.ensure_node(f"{disk}p1")
    folders.append(mounted_by_hand(lab, f"{disk}p1"))

    run("mount", "--bind", images["bound"], other_path := sparse(lab.new_path(), 0))
    folders.append(mounted_by_hand(lab, bound := attached(lab, other_path)))
    unmount(str(other_path))

    outer = mounted_by_hand(lab, a.frontend("device", "nested"))
    folders += [mounted_by_hand(lab, attached(lab, sparse(outer / "inner.img", 8 * MIB), "--nooverlap")), outer]

    hidden = [mounted_by_hand(lab, a.frontend("device", n), k) for n, k in (("hidden", "ext4"), ("btrfs", "btrfs"))]
    holders = [hidden_in_a_namespace(lab, folder) for folder in hidden]
    with open(a.frontend("device", "raw"), "r+b", buffering=0) as raw:
        raw.write(_TEXT.encode())
        a.signal(signal.SIGINT)
        assert a.process.wait(120) == 5

    assert a.log.count("was still in use by") == len(sizes) and "may be lost" not in a.log
    assert set(map(str, folders)) <= {mount.target for mount in mounts()} and loop.backing_file(bound)
    copies = {name: lab.new_path() for name in images}
    for name, copy in copies.items():
        run("cp", images[name], copy)
    for holder in holders:
        holder.stdin.close()
        holder.wait(30)
    for folder in folders:
        run("umount", "--lazy", folder)
    assert get(copies["raw"], 0, len(_TEXT)) == _TEXT.encode()
    assert [saved_in(lab, copies[name]) for name in ("plain", "gone", "bound", "hidden", "btrfs")] == 5 * [_TEXT]
    assert saved_in(lab, copies["part"], f"loop,offset={MIB}") == _TEXT
    with lab.mounted(copies["nested"], "-o", "loop") as folder:
        run("cp", folder / "inner.img", inner := lab.new_path())
    assert saved_in(lab, inner) == _TEXT
    eventually(lambda: not own["plain"]() and not own["gone"]())


@pytest.mark.parametrize("way", ["stop --force", "no agent", "no agent can start"])
def test_every_way_of_stopping_keeps_the_cached_files_and_frees_the_device(lab, way):
    a = lab.node("a")
    image = a.add(16 * MIB, wait=False)
    is_attached = detached_at_the_end(lab, device := a.frontend("device"))
    folder = mounted_by_hand(lab, device)
    if way == "no agent":
        stop_while_no_agent_runs(a)
    else:
        if way == "no agent can start":
            (a.directory / "node.json").write_text("{")
            os.kill(a.status()["agent_pid"], signal.SIGKILL)
        assert str(folder) in a.volrep("stop", "--force").stderr
    assert a.process.wait(60) == (0 if way == "stop --force" else 5 if way == "no agent" else 1)
    run("umount", folder)
    eventually(lambda: not is_attached())
    assert saved_in(lab, image) == _TEXT and f"the mount on {folder}" in a.log


def test_in_sync_mode_a_stop_needs_neither_the_backup_nor_a_running_agent(lab):
    a, b, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    image = a.add(16 * MIB, "--set", "mode=sync")
    detached_at_the_end(lab, device := a.frontend("device"))
    folder = mounted_by_hand(lab, device)
    b.kill()
    stop_while_no_agent_runs(a)
    assert a.process.wait(120) == 5 and "may be lost" not in a.log
    run("umount", folder)
    assert saved_in(lab, image) == _TEXT


def test_a_stop_that_cannot_write_out_fails(lab):
    a = lab.node("a")
    (disk := lab.new_path()).mkdir()
    machine.mount_new_filesystem(lab.new_path(), 32 * MIB, disk)
    a.volrep("add", "v", "--image", image := sparse(disk / "v.img", 16 * MIB))
    detached_at_the_end(lab, device := a.frontend("device"))
    mounted_by_hand(lab, device)
    machine.fail_filesystem(disk)
    assert f"Writes to {image} that were cached" in a.volrep("stop", "--force", code=1).stderr
    assert a.process.wait(60) == 5


def test_a_stop_while_the_agent_restarts_leaves_no_device(lab):
    a = lab.node("a")
    a.add(MIB, wait=False)
    is_attached = detached_at_the_end(lab, a.frontend("device"))
    stop_while_no_agent_runs(a)
    assert a.process.wait(60) == 0
    eventually(lambda: not is_attached())
    assert leftovers_under(lab.root) == ([], [])


@pytest.mark.parametrize(("command", "mount"), [("stop", "left"), ("start", "gone"), ("stop", "gone, no record")])
def test_after_a_kill_the_nodes_own_device_is_detached_and_no_other(lab, command, mount):
    a, name = lab.node("a"), lab.root.name.replace("_", "-").lower() + "0"  # the links in /dev are the machine's
    image = a.add(MIB, name=name, wait=False)
    is_attached = detached_at_the_end(lab, a.frontend("device", name))
    theirs = attached(lab, image, "--direct-io=on")
    is_spared = detached_at_the_end(lab, theirs)
    a.kill()
    if "gone" in mount:  # as with the end of a container
        unmount(str(image))
    for record in (a.directory / "run/devices").iterdir() if "no record" in mount else ():
        record.unlink()
    a.start() if command == "start" else a.volrep("stop")
    eventually(lambda: not is_attached())
    assert is_spared()


def test_a_device_goes_with_a_process_that_dies_before_it_is_on_record(lab):
    image = str(sparse(lab.new_path(), MIB))
    script = (
        f"import os; from volrep.kernel_shim import loop; loop.attach({image!r}, 512, 'tag', lambda _: os._exit(7))"
    )
    assert run(sys.executable, "-c", script, check=False).returncode == 7
    eventually(lambda: not loop.backed_by(image))
    with contextlib.ExitStack() as first_holder:  # udev may keep it until the next agent has come
        device = first_holder.enter_context(loop.attached(image, 512))
        assert not loop.adopt(device, "another", print) and loop.adopt(device, "volrep", lambda _: None)
    assert loop.backed_by(image) == [device] and loop.is_plain(device)
