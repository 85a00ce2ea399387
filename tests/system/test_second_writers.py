"""A writer that has asked to be alone keeps out those that come through the node's other frontends."""

import contextlib
import fcntl
import os
import subprocess

import pytest

from support.machine import MIB, eventually, get, put, run
from support.nbd import Export
from support.nodes import assert_same

pytestmark = pytest.mark.root

KINDS = ("file", "device", "nbd")


def qemu_io(place, command):
    done = run("qemu-io", "-f", "raw", "-t", "none", "-c", command, place, check=False, seconds=60)
    return done.returncode == 0 and "failed" not in done.stdout


@contextlib.contextmanager
def qemu_on(place, *, shares=False):
    """Holds QEMU's locks until it is killed. Yields a function that has it write, and says whether it could."""
    driver = "host_device" if place.startswith("/dev/") else "file"
    # By itself qemu-io shares a raw disk. This filter asks for what a guest's disk does without share-rw.
    unshared = "" if shares else "unshare-child-perms.0=write,"
    options = f"driver=blkdebug,{unshared}image.driver={driver},image.filename={place}"
    command = ["qemu-io", "-t", "none", "--image-opts", options]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:

        def ask(request):
            print(request, file=process.stdin, flush=True)
            return next(line for line in process.stdout if " at offset " in line or "failed" in line)

        try:
            assert "failed" not in ask("read 0 4k")
            yield lambda: "failed" not in ask("write -P 1 15M 4k")
        finally:
            process.kill()


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR):
    with open(os.open(path, flags), "rb", buffering=0) as file:
        yield file.fileno()


def places(node):
    return {kind: node.frontend(kind) for kind in KINDS}


def assert_kept_out(at, *kinds):
    for kind in kinds:
        assert not qemu_io(at[kind], "write -P 9 14M 4k"), kind
        assert not qemu_io(at[kind], "write -z -u 14M 4k"), kind
        assert qemu_io(at[kind], "read -P 7 14M 4k"), kind


def assert_let_in(at, *kinds):
    for kind in kinds:
        eventually(lambda kind=kind: qemu_io(at[kind], "write -P 7 14M 4k"), 10)


@pytest.mark.parametrize("forwards", [False, True])
def test_qemu_and_a_mount_each_keep_the_others_out(lab, forwards):
    node = a = lab.node("a")
    a.add(16 * MIB, wait=False)
    if forwards:
        (node := lab.node("b")).volrep("attach", "v")
    at = places(node)
    run("mkfs.ext4", "-q", at["device"], "8M")
    assert_let_in(at, *KINDS)
    for first, others in (("file", ("device", "nbd")), ("device", ("file", "nbd"))):
        with qemu_on(at[first]) as writes:
            assert_kept_out(at, *others)
            assert writes()
        assert_let_in(at, *others)
    with lab.mounted(at["device"]) as folder:
        assert_kept_out(at, "file", "nbd")
        with qemu_on(at["file"]) as writes:  # its lock comes second, and must not fail the filesystem
            assert not writes()
            (folder / "kept").write_text("kept")
            run("sync", folder / "kept")
    run("e2fsck", "-fn", at["device"])
    assert_let_in(at, "file", "nbd")


def test_the_order_outlasts_a_reload_and_a_move_of_the_primary(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(16 * MIB)
    at = places(a)
    assert_let_in(at, "file")
    with Export(a).connect() as earlier:
        earlier.write(0, b"before the lock")
        with qemu_on(at["file"]) as writes, Export(a).connect() as later:
            for change in (["reload"], *(["switchover", "v", "--live", "--to", to] for to in "ba")):
                a.volrep(*change)
                assert_kept_out(at, "device", "nbd")
                with pytest.raises(PermissionError):
                    later.write(0, b"refused")
                earlier.write(0, b"never asked to be alone")
                assert writes()
    assert_let_in(at, "device", "nbd")
    assert_same(a, b)


def test_a_guest_asks_to_be_alone(lab):
    a = lab.node("a")
    a.add(16 * MIB, wait=False)
    at = places(a)
    assert_let_in(at, "file")
    machine = ["timeout", "300", "qemu-system-x86_64", "-S", "-nodefaults", "-display", "none", "-qmp", "stdio"]
    disk = ["-drive", f"file={at['file']},format=raw,if=virtio"]
    with subprocess.Popen([*machine, *disk], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as guest:
        try:
            print('{"execute": "qmp_capabilities"}', file=guest.stdin, flush=True)
            assert any("return" in line for line in guest.stdout)
            assert_kept_out(at, "device", "nbd")
        finally:
            guest.terminate()


def test_other_ways_to_ask_and_what_is_not_asking(lab):
    a = lab.node("a")
    a.add(16 * MIB, wait=False)
    at = places(a)
    assert_let_in(at, "file")
    with opened(at["device"], os.O_RDWR | os.O_EXCL):
        assert_kept_out(at, "file", "nbd")
    for lock in (fcntl.flock, fcntl.lockf):
        for first, others in (("file", ("device", "nbd")), ("device", ("file", "nbd"))):
            with opened(at[first]) as fd, Export(a).connect() as client:
                lock(fd, fcntl.LOCK_EX)
                assert_kept_out(at, *others)
                with pytest.raises(PermissionError):
                    client.write(0, b"refused")
                lock(fd, fcntl.LOCK_SH)
                client.write(0, b"let in")
                assert qemu_io(f'json:{{"file":{{"filename":"{at[others[0]]}","locking":"off"}}}}', "write 0 4k")
    run("flock", at["file"], "qemu-io", "-f", "raw", "-c", "write 0 4k", at["nbd"])
    with qemu_on(at["file"], shares=True), qemu_on(at["device"], shares=True):
        assert_let_in(at, *KINDS)


def test_what_the_device_had_cached_is_written_and_a_later_mount_is_not(lab):
    a = lab.node("a")
    a.add(16 * MIB, wait=False)
    at = places(a)
    run("mkfs.ext4", "-q", at["device"], "8M")
    with opened(at["device"]) as fd:
        os.pwrite(fd, b"cached", 9 * MIB)
        with qemu_on(at["file"]) as writes:
            os.fsync(fd)
            assert get(at["file"], 9 * MIB, 6) == b"cached"
            before = get(at["file"], 0, 8 * MIB)
            (folder := lab.new_path()).mkdir()
            if run("mount", at["device"], folder, check=False).returncode == 0:
                run("umount", folder)
            assert get(at["file"], 0, 8 * MIB) == before
            assert writes()
        with pytest.raises(OSError, match="Input/output"):  # the kernel reports the mount's failed write once
            os.fsync(fd)
    put(at["device"], 0, b"free again")
