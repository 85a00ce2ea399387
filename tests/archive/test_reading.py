"""What a reader makes of an archive whose objects were changed, removed, swapped or replaced by strays."""

import tracemalloc
from random import Random

import pytest
from msgspec.structs import replace

from volrep.agent.archive import checking, listing
from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import StoreError
from volrep.agent.archive.packs import compress, encode_pack
from volrep.agent.archive.points import Points
from volrep.agent.archive.records import Author, Chain, Point, Span, new_run, record_name
from volrep.agent.archive.restoring import restore
from volrep.agent.archive.writer import commit, create_archive
from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import VolrepError
from volrep.agent.cluster.positions import Position
from volrep.kernel_shim.patches import Extent, Patch, table_of

from archive.crashes import KEY, image_of
from archive.faulty_store import FaultyStore
from support.machine import MIB

LAST, MARKED, SECOND = 9, 3, 10**9


class Built:
    """Record n has a point at 10n seconds, which adds one pack that fills the first `size_bytes` with noise."""

    def __init__(self, points=LAST, size_bytes=64):
        self.store, self.size_bytes, self.packs, self.images = FaultyStore(), size_bytes, {}, {}
        self.record = create_archive(self.catalog, Author("volume", "v", "node", "a", 1))
        self.extend(points)

    @property
    def catalog(self):
        return Catalog(self.store, KEY)

    def extend(self, last, seed=0):
        run, random = new_run(self.record.number + 1), Random(seed)
        for index, number in enumerate(range(self.record.number + 1, last + 1)):
            self.packs[number], self.images[number] = replace(run, index=index).name, random.randbytes(self.size_bytes)
            patch = compress(KEY, Patch(table_of([Extent(0, self.size_bytes, 0)]), self.images[number]))
            self.store.create(self.packs[number], encode_pack(KEY, self.packs[number], [patch]))
            chain = self.record.point.chain if self.record.point else Chain()
            chain = chain.then(Chain((Span(run.run, index, index + 1),)))
            labels = ["mark"] * (number == MARKED)
            point = Point(number, number * 10 * SECOND, [self.size_bytes], chain, Position(1, number), labels)
            changes = {"last_mark": MARKED if number > MARKED else None, "next_packs": [replace(run, index=index + 1)]}
            self.record = commit(self.catalog, replace(self.record, number=number, point=point, **changes))
        return self

    def restore(self, at):
        return image_of(self.store, Points(self.catalog, "url").find(at))[0]

    def check(self):
        return checking.check(self.catalog, Points(self.catalog, "url"), lambda *_: None)


def exactly(number):
    return iso_time(number * 10 * SECOND)


def just_after(number):
    return iso_time((number * 10 + 5) * SECOND)


def spoil_record(archive, number, how):
    objects, name = archive.store.objects, record_name(number)
    if how == "missing":
        del objects[name]
    elif how in ("changed", "empty", "replayed"):
        changed = objects[name][:-1] + bytes([objects[name][-1] ^ 1])
        objects[name] = {"changed": changed, "empty": b"", "replayed": objects[record_name(number - 1)]}[how]
    else:  # with its packs, so that nothing else gives it away
        other = Built(0)
        if how == "a rival's":
            other.record = archive.catalog.record(max(0, number - 2))
        other.extend(LAST, seed=1)
        for stray in (name, *other.packs.values()):
            archive.store.times[stray], objects[stray] = 0, other.store.objects[stray]


@pytest.mark.parametrize("how", ["missing", "changed", "empty", "replayed", "another archive", "a rival's"])
@pytest.mark.parametrize("spoilt", range(1, LAST + 1))
def test_a_spoilt_record_is_named_and_costs_only_its_own_point(how, spoilt):
    archive, name = Built(), record_name(spoilt)
    spoil_record(archive, spoilt, how)
    if (how, spoilt) == ("missing", LAST):
        points = Points(archive.catalog, "url")
        assert points.find(None).number == LAST - 1 and name in points.warnings[0]
        return
    asked = [(spelt(number), number) for number in range(1, LAST + 1) for spelt in (exactly, just_after)]
    for at, number in [*asked, (None, LAST), ("mark", MARKED)]:
        # Of two last records that disagree, either may be the stray, so whoever names the exact time gets it.
        is_doubtful = how == "a rival's" and spoilt >= LAST - 1 and number >= LAST - 1
        if is_doubtful and at == exactly(spoilt):
            continue
        try:
            assert archive.restore(at) == archive.images[number], at
            assert number != spoilt
        except VolrepError as error:
            assert name in str(error), at
            assert number == spoilt or at == just_after(spoilt - 1) or (is_doubtful and at != exactly(number)), at
    problems = archive.check().problems
    assert len(problems) == 1 and name in str(problems)


@pytest.mark.parametrize("how", ["missing", "swapped", "another archive", "huge"])
def test_a_spoilt_pack_is_named_and_the_points_before_it_restore(how):
    archive = Built()
    objects, name, other = archive.store.objects, archive.packs[5], Built()
    strays = {"swapped": objects[archive.packs[6]], "another archive": other.store.objects[other.packs[5]]}
    objects[name] = objects[name] + bytes(100 * MIB) if how == "huge" else strays.get(how)
    if how == "missing":
        del objects[name]
    for number in range(1, 5):
        assert archive.restore(just_after(number)) == archive.images[number]
    for at in (exactly(5), None):
        with pytest.raises(VolrepError, match=name):
            archive.restore(at)
    report = archive.check()
    assert (list(report.problems), report.points, report.sound_points, report.last_sound.number) == ([name], 9, 4, 4)


def test_strays_beyond_the_last_record_do_not_pass_for_it():
    archive, other = Built(), Built(40)
    archive.store.create(record_name(40), other.store.objects[record_name(40)])
    archive.store.create(record_name(39), other.store.objects[record_name(39)])
    archive.store.create(record_name((1 << 48) - 1), b"junk")
    with pytest.raises(VolrepError, match=exactly(LAST)):
        archive.restore(None)
    assert archive.restore(exactly(LAST)) == archive.images[LAST]
    assert set(archive.check().problems) == set(map(record_name, (39, 40, (1 << 48) - 1)))


def test_a_store_that_lists_out_of_order_is_refused():
    archive = Built()
    listed = list(archive.store.listing("points/"))
    archive.store.listing = lambda folder: iter([*listed[3:], *listed[:3]])
    with pytest.raises(StoreError):
        archive.restore(None)


def test_what_expires_during_a_check_is_no_damage():
    archive = Built()
    points, record = Points(archive.catalog, "url"), archive.record
    archive.record = replace(record, first=LAST + 1, point=None)
    archive.extend(LAST + 1)
    archive.store.delete([*map(record_name, range(5)), *(archive.packs[number] for number in range(1, LAST + 1))])
    assert not checking.check(archive.catalog, points, lambda *_: None).problems


def test_few_requests_find_or_list_points_among_many_and_a_check_reads_each_object_once():
    archive = Built(3000)
    store, pages = archive.store, 1000 // 20
    for read, most in [
        (lambda points: points.find(None), 10),
        (lambda points: points.find(just_after(1234)), 40),
        (lambda points: list(listing.some_points(points, 40)), 55),
    ]:
        store.requests = 0
        read(Points(archive.catalog, "url"))
        assert store.requests <= pages + most
    numbers = {point.number for point in listing.some_points(Points(archive.catalog, "url"), 40)}
    assert {MARKED, 3000} <= numbers and len(numbers) == 40
    store.requests = 0
    assert archive.check().sound_points == 3000
    assert store.requests <= 2 * 3000 + 8 * pages


def test_a_restore_holds_only_a_few_packs_at_a_time():
    class Sink:
        apply = start_writeback = sync = lambda *_: None

    archive = Built(60, MIB)
    tracemalloc.start()
    try:
        restore(archive.catalog, archive.record.point, Sink(), lambda *_: None)
        assert tracemalloc.get_traced_memory()[1] < 20 * MIB
    finally:
        tracemalloc.stop()
