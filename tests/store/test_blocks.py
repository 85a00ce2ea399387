import ctypes

import pytest
from hypothesis import given
from hypothesis import strategies as st

from volrep.agent.store.blocks import (
    BATCH_BLOCKS,
    Blocks,
    all_blocks,
    batches,
    blocks_in,
    blocks_of,
    data_blocks,
    extents_of,
    freeze,
    next_batch,
    thaw,
)
from volrep.agent.store.keyvalue import Damaged
from volrep.kernel_shim.patches import BLOCK_BYTES, DATA, DISK_SHIFT, Extent, data_bytes_of, table_of

from .images import content, patch_of

SIZES = [100 * BLOCK_BYTES + 5, 100 * BLOCK_BYTES + 5]
extents = st.lists(
    st.builds(
        Extent, st.integers(0, 50 * BLOCK_BYTES), st.integers(1, 50 * BLOCK_BYTES + 5), st.integers(0, 1), st.just(DATA)
    )
)


@given(extents)
def test_extents_become_the_blocks_that_they_touch_and_back(given_extents):
    touched = {
        disk << DISK_SHIFT | block
        for offset, length, disk, _ in given_extents
        for block in range(offset // BLOCK_BYTES, (offset + length - 1) // BLOCK_BYTES + 1)
    }
    blocks = blocks_in(given_extents)
    assert set(blocks) == set(blocks_of(table_of(given_extents))) == set(thaw(freeze(blocks))) == touched
    runs = list(extents_of(blocks, SIZES))
    assert blocks_in(runs) == blocks
    assert len(runs) == sum(block - 1 not in touched for block in touched)
    assert all(run.offset + run.length <= SIZES[run.disk] for run in runs)


def test_batches_are_bounded_skip_holes_and_copy_everything(new_disks):
    sizes = [(1 << 30) + 123, 5000]
    disks, copy = new_disks(*sizes), new_disks(*sizes)
    written = [patch_of(9, b"x" * (6 << 20)), patch_of(1 << 30, b"y" * 123), patch_of(4999, b"z", disk=1)]
    for patch in written:
        disks.apply(patch)
    found = list(batches(all_blocks(sizes), disks))
    assert Blocks().union(*(batch.blocks for batch in found)) == all_blocks(sizes)
    assert max(data_bytes_of(batch.table) for batch in found) == BATCH_BLOCKS * BLOCK_BYTES
    assert sum(data_bytes_of(batch.table) for batch in found) < 16 << 20
    for batch in found:
        copy.apply(batch.read(disks))
    assert all(copy.read(patch.table) == patch.data for patch in written)
    assert content(copy, 1) == content(disks, 1)
    assert len(data_blocks(copy)) <= len(data_blocks(disks))


def test_a_batch_ends_where_a_long_hole_begins(new_disks):
    disks = new_disks(64 << 20)
    for island in range(8):
        disks.apply(patch_of(island << 23, b"x" * 65536))
    assert sum(data_bytes_of(batch.table) for batch in batches(all_blocks(disks.sizes), disks)) == 8 * (256 << 10)


def test_the_next_batch_wraps_around(new_disks):
    assert list(next_batch(Blocks([1, 2]), new_disks(1 << 20), start=50).blocks) == [1, 2]


class HeapFigures(ctypes.Structure):
    _fields_ = (("before", ctypes.c_size_t * 7), ("used_bytes", ctypes.c_size_t), ("after", ctypes.c_size_t * 2))


@pytest.mark.skipif(not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc 2.33")
def test_walking_to_the_end_of_a_set_leaks_nothing(new_disks):
    """A backup with history does it for every group."""
    heap, disks, walks = ctypes.CDLL(None).mallinfo2, new_disks(*SIZES), 5000
    heap.restype = HeapFigures
    before = heap().used_bytes
    for _ in range(walks):
        for blocks in (Blocks(), Blocks([1, 2])):
            assert len(list(batches(blocks, disks))) == len(list(extents_of(blocks, SIZES)))
    assert heap().used_bytes - before < 32 * walks  # the least that malloc hands out


@pytest.mark.parametrize("frozen", [b"nonsense", freeze(Blocks(range(0, 1000, 3)))[:-5]], ids=["garbage", "cut short"])
def test_a_set_that_cannot_be_read_is_damage(frozen):
    with pytest.raises(Damaged):
        thaw(frozen)
