"""Block devices that a test makes for itself."""

import os
import stat

from support.machine import run, sparse


def attach(lab, size_bytes):
    """A loop device, which the lab detaches."""
    return run("losetup", "--find", "--show", sparse(lab.new_path(), size_bytes)).stdout.strip()


def point(path, device):
    """Makes `path` a node of the device, as a kernel name is."""
    path.unlink(missing_ok=True)
    os.mknod(path, 0o600 | stat.S_IFBLK, os.stat(device).st_rdev)
    return path
