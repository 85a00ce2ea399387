"""Applications on a primary whose disk dies under `failover=auto`."""

import contextlib
import os
import signal
import threading
from pathlib import Path

import pytest

from support import machine
from support.machine import KIB, MIB, eventually
from support.nbd import Export
from support.writer import BLOCK, Writer

pytestmark = pytest.mark.root

_SIZE_BYTES = 4 * MIB


def cluster_with(lab, *settings, disks=1, with_state=False):
    """Returns the primary, its backup and the filesystem that the images lie on."""
    primary, backup = lab.node("alpha", disk_bytes=128 * MIB), lab.node("beta")
    lab.node("witness", "--witness")
    folder = primary.home
    if not with_state:
        (folder := lab.new_path()).mkdir()
        machine.mount_new_filesystem(lab.new_path(), 32 * MIB, folder)
    images = [f"--image={machine.sparse(folder / f'{disk}.img', _SIZE_BYTES)}" for disk in range(disks)]
    primary.volrep("add", "v", *images, *(f"--set={setting}" for setting in ("failover=auto", *settings)))
    primary.wait()
    return primary, backup, folder


@contextlib.contextmanager
def counting_over_nbd(node, export):
    """Each write is read back. Gives the numbers that were acknowledged, and at the end raises any error."""

    def count():
        try:
            while not stop.is_set():
                number, offset = len(numbers) + 1, len(numbers) % 64 * BLOCK
                disk.write(offset, data := number.to_bytes(8) * (BLOCK // 8))
                numbers.append(number)
                assert disk.read(offset, BLOCK) == data
                if number % 50 == 0:
                    disk.flush()
        except (OSError, AssertionError) as error:
            errors.append(error)

    numbers, errors, stop = [], [], threading.Event()
    with Export(node, disk=export).connect(60) as disk:
        (thread := threading.Thread(target=count)).start()
        try:
            yield numbers
        finally:
            stop.set()
            thread.join()
    assert not errors


@pytest.mark.parametrize(("mode", "with_state"), [("sync", True), ("async", False)])
def test_applications_go_on_through_the_file_the_device_and_nbd(lab, mode, with_state):
    primary, backup, folder = cluster_with(lab, f"mode={mode}", disks=3, with_state=with_state)
    for node in (primary, backup):
        for hook in ("promote", "demote"):
            node.hook(hook, f"touch {lab.root}/hook-has-run")
    on_file, on_device = Writer(_SIZE_BYTES), Writer(_SIZE_BYTES, seed=1)
    file, device = primary.frontend("file"), primary.frontend("device", disk=1)
    with on_file.running(file), on_device.running(device), counting_over_nbd(primary, 2) as numbers:
        on_file.await_more(100)
        machine.fail_filesystem(folder)
        eventually(lambda: backup.volume()["role"] == "primary")
        counted = len(numbers)
        on_file.await_more(100)
        on_device.await_more(100)
        eventually(lambda: len(numbers) > counted + 100)
        if not with_state:
            primary.kill_agent()
            on_device.await_more(100)
    assert on_file.error is None and on_device.error is None
    assert backup.volume()["heads"] == ["alpha"] and not (lab.root / "hook-has-run").exists()
    for disk, writer in enumerate((on_file, on_device)):
        assert writer.moment_of(backup.export("--disk", disk)) == len(writer.writes)
    assert on_device.moment_of(device) == len(on_device.writes)
    last = Path(backup.export("--disk", 2)).read_bytes()
    assert {int.from_bytes(last[at : at + 8]) for at in range(0, 64 * BLOCK, BLOCK)} == set(numbers[-64:])
    eventually(lambda: any("disk of alpha has failed" in text for text in backup.volume()["attention"]))
    if not with_state:
        primary.volrep("detach", "v")
        assert Export(backup, disk=2).get(0, BLOCK) == last[:BLOCK]
        primary.volrep("adopt", "v", *(f"--image={lab.new_path()}" for _ in range(3)))
        backup.wait()


def test_they_get_errors_if_no_backup_has_every_acknowledged_write(lab):
    primary, backup, folder = cluster_with(lab, "mode=async")
    with Export(primary).connect(60) as disk:
        backup.signal(signal.SIGSTOP)
        disk.write(0, os.urandom(64 * KIB))
        backup.kill()
        machine.fail_filesystem(folder)
        for request in (lambda: disk.write(MIB, b"refused"), lambda: disk.read(0, BLOCK), disk.flush):
            with pytest.raises(OSError, match="Input/output"):
                request()
        backup.start()
        with pytest.raises(OSError):
            disk.read(0, BLOCK)
