import contextlib
import os

import pytest

from volrep.kernel_shim.images import Images
from volrep.kernel_shim.patches import BLOCK_BYTES, ZERO, Extent, table_of

from support.machine import MIB, get, put, run, sparse
from support.platters import Platter, flip_bit


def opened(path, size_bytes):
    return contextlib.closing(Images([os.open(path, os.O_RDWR)], [size_bytes]))


def test_any_rows_are_read_as_they_were_last_written(tmp_path):
    data = os.urandom(3 * BLOCK_BYTES + 100)
    table = table_of([Extent(5, 10, 0), Extent(100, 50, 0, ZERO), Extent(BLOCK_BYTES, 2 * BLOCK_BYTES + 100, 0)])
    with opened(sparse(tmp_path / "image", len(data)), len(data)) as images:
        os.pwrite(images.fds[0], data, 0)
        assert images.read_uncached(table) == (data[5:15] + data[BLOCK_BYTES:], [])
        os.ftruncate(images.fds[0], 2 * BLOCK_BYTES + 9)
        with pytest.raises(OSError, match="cut short"):
            images.read_uncached(table)


@pytest.mark.root
def test_rot_beneath_a_device_is_seen(lab):
    platter, table = Platter(lab, data := os.urandom(MIB)), table_of([Extent(0, MIB, 0)])
    with opened(platter.device, MIB) as images:
        assert images.read(table) == data
        platter.rot(5000)
        assert images.read(table) == data != platter.file.read_bytes() == images.read_uncached(table)[0]


@pytest.mark.root
@pytest.mark.parametrize("mode", ["ordered", "journal"])  # the second has no direct reads
def test_rot_beneath_a_filesystem_is_seen(lab, mode):
    run("mkfs.ext4", "-qF", "-b4096", platter := sparse(lab.new_path(), 32 * MIB))
    with lab.mounted(platter, "-o", f"loop,data={mode}") as folder:
        put(image := sparse(folder / "image", MIB), 0, data := os.urandom(MIB))
        run("fsfreeze", "--freeze", folder)  # which empties the journal
        run("fsfreeze", "--unfreeze", folder)
        with opened(image, MIB) as images:
            assert get(image, 0, MIB) == data
            flip_bit(platter, platter.read_bytes().rindex(data[9000:9032]))
            found, _ = images.read_uncached(table_of([Extent(2 * BLOCK_BYTES, BLOCK_BYTES, 0)]))
        assert found[9000 - 2 * BLOCK_BYTES] == data[9000] ^ 1


@pytest.mark.root
def test_a_filesystem_that_refuses_direct_reads_is_read(lab):
    with lab.mounted("none", "-t", "ramfs") as folder:
        put(image := sparse(folder / "image", 5000), 0, data := os.urandom(5000))
        with opened(image, 5000) as images:
            assert images.read_uncached(table_of([Extent(0, 5000, 0)])) == (data, [])


@pytest.mark.root
def test_bad_blocks_are_listed_and_the_rest_is_read(lab):
    platter = Platter(lab, data := bytearray(os.urandom(MIB)), can_fail=True)
    bad = [Extent(block * BLOCK_BYTES, BLOCK_BYTES, 0) for block in (0, 77, 78, 255)]
    for extent in bad:
        platter.break_block(extent.offset)
        data[extent.offset : extent.offset + BLOCK_BYTES] = bytes(BLOCK_BYTES)
    with opened(platter.device, MIB) as images:
        assert images.read_uncached(table_of([Extent(0, MIB, 0)])) == (data, bad)
