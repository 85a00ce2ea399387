"""Small tools for tests that use real processes, mounts and devices."""

import contextlib
import fcntl
import os
import random
import socket
import subprocess
import sys
import time
from pathlib import Path

from volrep.agent.keeper import leftovers
from volrep.kernel_shim import loop
from volrep.kernel_shim.mounts import FILESYSTEM, can_mount, mounts, unmount

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30

_SHUT_DOWN_FILESYSTEM, _WITHOUT_FLUSHING = 0x8004587D, (2).to_bytes(4, sys.byteorder)


def has_devices():
    return can_mount() and loop.available()


def run(*command, seconds=120, check=True, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=seconds, **options)
    assert not check or done.returncode == 0, f"{command} exited with {done.returncode}\n{done.stdout}{done.stderr}"
    return done


def eventually(probe, seconds=30):
    """The probe's first true value. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := probe()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.05)
    return value


def throughout(probe, seconds):
    """Fails if the probe is ever false in that time."""
    began = time.monotonic()
    while (passed := time.monotonic() - began) < seconds:
        assert probe(), f"false after {passed:.1f} s"
        time.sleep(0.05)


def unused_port():
    """From below the range that outgoing connections draw on, so that it stays free across a restart."""
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def sparse(path, size_bytes):
    with open(path, "wb") as file:
        file.truncate(size_bytes)
    return Path(path)


def put(path, offset, data):
    """Writes and flushes."""
    with open(path, "r+b", buffering=0) as file:
        file.seek(offset)
        assert file.write(data) == len(data)
        os.fdatasync(file.fileno())


def get(path, offset, length):
    with open(path, "rb") as file:
        file.seek(offset)
        return file.read(length)


def allocated_bytes(path):
    return os.stat(path).st_blocks * 512


def mount_new_filesystem(platter, size_bytes, folder):
    run("mkfs.ext4", "-qF", "-m0", sparse(platter, size_bytes))
    run("mount", "-o", "loop", platter, folder)


def fail_filesystem(folder):
    """From now on it gives EIO, and what was not synced is lost."""
    assert os.path.ismount(folder), f"{folder} lies on a filesystem that is not the test's own"
    fd = os.open(folder, os.O_RDONLY)
    try:
        fcntl.ioctl(fd, _SHUT_DOWN_FILESYSTEM, _WITHOUT_FLUSHING)
    finally:
        os.close(fd)


def leftovers_under(folder):
    """The mounts and loop devices in a test's own folder."""
    devices = [f"/dev/{entry.parent.name}" for entry in Path("/sys/block").glob("loop*/loop")]
    return (
        [
            mount.target
            for mount in mounts()
            if Path(mount.target).is_relative_to(folder) and mount.target != str(folder)
        ],
        [device for device in devices if Path(loop.backing_file(device) or "/").is_relative_to(folder)],
    )


def clear_under(folder):
    targets, devices = leftovers_under(folder)
    for device in devices:
        leftovers.detach(device)
    for target in reversed(targets):
        unmount(target)


def abort_fuse_under(folder):
    """Frees whatever hangs on the FUSE mounts in a test's own folder. A deadlocked server ignores SIGKILL."""
    ours = [m for m in mounts() if m.filesystem == FILESYSTEM and Path(m.target).is_relative_to(folder)]
    if ours:
        control = Path(folder) / "fusectl"
        control.mkdir(exist_ok=True)
        run("mount", "-t", "fusectl", "none", control)
        for mount in ours:
            with contextlib.suppress(OSError):
                (control / str(os.minor(mount.device_number)) / "abort").write_text("1")
        unmount(str(control))
