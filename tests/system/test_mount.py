"""`mount --at` and `unmount`, with real filesystems that are in use on the primary."""

import errno
import os

import pytest

from volrep.kernel_shim import loop
from volrep.kernel_shim.mounts import mounts

from support.machine import MIB, eventually, run, sparse
from support.nodes import assert_same

pytestmark = pytest.mark.root


def new_folder(lab):
    (folder := lab.root / f"the past {os.urandom(2).hex()}").mkdir()
    return folder


def is_mounted(folder):
    return any(mount.target == str(folder) for mount in mounts())


def has_let_go(node):
    views = node.directory / "run" / "views"
    return not any(views.iterdir()) and not any(str(views) in str(loop.backing_file(d)) for d in loop.devices())


def save(path, data):
    """With fsync alone, so that the file is only in the filesystem's journal."""
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


@pytest.mark.parametrize("filesystem", ["ext4", "xfs", "btrfs"])
def test_a_file_comes_back_from_a_filesystem_that_was_mounted(lab, filesystem):
    a, b = lab.node("a"), lab.node("b")
    a.add(320 * MIB, "--set", "history=1h")
    run(f"mkfs.{filesystem}", "-q", a.frontend("device"))
    past, report = new_folder(lab), os.urandom(MIB)
    with lab.mounted(a.frontend("device")) as live:
        save(live / "report", report)
        a.volrep("mark", "v", "before")
        save(live / "report", b"ruined")
        a.wait()
    assert b.json("mount", "v", past, "--at", "before")["filesystem"] == filesystem
    run("dd", "if=/dev/urandom", f"of={a.frontend('file')}", "bs=1M", "count=64", "conv=notrunc,fsync")
    a.wait()
    assert (past / "report").read_bytes() == report
    with pytest.raises(OSError) as refusal:
        (past / "new").touch()
    assert refusal.value.errno == errno.EROFS
    with (past / "report").open():
        b.volrep("unmount", past, code=4)
    b.volrep("unmount", f"{past}/")
    assert not is_mounted(past)
    eventually(lambda: has_let_go(b))
    assert_same(a, b)


def test_disks_and_partitions_are_chosen_and_mistakes_leave_nothing(lab):
    a, b = lab.node("a"), lab.node("b")
    a.volrep("add", "v", "--size", "8M", "--size", "32M", "--size", "16M")
    tables = {1: "label: gpt\n1M,8M\n9M,8M\n17M,4M\n", 2: "label: dos\n1M,4M\n5M,8M\n"}
    for disk, table in tables.items():
        run("sfdisk", "--no-reread", a.frontend("file", disk=disk), input=table)
    for disk, start in ((1, 1), (1, 9), (2, 5)):
        ((files := new_folder(lab)) / f"{disk}-{start}").touch()
        run(
            "mkfs.ext4",
            "-qF",
            "-d",
            files,
            "-E",
            f"offset={start * MIB},nodiscard",
            a.frontend("file", disk=disk),
            "8M",
        )
    a.wait()
    past = new_folder(lab)
    for code, *choice in (
        (2,), (2, "--disk", 3), (1, "--disk", 0), (2, "--disk", 0, "--partition", 1), (2, "--disk", 1),
        (1, "--disk", 1, "--partition", 3), (2, "--disk", 1, "--partition", 4), (1, "--disk", 2, "--at", "never"),
    ):  # fmt: skip
        b.volrep("mount", "v", past, *choice, code=code)
    b.volrep("mount", "v", past / "missing", "--disk", 2, code=2)
    b.volrep("mount", "v", files, "--disk", 2, code=4)
    assert a.volrep("mount", "v", past, "--disk", 2, code=None).returncode
    b.volrep("unmount", past, code=2)
    eventually(lambda: has_let_go(b))

    b.volrep("mount", "v", past, "--disk", 1, "--partition", 2)
    b.volrep("mount", "v", past, "--disk", 2, code=4)
    b.volrep("mount", "v", other := new_folder(lab), "--disk", 2)
    assert (past / "1-9").exists() and (other / "2-5").exists()
    run("umount", past, other)
    eventually(lambda: has_let_go(b))


def test_no_other_device_is_unmounted_or_written(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(32 * MIB)
    with loop.attached(str(sparse(lab.new_path(), 8 * MIB)), 512) as journal:
        run("mkfs.ext4", "-q", "-O", "journal_dev", "-b", "4096", journal)
        run("mkfs.ext4", "-q", "-b", "4096", "-J", f"device={journal}", a.frontend("device"))
        a.wait()
        b.volrep("mount", "v", past := new_folder(lab))
        os.close(os.open(journal, os.O_RDONLY | os.O_EXCL))  # the kernel claims a journal that it uses
        b.volrep("unmount", past)
    run("mkfs.ext4", "-qF", a.frontend("device"))
    with lab.mounted(a.frontend("device"), "-o", "ro") as live:
        a.volrep("unmount", live, code=2)


@pytest.mark.parametrize("end", ["kill_agent", "stop", "kill", "switchover"])
def test_a_mount_ends_with_its_view(lab, end):
    a, b = lab.node("a"), lab.node("b")
    a.add(16 * MIB)
    run("mkfs.ext4", "-q", a.frontend("device"))
    a.wait()
    b.volrep("mount", "v", past := new_folder(lab))
    reader = os.open(past, os.O_RDONLY)
    try:
        a.volrep("switchover", "v", "--to", "b") if end == "switchover" else getattr(b, end)()
        if end == "kill":
            b.volrep("stop", code=None)
        eventually(lambda: not is_mounted(past))
    finally:
        os.close(reader)
    assert not any(str(b.directory / "run" / "views") in mount.target for mount in mounts())
