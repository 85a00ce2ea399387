"""Disks that rot and get bad sectors: loop devices, whose backing file is changed beneath their page cache."""

import errno
import os
import subprocess
import sys
from pathlib import Path

from volrep.kernel_shim import mounts
from volrep.kernel_shim.fuse_frontend import FuseFrontend
from volrep.kernel_shim.patches import BLOCK_BYTES
from volrep.kernel_shim.view_device import ViewDevice

from support.machine import get, put, run, sparse


def flip_bit(path, offset):
    put(path, offset, bytes([get(path, offset, 1)[0] ^ 1]))


class Platter:
    """`device` is a loop device over `file`. With `can_fail`, a process of its own serves it by way of FUSE."""

    def __init__(self, lab, data, *, can_fail=False):
        self.file = backing = lab.new_path()
        self.file.write_bytes(data)
        if can_fail:
            self._bad, backing = lab.new_path(), sparse(lab.new_path(), 0)
            self._bad.mkdir()
            server = subprocess.Popen(
                [sys.executable, "-m", __name__, self.file, self._bad, backing],
                cwd=Path(__file__).parents[1], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            )  # fmt: skip
            lab.callback(server.communicate, timeout=30)
            assert server.stdout.readline() == b"serving\n"
        self.device = run("losetup", "--find", "--show", backing).stdout.strip()

    def rot(self, offset):
        flip_bit(self.file, offset)

    def break_block(self, offset):
        """It cannot be read until it has been written."""
        (self._bad / str(offset // BLOCK_BYTES)).touch()

    @property
    def bad_blocks(self):
        return sorted(map(int, os.listdir(self._bad)))


class _Backing:
    def __init__(self, file, bad):
        self._fd, self._bad = os.open(file, os.O_RDWR), Path(bad)
        self.size_bytes = os.fstat(self._fd).st_size

    def read(self, offset, length):
        if any(offset - BLOCK_BYTES < start < offset + length for start, _ in self._bad_blocks()):
            raise OSError(errno.EIO, "a bad sector")
        return os.pread(self._fd, length, offset)

    def write(self, offset, length, data):
        os.pwrite(self._fd, bytes(length) if data is None else data, offset)
        for start, marker in self._bad_blocks():
            if offset <= start <= offset + length - BLOCK_BYTES:
                marker.unlink()

    def seek(self, offset, hole):
        return self.size_bytes if hole else offset

    def _bad_blocks(self):
        return [(int(marker.name) * BLOCK_BYTES, marker) for marker in self._bad.iterdir()]


def _serve(file, bad, path):
    backing, mounts.FILESYSTEM = _Backing(file, bad), "fuse.platter"  # it is a disk, and no frontend of a volume
    view = ViewDevice(backing, backing.size_bytes, read_only=False)
    mounts.FILESYSTEM = "fuse.platter"  # it stands for a disk, and is no volume of a node
    FuseFrontend.mount(path, "platter", view.pointer, 1)
    print("serving", flush=True)
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
