"""The file advises large requests. Programs that read it in turn must take that advice, and no other may be misled."""

import ctypes
import os
from pathlib import Path

import pytest

from volrep.kernel_shim import loop

from .rig import aligned, opened
from support.machine import KIB, MIB, run, sparse

pytestmark = pytest.mark.root


def reads_so_far():
    """Counts the children that have ended too, and the threads that serve the file."""
    return int(Path("/proc/self/io").read_text().split("syscr:")[1].split()[0])


def by_cmp(path):
    run("cmp", path, sparse(Path(path).with_name("zeros"), 16 * MIB))


def by_python(path):
    with open(path, "rb") as file:
        while file.read(KIB):
            pass


@pytest.mark.parametrize("read", [by_cmp, by_python])
def test_a_buffered_reader_makes_few_requests(serve, read):
    rig, before = serve(16 * MIB), reads_so_far()
    read(rig.path)
    assert reads_so_far() - before < 16 * MIB // (4 * KIB) // 4


def test_buffered_writers_write_only_their_own_bytes(serve):
    rig, libc = serve(), ctypes.CDLL(None)
    with open(rig.path, "r+b") as file:
        file.read(1)
        file.seek(5000)
        file.write(b"python")
    libc.fopen.restype = ctypes.c_void_p
    stream = ctypes.c_void_p(libc.fopen(rig.path.encode(), b"r+"))
    libc.fgetc(stream)
    libc.fseek(stream, ctypes.c_long(70_000), os.SEEK_SET)
    libc.fputs(b"stdio", stream)
    assert libc.fclose(stream) == 0
    assert [(record.offset, record.data) for record in rig.take()] == [(5000, b"python"), (70_000, b"stdio")]


def test_the_advice_is_no_alignment(serve):
    rig = serve()
    assert os.statvfs(rig.path).f_bsize == 4 * KIB
    with opened(rig.path, os.O_DIRECT) as fd:
        assert os.pwrite(fd, aligned(b"x" * 512), 512) == 512
    run("qemu-io", "-f", "raw", "-t", "none", "-c", "write 8192 4096", rig.path)
    assert [(record.offset, record.length) for record in rig.take()] == [(512, 512), (8192, 4096)]
    with loop.attached(rig.path, 512) as device:
        assert run("blockdev", "--getss", "--getiomin", device).stdout.split() == ["512", "512"]
        assert Path(f"/sys/block/{Path(device).name}/queue/discard_granularity").read_text() == "4096\n"


def test_a_filesystem_is_laid_out_as_on_a_plain_file(serve):
    rig = serve(8 * MIB)
    plain = sparse(rig.folder / "plain", 8 * MIB)
    layouts = []
    for path in (rig.path, plain):
        run("mkfs.ext4", "-q", path)
        lines = run("dumpe2fs", "-h", path).stdout.splitlines()
        layouts.append([line for line in lines if " size:" in line or "RAID" in line])
    assert layouts[0] == layouts[1]
