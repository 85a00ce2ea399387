"""Discards and zeroing, on storage that cannot punch holes or zero a range."""

import contextlib
import errno
import os
import random
import threading
from pathlib import Path

import pytest

from volrep.kernel_shim import discards, loop
from volrep.kernel_shim.fuse_frontend import FuseFrontend
from volrep.kernel_shim.images import Images
from volrep.kernel_shim.patches import DATA, ZERO, Extent, Patch, table_of
from volrep.kernel_shim.view_device import ViewDevice

from .nbd_client import FUA, TRIM, Client
from .rig import Record, Rig, in_background, is_held
from support.machine import KIB, MIB, allocated_bytes, clear_under, eventually, run, sparse

pytestmark = pytest.mark.root

SIZE = 48 * MIB


class ThinStore:
    """What a FUSE filesystem without `fallocate` or `lseek` keeps its file in. It can stall, and have a bad spot."""

    def __init__(self, path):
        self.path, self.fd = path, os.open(sparse(path, SIZE), os.O_RDWR)
        self.stalls_at = self.unreadable_at = -1
        self.is_stalled, self.may_go_on = threading.Event(), threading.Event()

    def read(self, offset, length):
        self._visit(offset, length)
        if offset <= self.unreadable_at < offset + length:
            raise OSError(errno.EIO, "a bad sector")
        return os.pread(self.fd, length, offset)

    def write(self, offset, length, data):
        if data is None:
            raise OSError(errno.EOPNOTSUPP, "no holes")
        self._visit(offset, length)
        os.pwrite(self.fd, data, offset)

    def seek(self, offset, hole):
        return SIZE if hole else offset

    def _visit(self, offset, length):
        if offset <= self.stalls_at < offset + length:
            self.is_stalled.set()
            self.may_go_on.wait(60)


@pytest.fixture
def stack(folder, fuse_watchdog):
    with contextlib.ExitStack() as opened:
        opened.callback(clear_under, folder)
        yield opened


@pytest.fixture
def thin(folder, stack):
    store = ThinStore(folder / "thin")
    stack.callback(os.close, store.fd)
    store.device, store.file = ViewDevice(store, SIZE, read_only=False), str(sparse(folder / "fuse", 0))
    stack.callback(FuseFrontend.mount(store.file, "test", store.device.pointer, 2).close)
    return store


@pytest.fixture
def storage(request, folder, stack, thin):
    """The path of an image of the kind that the test names."""
    kind = request.param
    if kind.startswith("fuse"):
        path = thin.file
    else:
        (home := folder / "home").mkdir()
        if kind == "ext2":
            run("mkfs.ext2", "-qF", platter := sparse(folder / "platter", 2 * SIZE))
            run("mount", "-o", "loop", platter, home)
        else:
            run("mount", "-t", kind.split()[0], "none", home)
        path = str(sparse(home / "image", SIZE))
    if kind == "ramfs device":  # it has no direct I/O, and says from the start that it cannot write zeroes
        return run("losetup", "--find", "--show", path).stdout.strip()
    return stack.enter_context(loop.attached(path, 512)) if kind == "fuse device" else path


def rig_on(stack, folder, path, size_bytes=SIZE, **options):
    (folder / "disk0.img").symlink_to(path)
    return stack.enter_context(Rig(folder, size_bytes, ring_bytes=16 * MIB, **options))


def stalled(stack, thin, *call):
    """Starts a call, and returns once it is stuck 10 MiB into the image. It ends before the rig is closed."""
    thin.stalls_at = 10 * MIB
    stack.callback((future := in_background(*call)).exception, 60)
    stack.callback(thin.may_go_on.set)
    assert thin.is_stalled.wait(60)
    return future


@pytest.mark.parametrize("storage", ["ext2", "tmpfs", "ramfs", "ramfs device", "fuse", "fuse device"], indirect=True)
@pytest.mark.parametrize("direct", [False, True], ids=["cached", "direct"])
def test_zeroed_ranges_are_zeros_on_the_disk_and_in_the_stream(stack, folder, storage, direct):
    rig, dice, expected = rig_on(stack, folder, storage, direct=direct), random.Random(1), bytearray(SIZE)
    for turn in range(6):
        unit = (512, 1, 4096)[turn % 3]
        start, end = sorted(dice.randrange(SIZE // 2 // unit) * unit + MIB for _ in range(2))
        for offset in (start - 50 * KIB, dice.randrange(start, end), end - 50 * KIB):
            expected[offset : offset + 100 * KIB] = data = dice.randbytes(100 * KIB)
            assert rig.write(offset, data) == 0
        assert turn % 4 or rig.flush() == 0
        assert rig.zero(start, end - start, keep_allocated=turn in (3, 4)) == 0
        expected[start:end] = bytes(end - start)
        assert rig.flush() == 0
        os.posix_fadvise(rig.fds[0], 0, 0, os.POSIX_FADV_DONTNEED)
        is_right = rig.image(0, SIZE // 2 + 2 * MIB) == expected[: SIZE // 2 + 2 * MIB]
        assert is_right, f"after zeroing {start} to {end}"
    rig.assert_ring_rebuilds_images()


@pytest.mark.parametrize("storage", ["fuse", "fuse device"], indirect=True)
@pytest.mark.parametrize("side", ["primary", "backup"])
def test_a_discard_does_not_fill_a_thin_image(stack, folder, thin, storage, side):
    for offset in range(0, SIZE, 5 * MIB):
        os.pwrite(thin.fd, b"x" * 8 * KIB, offset)
    before = allocated_bytes(thin.path)
    if side == "primary":
        rig = rig_on(stack, folder, storage)
        assert [rig.zero(0, SIZE), rig.flush()] == [0, 0]
    else:
        with contextlib.closing(Images([os.open(storage, os.O_RDWR)], [SIZE])) as copy:
            copy.apply(Patch(table_of([Extent(0, SIZE, 0, ZERO)]), b""))
            copy.sync()
    assert allocated_bytes(thin.path) < before + SIZE // 2 and thin.path.read_bytes().count(0) == SIZE


def test_a_discard_overwrites_what_it_cannot_read(stack, folder, thin):
    rig = rig_on(stack, folder, thin.file)
    rig.write(MIB, b"data")
    thin.unreadable_at = MIB
    assert rig.zero(0, 2 * MIB) == 0 and os.pread(thin.fd, 4, MIB) == bytes(4)


@pytest.mark.parametrize("keep_allocated", [False, True], ids=["discard", "zeroing"])
def test_a_write_gets_its_turn_in_the_middle_of_a_long_discard(stack, folder, thin, keep_allocated):
    rig = rig_on(stack, folder, thin.file)
    zeroing = stalled(stack, thin, rig.zero, 0, SIZE, 0, keep_allocated)
    assert is_held(writing := in_background(rig.write, MIB, b"data"))
    thin.may_go_on.set()
    assert [zeroing.result(60), writing.result(60)] == [0, 0]
    records = rig.take()
    assert DATA in [record.kind for record in records[:-1]] and rig.image(MIB, 4) == b"data"
    assert sum(record.length for record in records if record.kind == ZERO) == SIZE


def test_a_fence_ends_a_long_discard_where_the_stream_says(stack, folder, thin):
    rig = rig_on(stack, folder, thin.file)
    for offset in range(0, SIZE, MIB):
        rig.write(offset, b"data")
    zeroing = stalled(stack, thin, rig.zero, 0, SIZE)
    fencing = in_background(rig.ring.fence)
    assert is_held(fencing)
    thin.may_go_on.set()
    fencing.result(60)
    assert zeroing.result(60) == errno.EIO and rig.image(SIZE - MIB, 4) == b"data"
    rig.assert_ring_rebuilds_images()


def test_a_long_trim_does_not_hold_up_its_nbd_connection(stack, folder, thin):
    rig = rig_on(stack, folder, thin.file)
    rig.write(0, b"kept")
    client = Client(rig.open_nbd()).go()
    thin.stalls_at = 10 * MIB
    stack.callback(thin.may_go_on.set)
    rig.ring.hold_flushes(0)
    trim = client.send(TRIM, MIB, SIZE - MIB, FUA)
    assert thin.is_stalled.wait(60) and client.read(0, 4) == b"kept"
    thin.may_go_on.set()
    assert eventually(lambda: rig.ring.flush_wanted) == rig.ring.head
    rig.ring.hold_flushes(None)
    assert client.reply()[:2] == (trim, 0)


def test_growing_a_device_does_not_hold_up_writes(stack, folder, thin):
    rig = rig_on(stack, folder, thin.file, MIB)
    os.pwrite(thin.fd, b"left by an earlier use", SIZE - MIB)
    growing = stalled(stack, thin, rig.capture.grow, 0, SIZE)
    assert in_background(rig.write, 0, b"data").result(30) == 0
    again = in_background(rig.capture.grow, 0, SIZE)
    assert is_held(again)
    thin.may_go_on.set()
    assert [growing.result(60), again.result(60)] == [None, None]
    assert rig.take() == [Record(DATA, 0, 0, 4, b"data"), Record(ZERO, 0, MIB, SIZE - MIB)]
    assert rig.image(SIZE - MIB, 4) == bytes(4)


def test_holes_cost_a_discard_no_steps(make_rig):
    rig = make_rig(size_bytes := 1 << 40)
    rig.write(size_bytes // 2, b"data")
    assert rig.zero(0, size_bytes) == 0 and len(rig.take()) <= 3 and allocated_bytes(rig.paths[0]) < MIB


@pytest.mark.parametrize("storage", ["ramfs"], indirect=True)
def test_a_loop_devices_next_user_does_not_inherit_short_discards(storage, folder):
    with loop.attached(str(sparse(folder / "file", MIB)), 512) as device:
        limit = Path("/sys/block", Path(device).name, "queue/discard_max_bytes")
        discards.fit_to_image(device, storage)
        assert int(limit.read_text()) == discards.SHORT_DISCARD_BYTES
        loop.detach(device)  # it is still open, so nobody else can have it yet
        assert int(limit.read_text()) > 1024 * MIB
