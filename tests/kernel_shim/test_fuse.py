"""The file over the image's path, and a loop device on it.

The frontend's threads never take the GIL, so unlike a keeper this process can use the file that it serves.
"""

import contextlib
import errno
import mmap
import os
import random
import stat
import time
from pathlib import Path

import pytest

from volrep.kernel_shim import loop
from volrep.kernel_shim.fuse_frontend import FuseFrontend
from volrep.kernel_shim.patches import DATA, ZERO

from .nbd_client import Client
from .rig import SERVED_BYTES as SIZE
from .rig import Record, aligned, in_background, is_held, opened
from support.machine import KIB, MIB, allocated_bytes, eventually, get, put, run

pytestmark = pytest.mark.root


def setting(device, name):
    return int(Path("/sys/block", Path(device).name, name).read_text())


def test_owner_mode_size_and_holes_show_through(serve):
    rig = serve()
    os.fchown(rig.fds[0], 1234, 5678)
    os.fchmod(rig.fds[0], 0o640)
    put(rig.path, 4 * MIB, b"x" * 2 * MIB)
    seen = os.stat(rig.path)
    assert (seen.st_uid, seen.st_gid, seen.st_mode, seen.st_size) == (1234, 5678, stat.S_IFREG | 0o640, SIZE)
    assert 2 * MIB <= allocated_bytes(rig.path) < 4 * MIB
    with opened(rig.path) as fd:
        assert (os.lseek(fd, 0, os.SEEK_DATA), os.lseek(fd, 4 * MIB, os.SEEK_HOLE)) == (4 * MIB, 6 * MIB)
        with pytest.raises(OSError, match="No such device or address"):
            os.lseek(fd, 6 * MIB, os.SEEK_DATA)


def test_chown_and_chmod_reach_the_image_and_are_enforced(serve, folder):
    rig = serve()
    folder.chmod(0o711)
    os.chown(rig.path, 1234, 5678)
    os.chmod(rig.path, 0o400)
    below = os.fstat(rig.fds[0])
    assert (below.st_uid, below.st_gid, stat.S_IMODE(below.st_mode)) == (1234, 5678, 0o400)
    run("head", "-c1", rig.path, user=1234)
    assert run("head", "-c1", rig.path, user=4321, check=False).returncode


def test_the_size_is_fixed(serve):
    rig = serve(size := MIB + 3)
    put(rig.path, size - 4, b"last")
    os.truncate(rig.path, size)
    for resize in (lambda: os.truncate(rig.path, 1), lambda: os.truncate(rig.path, SIZE), lambda: open(rig.path, "wb")):  # noqa: SIM115
        with pytest.raises(PermissionError):
            resize()
    with opened(rig.path) as fd:
        for extend in (lambda: os.pwrite(fd, b"over", size - 3), lambda: os.posix_fallocate(fd, 0, size + 1)):
            with pytest.raises(OSError, match="No space"):
                extend()
        assert (os.pread(fd, 100, size - 4), os.pread(fd, 1, size)) == (b"last", b"")
    assert (os.fstat(rig.fds[0]).st_size, rig.take()) == (size, [Record(DATA, 0, size - 4, 4, b"last")])


@pytest.mark.parametrize(
    ("flags", "write"),
    [
        pytest.param(os.O_DSYNC, lambda fd, data: os.pwrite(fd, data, 0), id="O_DSYNC"),
        pytest.param(os.O_SYNC | os.O_DIRECT, lambda fd, data: os.pwrite(fd, data, 0), id="O_SYNC and O_DIRECT"),
        pytest.param(0, lambda fd, data: os.pwritev(fd, [data], 0, os.RWF_DSYNC), id="RWF_DSYNC"),
        pytest.param(0, lambda fd, data: (os.pwrite(fd, data, 0), os.fsync(fd)), id="fsync"),
    ],
)
@pytest.mark.parametrize("through_loop", [False, True], ids=["file", "loop"])
def test_every_way_to_ask_for_durability_waits_for_a_flush(serve, flags, write, through_loop):
    rig = serve()
    frontend = loop.attached(rig.path, 512) if through_loop else contextlib.nullcontext(rig.path)
    with frontend as path, opened(path, flags) as fd:
        rig.ring.hold_flushes(0)
        try:
            writing = in_background(write, fd, aligned(b"x" * 4096))
            eventually(lambda: rig.ring.flush_wanted)
            assert not writing.done() and get(rig.path, 0, 1) == b"x"
        finally:
            rig.ring.hold_flushes(None)
        writing.result(60)


def test_a_failed_flush_is_an_error_each_time(serve):
    rig = serve()
    with opened(rig.path) as fd:
        os.pwrite(fd, b"data", 0)
        with rig.replaced(rig.fds[0], "/dev/full", os.O_WRONLY):
            for _ in range(2):
                with pytest.raises(OSError):
                    os.fdatasync(fd)


@pytest.mark.parametrize(("option", "frees"), [("--punch-hole", True), ("--zero-range", False)])
def test_punched_and_zeroed_ranges_read_as_zeros(serve, option, frees):
    rig = serve()
    put(rig.path, 0, b"x" * 4 * MIB)
    run("fallocate", option, "--offset", 1001, "--length", 3 * MIB, rig.path)
    assert get(rig.path, 0, 4 * MIB) == b"x" * 1001 + bytes(3 * MIB) + b"x" * (MIB - 1001)
    assert (allocated_bytes(rig.path) < 2 * MIB) == frees
    rig.assert_ring_rebuilds_images()


def test_preallocation_reserves_space_and_changes_no_byte(serve):
    rig = serve()
    rig.write(0, b"kept")
    run("fallocate", "--length", SIZE, rig.path)
    assert allocated_bytes(rig.path) >= SIZE and get(rig.path, 0, 4) == b"kept" and len(rig.take()) == 1


def test_shared_mappings_are_refused_and_private_ones_change_nothing(serve):
    rig = serve()
    put(rig.path, 0, b"data")
    with opened(rig.path) as fd:
        with pytest.raises(OSError) as refusal:
            mmap.mmap(fd, 4096)
        assert refusal.value.errno == errno.ENODEV
        with mmap.mmap(fd, 4096, mmap.MAP_PRIVATE) as private:
            assert private[:4] == b"data"
            private[:4] = b"mine"
    assert get(rig.path, 0, 4) == b"data"


def test_the_file_and_nbd_see_each_other_at_once(serve):
    rig = serve()
    client = Client(rig.open_nbd()).go()
    with opened(rig.path) as fd:
        assert os.pread(fd, 3, 0) == bytes(3)
        client.write(0, b"nbd")
        assert os.pread(fd, 3, 0) == b"nbd"
        os.pwrite(fd, b"own", 0)
        assert client.read(0, 3) == b"own"


@pytest.mark.parametrize("direct", [False, True], ids=["cached", "direct"])
def test_overlapping_writes_through_file_and_device_keep_one_order_across_pauses(serve, direct):
    rig = serve(128 * KIB, direct=direct)

    def scribble(path, seed):
        dice = random.Random(seed)
        with opened(path, os.O_DIRECT) as fd:
            for _ in range(200):
                data = aligned(dice.randbytes(512 * dice.randint(1, 128)))
                assert os.pwrite(fd, data, 512 * dice.randrange(128)) == len(data)

    with loop.attached(rig.path, 512) as device:
        writers = [in_background(scribble, path, seed) for seed, path in enumerate([rig.path, device] * 2)]
        while not all(writer.done() for writer in writers):
            rig.frontend = FuseFrontend(rig.path, rig.frontend.fd, rig.capture.device(0), 4, rig.frontend.pause())
            time.sleep(0.01)
    assert [writer.result() for writer in writers] == [None] * 4
    rig.assert_ring_rebuilds_images()
    eventually(lambda: rig.frontend.open_files() == 0)


@pytest.mark.parametrize("idle_seconds", [0, 0.2])
def test_a_small_write_that_has_to_wait_does_not_hold_up_reads(serve, idle_seconds):
    rig = serve()
    with opened(rig.path) as fd:
        rig.ring.grant_lease(1)
        try:
            time.sleep(idle_seconds)
            assert is_held(writing := in_background(os.pwrite, fd, b"data", 0))
            assert in_background(os.pread, fd, 4, 0).result(60) == bytes(4)
        finally:
            rig.ring.fence()
        assert writing.exception(60).errno == errno.EIO


def test_one_thread_is_enough_and_closing_uncovers_the_image(make_rig):
    rig = make_rig(MIB)
    frontend = FuseFrontend.mount(path := str(rig.paths[0]), "test", rig.capture.device(0), 1)
    try:
        run("dd", "if=/dev/urandom", f"of={path}", "bs=4k", "count=9", "conv=notrunc,fsync")
        fd = os.open(path, os.O_RDONLY)
    finally:
        frontend.close()
    with pytest.raises(OSError, match="not connected"):
        os.pread(fd, 1, 0)
    with contextlib.suppress(OSError):
        os.close(fd)
    assert os.path.samestat(os.stat(path), os.fstat(rig.fds[0])) and len(rig.take()) == 9


@pytest.mark.parametrize("sector_bytes", [512, 4096])
def test_a_loop_device_has_direct_io_whole_sectors_and_large_requests(serve, sector_bytes):
    rig = serve(SIZE + 1000)
    with loop.attached(rig.path, sector_bytes) as device, opened(device, os.O_DIRECT) as fd:
        assert (setting(device, "loop/dio"), setting(device, "queue/logical_block_size")) == (1, sector_bytes)
        assert os.lseek(fd, 0, os.SEEK_END) // sector_bytes == ((SIZE + 1000) // sector_bytes)
        os.pwrite(fd, aligned(os.urandom(sector_bytes)), sector_bytes)
        os.pwrite(fd, aligned(os.urandom(2 * MIB)), MIB)
    lengths = [record.length for record in rig.take()]
    assert lengths[0] == sector_bytes and sum(lengths[1:]) == 2 * MIB
    assert max(lengths) > 128 * KIB, "FUSE splits at 32 pages unless it is told otherwise"


@pytest.mark.parametrize("options", [[], ["--zeroout"]], ids=["discard", "zeroout"])
def test_blkdiscard_becomes_one_small_record(serve, options):
    rig = serve()
    put(rig.path, 0, b"x" * 4 * MIB)
    rig.take()
    with loop.attached(rig.path, 512) as device:
        run("blkdiscard", *options, "--offset", MIB, "--length", 2 * MIB, device)
        assert get(device, 0, 4 * MIB) == b"x" * MIB + bytes(2 * MIB) + b"x" * MIB
    assert rig.take() == [Record(ZERO, 0, MIB, 2 * MIB)]


def test_file_and_device_grow_while_open(serve):
    rig = serve()
    with loop.attached(rig.path, 512) as device, opened(device) as fd:
        os.ftruncate(rig.fds[0], 2 * SIZE)
        rig.capture.grow(0, 2 * SIZE)
        loop.refresh_size(device, rig.path)
        assert os.lseek(fd, 0, os.SEEK_END) == os.stat(rig.path).st_size == 2 * SIZE
        put(device, 2 * SIZE - 4, b"last")
    assert rig.image(2 * SIZE - 4, 4) == b"last"
    rig.assert_ring_rebuilds_images()


def test_a_block_device_as_the_image_takes_ranges_that_are_not_whole_sectors(make_rig, folder):
    (below := folder / "below").write_bytes(b"x" * MIB)
    with loop.attached(str(below), 4096) as device:
        (folder / "disk0.img").symlink_to(device)
        with make_rig(MIB, direct=True) as rig:
            assert [rig.zero(1001, 20_000), rig.zero(30_000, 10), rig.write(512, b"y" * 512), rig.flush()] == [0] * 4
    assert below.read_bytes()[:30_011] == b"x" * 512 + b"y" * 512 + bytes(19_977) + b"x" * 8999 + bytes(10) + b"x"
