"""Groups cut from the real ring, and from the chunks that it spills into."""

from random import Random

from hypothesis import given
from hypothesis import strategies as st

from volrep.agent.replication.primary.groups import Cutter
from volrep.agent.store.log import Log
from volrep.kernel_shim.patches import BLOCK_BYTES

from support.memory_store import MemoryStore
from support.real_ring import RealRing

SIZES = [8 * BLOCK_BYTES, 3 * BLOCK_BYTES + 100]
RING_BYTES = 1 << 20


@st.composite
def writes(draw):
    disk, grain = draw(st.integers(0, 1)), draw(st.sampled_from([1, 512, BLOCK_BYTES]))
    offset = draw(st.integers(0, (SIZES[disk] - 1) // grain)) * grain
    length = min(draw(st.integers(1, 3 * BLOCK_BYTES // grain)) * grain, SIZES[disk] - offset)
    fill = draw(st.sampled_from([None, 0, 1, 2, 3, 4]))
    return disk, offset, length, None if fill is None else Random(fill).randbytes(length) if fill else bytes(length)


def lay(images, disk, offset, length, data):
    images[disk][offset : offset + length] = bytes(length) if data is None else data


def cut_all(made, window, slice_bytes=64 << 10, spilled=0, part_bytes=None):
    """For each group, how many writes lie before its end, and its parts."""
    with RealRing(SIZES, RING_BYTES, start=RING_BYTES - 4096) as real:
        ring, ends = real.ring, []
        log, position = Log(MemoryStore(), ring, [], slice_bytes), ring.head
        for write in made:
            real.write(*write)
            ends.append(ring.head)
        while ring.tail < [position, *ends][min(spilled, len(ends))]:
            log.store(log.next_chunks(ring.head, slice_bytes))
        cutter, groups = Cutter(log, part_bytes), []
        while position < ring.head:
            parts = list(cutter.cut(position, ring.head, window))
            assert [(part.start, part.index, part.last) for part in parts] == [
                (position, index, index == len(parts) - 1) for index in range(len(parts))
            ]
            position = parts[-1].end
            groups.append((ends.index(position) + 1, parts))
        return groups


def sent_bytes(groups):
    return sum(part.data_bytes for _, parts in groups for part in parts)


@given(
    st.lists(writes(), min_size=1, max_size=40),
    st.none() | st.integers(1, 50),
    st.sampled_from([512, 8 << 10, 1 << 20]),
    st.integers(0, 40),
    st.sampled_from([None, 100, 6000]),
)
def test_each_group_ends_at_a_prefix_of_the_writes(made, window, slice_bytes, spilled, part_bytes):
    copy, model, done = [bytearray(size) for size in SIZES], [bytearray(size) for size in SIZES], 0
    for count, parts in cut_all(made, window, slice_bytes, spilled, part_bytes):
        assert count - done <= (window or len(made))
        for part in reversed(parts):  # they do not overlap, so their order is free
            for row, data in part.patch.pieces():
                lay(copy, row.disk, row.offset, row.length, data)
        for write in made[done:count]:
            lay(model, *write)
        assert copy == model
        done = count
    assert done == len(made)


@given(st.lists(st.integers(0, 3), min_size=8, max_size=40), st.integers(5, 50))
def test_a_window_of_one_sends_every_write_and_a_wider_one_sends_fewer(blocks, window):
    made = [(0, block * BLOCK_BYTES, BLOCK_BYTES, bytes([1 + n]) * BLOCK_BYTES) for n, block in enumerate(blocks)]
    single = cut_all(made, 1)
    assert [count for count, _ in single] == list(range(1, len(made) + 1))
    assert sent_bytes(single) == len(made) * BLOCK_BYTES
    distinct = sum(len(set(blocks[at : at + window])) for at in range(0, len(blocks), window))
    assert sent_bytes(cut_all(made, window)) == distinct * BLOCK_BYTES < sent_bytes(single)
    assert sent_bytes(cut_all(made, None)) == len(set(blocks)) * BLOCK_BYTES
