"""Thinning and retention of a history, over real images."""

import errno
import os
from itertools import count, pairwise

import pytest

from volrep.agent.store import history as histories
from volrep.agent.store.blocks import Blocks, blocks_of
from volrep.agent.store.damage import DamagedBlocks
from volrep.agent.store.history import History
from volrep.agent.store.retention import Retention
from volrep.agent.store.thinning import TIERS, Schedule

from .images import patch_of
from .test_copy_on_write import SIZE, history_of, image_at
from support.machine import MIB
from support.memory_store import MemoryStore

ALL_OLD = Schedule(lambda _age_ns: 1 << 62)


class FailingStore(MemoryStore):
    """The commit after `commits_left` more fails, and may take effect all the same."""

    commits_left, takes_effect = -1, False

    def commit(self, put, delete=()):
        self.commits_left -= 1
        if self.commits_left != -1 or self.takes_effect:
            super().commit(put, delete)
        if self.commits_left == -1:
            raise OSError(errno.EIO, "failed")


def thin(history):
    while history.thin(ALL_OLD):
        pass


def write(history, disks, offset, data):
    history.preserve(disks, blocks_of((patch := patch_of(offset, data)).table))
    disks.apply(patch)


def test_each_tier_is_made_of_whole_intervals_of_the_one_before():
    assert all(age < later and coarser % interval == 0 for (age, interval), (later, coarser) in pairwise(TIERS))


@pytest.mark.parametrize("takes_effect", [False, True])
def test_every_point_is_right_after_a_failure_at_any_commit(new_disks, takes_effect):
    for commits in count():
        history, images = history_of(disks := new_disks(SIZE), store := FailingStore(), 6)
        store.commits_left, store.takes_effect = commits, takes_effect
        try:
            thin(history)
            break
        except OSError:
            reopened = History(store)
        assert all(image_at(reopened, point, disks) == images[point.number] for point in reopened.points)
        thin(history)
        assert [image_at(history, point, disks) for point in History(store).points] == [images[0], images[-1]]
    assert commits >= 4 and history.size_bytes == History(store).size_bytes


def test_a_large_step_is_merged_in_bounded_pieces(new_disks):
    history, disks = History(store := MemoryStore()), new_disks(32 * MIB)
    disks.apply(patch_of(0, os.urandom(32 * MIB)))
    for number, size_bytes in enumerate([4096, 32 * MIB, 4096]):
        history.add_point(number, disks.sizes, 0)
        write(history, disks, 0, bytes(size_bytes))
    sizes = [history.size_bytes]
    while history.thin(ALL_OLD):
        sizes.append(history.size_bytes)
    assert max(after - before for before, after in pairwise(sizes)) < 7 * MIB
    assert len(history.points) == 2 and sum(map(len, store.records.values())) < 33 * MIB


def test_a_block_that_was_damaged_stays_so_in_the_merged_step(new_disks):
    def rotten(table):
        raise DamagedBlocks(Blocks([1]), read(table))

    history, disks = History(MemoryStore()), new_disks(SIZE)
    history.add_point(0, disks.sizes, 0)
    write(history, disks, 0, b"x")
    history.add_point(1, disks.sizes, 0)
    read, disks.read = disks.read, rotten
    write(history, disks, 0, b"y" * 8192)
    disks.read = read
    history.add_point(2, disks.sizes, 0)
    thin(history)
    assert [point.number for point in history.points] == [0, 2]
    with pytest.raises(DamagedBlocks):
        image_at(history, history.points[0], disks)


def test_points_from_before_the_rule_get_its_whole_duration_and_are_not_thinned(new_disks):
    history_of(new_disks(SIZE), store := MemoryStore(), 4)
    now = [10**15]
    history = History(store, Retention(1000, lambda: now[0], lambda: 0))
    history.stamp_older_points(lambda time_ns: time_ns + 1)
    now[0] += 1000
    history.prune(1 << 62, 0)
    thin(history)
    assert [point.stamp.wall_ns for point in History(store).points] == [1, 11, 21, 31]
    now[0] += 1
    history.prune(1 << 62, 0)
    assert [point.number for point in history.points] == [3]


def test_a_flood_of_marks_hides_none_and_ends_as_a_full_disk_does(monkeypatch):
    monkeypatch.setattr(histories, "MOST_KEPT_POINTS", 5)
    history = History(MemoryStore(), Retention(1000, lambda: 0, lambda: 10**18))
    with pytest.raises(OSError) as raised:
        for number in range(100):
            history.add_point(0, [SIZE], 0, f"mark-{number}")
    assert raised.value.errno == errno.EDQUOT
    assert [label for point in history.points for label in point.labels] == [f"mark-{n}" for n in range(number)]
    assert len({point.stamp.wall_ns // 10**6 for point in history.points}) == 5
