"""Views, kept blocks and history, over real images."""

import contextlib
import errno
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from volrep.agent.store.blocks import Blocks, blocks_of, data_blocks
from volrep.agent.store.copy_on_write import CopyOnWrite
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.store.history import History
from volrep.agent.store.kept import KeptBlocks
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.view import View
from volrep.kernel_shim.patches import BLOCK_BYTES, ZERO, Extent, Patch, table_of

from .images import content, make_disks, patch_of
from support.memory_store import MemoryStore

SIZE = 6 * BLOCK_BYTES + 100
changes = st.lists(
    st.tuples(st.integers(0, SIZE - 1), st.integers(1, 3 * BLOCK_BYTES), st.integers(0, 3), st.booleans())
)


def as_patch(offset, length, fill):
    length = min(length, SIZE - offset)
    return patch_of(offset, bytes([fill]) * length) if fill else Patch(table_of([Extent(offset, length, 0, ZERO)]), b"")


@given(changes, changes)
def test_a_view_has_its_own_writes_and_no_others(before, after):
    with contextlib.closing(make_disks(SIZE)) as disks:
        for *change, _ in before:
            disks.apply(as_patch(*change))
        with contextlib.closing(View(disks, make_disks(SIZE))) as view:
            expected = bytearray(content(disks))
            for offset, length, fill, is_own in after:
                patch, untouched = as_patch(offset, length, fill), content(disks)
                if is_own:
                    view.apply(patch)
                    expected[offset : offset + length] = bytes([fill]) * min(length, SIZE - offset)
                    assert content(disks) == untouched
                else:
                    view.before_overwrite(blocks_of(patch.table))
                    disks.apply(patch)
            assert content(view) == expected
            not_zero = Blocks(
                at // BLOCK_BYTES for at in range(0, SIZE, BLOCK_BYTES) if any(expected[at:][:BLOCK_BYTES])
            )
            assert not_zero <= data_blocks(view)


def test_a_view_that_cannot_keep_a_block_fails_and_the_writer_does_not(new_disks):
    def full(_patch):
        raise OSError(errno.ENOSPC, "full")

    disks, overlay = new_disks(SIZE), new_disks(SIZE)
    overlay.apply = full
    view = View(disks, overlay)
    view.before_overwrite(Blocks([0]))
    with pytest.raises(OSError) as raised:
        content(view)
    assert raised.value.errno == errno.ENOSPC


def test_closed_views_do_not_pile_up_on_a_backup_that_is_never_written(new_disks, tmp_path):
    cow = CopyOnWrite(LmdbFolder(tmp_path), disks := new_disks(SIZE))
    cow.add_view(reader := View(disks, new_disks(SIZE)))
    for _ in range(10):
        with contextlib.closing(View(disks, make_disks(SIZE))) as drill:
            cow.add_view(drill)
    assert cow.views == [reader, drill]


def test_kept_blocks_with_one_missing_are_damage(new_disks):
    kept = KeptBlocks(store := MemoryStore())
    for block in range(3):
        kept.preserve(new_disks(SIZE), Blocks([block]))
    store.commit({}, store.keys(b"d")[1:2])
    with pytest.raises(Damaged):
        list(KeptBlocks(store).patches([SIZE]))
    store.commit({}, store.keys(b"b")[1:2])
    with pytest.raises(Damaged):
        KeptBlocks(store)


def history_of(disks, store, steps):
    """Point n has the time 10 n. Returns the image at each."""
    history, images, random = History(store), [], Random(0)
    for number in range(steps):
        history.add_point(10 * number, disks.sizes, number)
        images.append(content(disks))
        for _ in range(2):
            patch = patch_of(random.randrange(SIZE - 5000), random.randbytes(5000))
            history.preserve(disks, blocks_of(patch.table))
            disks.apply(patch)
    return history, images


def image_at(history, point, disks):
    with contextlib.closing(View(disks, make_disks(SIZE))) as view:
        for patch in history.patches_back_to(point, disks.sizes):
            view.apply(patch)
        return content(view)


def test_every_point_and_the_size_of_history_survive_a_restart(new_disks):
    history, images = history_of(disks := new_disks(SIZE), store := MemoryStore(), 6)
    reopened = History(store)
    assert [image_at(reopened, point, disks) for point in reopened.points] == images
    assert reopened.size_bytes == history.size_bytes > sum(len(store.get(key)) for key in store.keys(b"step/"))


def test_pruning_keeps_the_point_that_held_at_the_oldest_time(new_disks):
    history, images = history_of(disks := new_disks(SIZE), store := MemoryStore(), 6)
    history.prune(25, 1 << 30)
    assert [image_at(history, point, disks) for point in History(store).points] == images[2:]
    history.prune(0, history.size_bytes - 1)
    assert [point.number for point in History(store).points] == [3, 4, 5]
    history.prune(0, 0)
    assert (history.size_bytes, store.records) == (0, {})


def test_marks_of_an_unchanged_image_share_a_point():
    history = History(store := MemoryStore())
    for time_ns, label in enumerate(["one", "two", "two", None]):
        history.add_point(time_ns, [SIZE], 0, label)
    assert [(point.time_ns, point.labels) for point in History(store).points] == [(0, ["one", "two"])]


def test_blocks_past_the_end_of_a_disk_that_was_cut_back_are_left_out(new_disks):
    disks, kept = new_disks(SIZE), KeptBlocks(MemoryStore())
    disks.apply(patch_of(0, b"x" * SIZE))
    kept.preserve(disks, Blocks(range(7)))
    disks.cut_back([5000])
    assert disks.fingerprints()[0].size_bytes == 5000
    assert [bytes(patch.data) for patch in kept.patches(disks.sizes)] == [b"x" * 5000]
