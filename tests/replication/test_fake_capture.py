"""The simulator's ring and intent map must do what the C code does."""

from random import Random

from hypothesis import given, settings
from hypothesis import strategies as st

from volrep.kernel_shim.native import lib
from volrep.kernel_shim.patches import DATA, ZERO, Extent
from volrep.kernel_shim.records import GAP, HEADER, STALE, span_of

from simulation.replication.capture import FakeCapture, Geometry, IntentFile
from simulation.replication.machine import Clock, Machine
from support.real_ring import RealRing

REGION, RING_BYTES, START = lib.VR_REGION_BYTES, 4096, 96
SIZES = [20 * REGION + 777, 3 * REGION]


def records_in(ring):
    """Each with its end, and without its time."""
    stream, end, found = ring.read(ring.tail, ring.head), ring.tail, []
    while stream:
        offset, length, _, disk, kind = HEADER.unpack_from(stream)
        end += (span := span_of(stream))
        found.append((end, kind, disk, offset, length, bytes(stream[HEADER.size : span])))
        stream = stream[span:]
    return found


def observed(ring, serial):
    marks = list(ring.intent_regions()), ring.has_intent_bits(), ring.has_intent_bits(idle_only=True)
    return ring.head, ring.hole_end, ring.intent_serial > serial, marks, records_in(ring)


def compare(seed, steps):
    random, kinds = Random(seed), set()
    fake = FakeCapture(Machine(Clock(), random), IntentFile(), Geometry(RING_BYTES, REGION, 8, SIZES), 1, START)
    positions = [START]
    with RealRing(SIZES, RING_BYTES, START) as real:
        for action in random.choices(["write", "release", "sweep", "gap", "rewrite"], [40, 1, 4, 0.5, 8], k=steps):
            serials = fake.intent_serial, real.ring.intent_serial
            if action == "write":
                disk, length = random.randrange(2), random.choice([1, 31, 32, 33, 700, 5000, 2 * REGION])
                near = random.randrange(SIZES[disk] // REGION) * REGION + random.choice([0, -20, 12345])
                offset = min(max(near, 0), SIZES[disk] - length)
                data = random.randbytes(length) if length < REGION else None
                real.write(disk, offset, length, data)
                fake.mark(disk, offset, length)
                fake.append(DATA if data else ZERO, disk, offset, length, data or b"")
            elif action == "rewrite":
                since, disk = random.choice(positions[-random.choice([1, 3, 200]) :]), random.randrange(2)
                extent, data = Extent(random.randrange(3) * REGION, 32, disk), random.randbytes(32)
                if is_untouched := fake.is_untouched(since, extent):
                    fake.mark(disk, extent.offset, 32)
                    fake.append(DATA, disk, extent.offset, 32, data)
                assert real.rewrite(since, extent, data) == is_untouched
                kinds.add(f"rewrite {is_untouched}")
            elif action == "release":
                position = random.choice([fake.tail, *(record[0] for record in records_in(fake))])
                fake.release(position)
                real.ring.release(position)
            elif action == "sweep":
                clear = random.random() < 0.7
                assert fake.sweep(clear) == real.ring.sweep(clear)
            else:
                fake.report_gap(everywhere=(everywhere := random.random() < 0.3))
                real.ring.report_gap(everywhere=everywhere)
            assert observed(fake, serials[0]) == observed(real.ring, serials[1])
            positions.append(fake.head)
            kinds |= {record[1] for record in records_in(fake)}
    return kinds


@settings(max_examples=25)
@given(st.integers(0, 1 << 32), st.integers(1, 100))
def test_the_fake_follows_the_c_code(seed, steps):
    compare(seed, steps)


def test_the_comparison_reaches_every_kind_of_record():
    assert compare(0, 400) == {DATA, ZERO, STALE, GAP, "rewrite True", "rewrite False"}
