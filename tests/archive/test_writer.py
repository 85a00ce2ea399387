"""What the writer sends, keeps and deletes, in cases that are set up one by one."""

import time
from random import Random

import pytest

from volrep.agent.archive import expiry
from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import StoreError, Superseded
from volrep.agent.archive.records import PACKS, Author, record_name
from volrep.agent.archive.rewriting import Costs
from volrep.agent.archive.writer import Means, Tuning, Writer, claim, create_archive
from volrep.agent.store.damage import DamagedBlocks
from volrep.kernel_shim.patches import BLOCK_BYTES

from archive.crashes import KEY, image_of
from archive.faulty_store import FaultyStore
from archive.machines import KIB, Backup, Inline, Primary, blank_disks, contents

SIZE = 256 * KIB
TUNING = Tuning(16 * KIB, 1, 1e9, 8, 64 * KIB, costs=Costs(pack_bytes=16 * KIB, row_bytes=0))
FOR_EVER = 1 << 62


class Rig:
    """A disk of noise, which is archived from its primary or its backup."""

    def __init__(self, role="primary", size_bytes=SIZE, joining=None):
        self.random, self.author = Random(1), Author("volume", "v", role, role, 1)
        self.store = joining.store if joining else FaultyStore(self.random)
        self.catalog = Catalog(self.store, KEY)
        record = self.newest() if joining else create_archive(self.catalog, self.author)
        self.primary = Primary(Random(bool(joining)), [size_bytes], {}, record.archive)
        self.backup = Backup(self.primary)
        self.role = getattr(self, role)
        for block in range(size_bytes // BLOCK_BYTES):
            self.write(block)
        self.writer = None

    def newest(self):
        return self.catalog.newest_sound()[1]

    def write(self, block):
        self.primary.write(0, block * BLOCK_BYTES, BLOCK_BYTES, self.random.randbytes(BLOCK_BYTES))
        self.primary.source.drain_ring()
        self.backup.follow(1000)

    def open(self):
        def scratch(sizes):
            return blank_disks(self.primary.machine, sizes)

        means = Means(self.catalog, lambda: self.author, Inline(), scratch, lambda _: self.backup.follow(1000), TUNING)
        self.writer = Writer(means, self.newest())

    def point(self):
        """Returns the bytes of the packs that it took."""
        before = set(self.store.objects)
        self.writer or self.open()
        self.writer.write_point(self.role.feed, 1e9)
        assert image_of(self.store, self.writer.record.point) == contents(self.primary.disks)
        return sum(len(self.store.objects[name]) for name in set(self.store.objects) - before if name.startswith(PACKS))

    def restart(self, *, power):
        self.backup.disconnect()
        if self.role is self.backup:
            self.backup.cut_power() if power else self.backup.start()
        else:
            self.primary.disks.sync()
            self.primary.cut_power() if power else self.primary.start(new_ring=False)
        self.backup.follow(1000)
        self.writer = None

    def expire(self, keep, now_ns=FOR_EVER):
        """Two passes: one to declare, and one to delete."""
        for _ in range(2):
            outcome = expiry.expire(self.catalog, self.writer.record, keep, now_ns, lambda: None)
            self.writer.expire_before(outcome.first)
            self.write(0)
            self.point()
        return outcome

    def kept(self):
        return [self.catalog.record(number) for number, _ in self.catalog.listing()]


@pytest.mark.parametrize("power", [False, True], ids=["kill", "power cut"])
@pytest.mark.parametrize("role", ["primary", "backup"])
def test_a_first_upload_goes_on_where_it_stopped(role, power, monkeypatch):
    monkeypatch.setattr("volrep.agent.store.blocks.next_batch.__defaults__", (0, 4))
    rig = Rig(role)

    def stop_near_the_end():
        rig.primary.source.save()
        if rig.store.created_bytes > SIZE * 7 // 8:
            raise StoreError("stopped")

    rig.store.meanwhile = stop_near_the_end
    with pytest.raises(StoreError):
        rig.point()
    rig.store.meanwhile = lambda: None
    assert rig.newest().point is None
    rig.restart(power=power)
    assert 0 < rig.point() < SIZE // 2


def test_a_backup_that_is_killed_knows_what_its_archive_lacks_without_comparing():
    rig = Rig("backup")
    rig.point()
    rig.backup.feed.close()
    rig.restart(power=False)
    rig.write(7)
    rig.restart(power=True)
    assert not rig.backup.feed.suspect and list(rig.backup.feed.dirty) == [7]
    assert rig.point() < 2 * BLOCK_BYTES


def test_a_block_that_has_rotted_on_a_backup_is_not_archived():
    rig = Rig("backup")
    rig.point()
    before = rig.newest().point
    rig.write(7)
    rig.backup.disks.files[0].flipped |= {7 * BLOCK_BYTES}
    with pytest.raises(DamagedBlocks):
        rig.point()
    assert rig.newest().point == before
    rig.writer = None
    rig.write(7)
    rig.point()


def test_a_block_that_was_sent_and_then_changed_back_unlogged_is_sent_again():
    rig = Rig()
    rig.point()
    primary, archived = rig.primary, contents(rig.primary.disks)[0][:BLOCK_BYTES]

    def change_back():
        rig.store.meanwhile = lambda: None
        primary.capture.mark(0, 0, SIZE)
        primary.disks.files[0].write(0, archived, primary.machine.wall_ns())
        primary.capture.report_gap()
        primary.source.drain_ring()

    for block in range(40):
        rig.write(block)
    rig.store.meanwhile = change_back
    rig.point()


def test_a_backup_gives_up_a_mark_that_built_on_a_point_that_failed():
    rig = Rig("backup")
    rig.point()
    rig.write(7)

    def mark_and_fail():
        rig.store.meanwhile = lambda: None
        rig.primary.source.label("meanwhile")
        rig.backup.follow(1000)
        assert rig.backup.feed.marks
        raise StoreError("stopped")

    rig.store.meanwhile = mark_and_fail
    with pytest.raises(StoreError):
        rig.point()
    rig.writer = None
    rig.point()
    assert not rig.newest().point.labels


def test_another_node_sends_only_what_differs_and_the_first_cannot_go_on():
    first = Rig()
    first.point()
    second = Rig("backup", joining=first)  # with the same noise
    second.write(3)
    claim(second.catalog, *second.catalog.newest_sound(), second.author)
    assert second.point() < 2 * BLOCK_BYTES
    first.write(9)
    with pytest.raises(Superseded):
        first.point()
    assert image_of(first.store, first.newest().point) == contents(second.primary.disks)


def test_a_disk_that_has_become_smaller_gets_a_new_base():
    first = Rig()
    first.point()
    second = Rig("backup", SIZE // 2, joining=first)
    claim(second.catalog, *second.catalog.newest_sound(), second.author)
    assert second.point() > SIZE // 2
    assert not any(map(second.newest().point.chain.includes, first.writer.record.point.chain.packs()))


def test_a_restore_stays_short_and_the_store_small_however_many_points_there_are():
    rig, costs, sent_bytes = Rig(), [], 0
    rig.point()
    base = TUNING.costs.of(rig.writer.record.point.chain)
    for number in range(300):
        rig.write(rig.random.randrange(64 if number % 4 == 0 else 2))
        sent_bytes += rig.point()
        costs.append(TUNING.costs.of(rig.writer.record.point.chain))
    assert max(costs) < 2.5 * base and len(rig.writer.record.point.chain.spans) < 8
    assert sent_bytes < 2 * 300 * (BLOCK_BYTES + TUNING.costs.pack_bytes)
    rig.expire(keep=10)
    assert sum(map(len, rig.store.objects.values())) < 4 * SIZE


def aged(points=30):
    rig = Rig()
    for block in range(points):
        rig.write(block % 2)
        rig.point()
    return rig


def test_the_image_from_as_long_ago_as_is_kept_stays_and_no_older_one():
    rig = aged()
    limit, times = rig.store.now - 20, dict(rig.store.times)
    rig.expire(keep=20)
    oldest = rig.kept()[-1].number
    assert times[record_name(oldest)] <= limit < times[record_name(oldest + 1)]
    assert all(image_of(rig.store, record.point) for record in rig.kept())


def test_neither_clock_alone_ages_the_archive():
    rig = aged()
    rig.expire(keep=20, now_ns=time.time_ns() - 3600 * 10**9)
    rig.expire(keep=3600 * 10**9, now_ns=FOR_EVER)
    assert rig.kept()[-1].number == 0


def test_locked_records_keep_their_packs_and_go_when_the_lock_ends():
    rig = aged()
    rig.store.locked_for = 40
    rig.expire(keep=5)
    locked = [record for record in rig.kept() if record.number < rig.writer.record.first]
    assert locked and locked[-1].number > 0 and all(image_of(rig.store, record.point) for record in locked)
    rig.store.locked_for = 0
    rig.expire(keep=5)
    assert rig.kept()[-1].number > locked[0].number


def test_expiry_finds_a_pack_that_the_store_has_lost_and_a_new_base_does_without_it():
    rig = aged(3)
    lost = next(rig.writer.record.point.chain.packs())
    del rig.store.objects[lost.name]
    assert expiry.expire(rig.catalog, rig.writer.record, FOR_EVER, 0, lambda: None).missing == lost
    rig.writer.start_over()
    assert rig.point() > SIZE
