"""What the kernel caches in front of the frontends, and which calls flush. docs/data-path.md has the same cases."""

import ctypes
import errno
import mmap
import os
import time

import pytest

from volrep.kernel_shim import loop

from .rig import aligned, in_background, opened
from support.machine import MIB, eventually, run

pytestmark = pytest.mark.root

PUNCH_HOLE_KEEP_SIZE = 3


def through_pipe(move):
    reader, writer = os.pipe()
    with open(reader, "rb", buffering=0) as output, open(writer, "wb"):
        return output.read(move(writer))


def sent(fd):
    return through_pipe(lambda pipe: os.sendfile(pipe, fd, 0, 4096))[:3]


def spliced(fd):
    return through_pipe(lambda pipe: os.splice(fd, pipe, 4096, offset_src=0))[:3]


def mapped(fd):
    with mmap.mmap(fd, 4096, mmap.MAP_PRIVATE) as memory:
        return memory[:3]


@pytest.mark.parametrize("read", [sent, spliced, mapped])
@pytest.mark.parametrize("remedy", ["O_DIRECT", "fstat", "open"])
def test_the_files_page_cache_can_be_avoided_or_renewed(serve, read, remedy):
    rig = serve()
    rig.write(0, b"old")
    with opened(rig.path, os.O_DIRECT if remedy == "O_DIRECT" else 0) as fd:
        os.fstat(fd)
        assert read(fd) == b"old"
        time.sleep(0.02)  # file times move in ticks
        rig.write(0, b"new")
        if remedy == "fstat":
            os.fstat(fd)
        elif remedy == "open":
            os.close(os.open(rig.path, os.O_RDONLY))
        assert read(fd) == b"new"


def test_a_copy_within_the_file_never_takes_cached_bytes(serve):
    rig = serve()
    with opened(rig.path) as fd:
        assert sent(fd) == bytes(3)
        rig.write(0, data := os.urandom(3 * MIB + 5))
        assert os.copy_file_range(fd, fd, len(data), 0, 4 * MIB + 1) == len(data)
        with pytest.raises(OSError) as refusal:
            os.copy_file_range(fd, fd, 10, 0, rig.capture.sizes()[0] - 5)
    assert refusal.value.errno == errno.ENOSPC and rig.image(4 * MIB + 1, 3) == data[:3]
    assert rig.image(4 * MIB + 1, len(data)) == data
    rig.assert_ring_rebuilds_images()


def test_the_device_is_current_with_direct_io_and_after_flushbufs(serve):
    rig = serve()
    with loop.attached(rig.path, 512) as device, opened(device) as cached, opened(device, os.O_DIRECT) as direct:
        assert os.pread(cached, 3, 0) == bytes(3)
        rig.write(0, b"new")
        os.preadv(direct, [buffer := aligned(bytes(512))], 0)
        assert buffer[:3] == b"new"
        run("blockdev", "--flushbufs", device)
        assert os.pread(cached, 3, 0) == b"new"


def punch_hole(fd):
    assert ctypes.CDLL(None).fallocate(fd, PUNCH_HOLE_KEEP_SIZE, ctypes.c_int64(0), ctypes.c_int64(4096)) == 0


def splice_into(fd, _):
    reader, writer = os.pipe()
    with open(reader, "rb"), open(writer, "wb", buffering=0) as pipe:
        os.splice(reader, fd, pipe.write(b"data"), offset_dst=0)


@pytest.mark.parametrize(
    ("flags", "action"),
    [
        pytest.param(0, lambda fd, path: (os.pwrite(fd, b"x", 0), run("sync", path)), id="sync FILE"),
        pytest.param(os.O_SYNC, splice_into, id="splice"),
        pytest.param(os.O_SYNC, lambda fd, _: os.copy_file_range(fd, fd, 10, 0, MIB), id="copy_file_range"),
        pytest.param(os.O_SYNC, lambda fd, _: punch_hole(fd), id="fallocate"),
    ],
)
def test_other_ways_to_write_durably_wait_for_a_flush(serve, flags, action):
    rig = serve()
    with opened(rig.path, flags) as fd:
        rig.ring.hold_flushes(0)
        try:
            writing = in_background(action, fd, rig.path)
            eventually(lambda: rig.ring.flush_wanted)
            assert not writing.done()
        finally:
            rig.ring.hold_flushes(None)
        writing.result(60)
