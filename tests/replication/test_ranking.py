import pytest
from msgspec.structs import replace

from volrep.agent.cluster.positions import Position, ReplicaStatus
from volrep.agent.replication.messages import Origin
from volrep.agent.replication.ranking import Copy, is_ahead, worth_pulling

LATE_NS = 1 << 62


def copy(generation, streams, offset, time_ns=0, **status):
    """A generation of None is a copy of the first release, which has no origin."""
    origin = Origin(generation, streams) if generation else None
    return Copy(ReplicaStatus(1, Position(streams[-1], offset), promotable=True, **status), time_ns, origin)


@pytest.mark.parametrize(
    ("later", "earlier"),
    [
        (copy(1, (7,), 200), copy(1, (7,), 100, LATE_NS)),
        (copy(None, (7,), 200), copy(None, (7,), 100, LATE_NS)),
        (copy(1, (7, 3), 100), copy(1, (7,), 200, LATE_NS)),
        (copy(2, (7, 3), 100), copy(None, (7,), 200, LATE_NS)),
        (copy(3, (9,), 32), copy(1, (7,), 200, LATE_NS)),
    ],
    ids=["offset", "offset, first release", "next stream", "next generation", "unrelated generation"],
)
def test_lineage_decides_whatever_the_clocks_say(later, earlier):
    assert is_ahead(later, earlier) and not is_ahead(earlier, later)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (copy(1, (7,), 200, LATE_NS), copy(1, (3,), 100)),
        (copy(2, (7,), 200, LATE_NS), copy(None, (3,), 100)),
        (copy(2, (7,), 200, LATE_NS), copy(1, (7,), 200)),
        (Copy(ReplicaStatus(1, Position(9, 64)), 0, Origin(1, (7,))), copy(2, (3,), 100, LATE_NS)),
    ],
    ids=["lost log", "first release", "same position", "outdated origin"],
)
def test_neither_is_ahead_where_lineage_cannot_tell(one, other):
    assert not is_ahead(one, other) and not is_ahead(other, one)


def test_a_primary_is_ahead_of_any_copy_of_its_generation_that_is_not_level_with_it():
    primary = replace(copy(2, (3,), 100), is_primary=True)
    assert is_ahead(primary, copy(2, (7,), 200)) and is_ahead(primary, copy(2, (3,), 100, resyncing=True))
    assert not is_ahead(primary, copy(2, (3,), 100)) and not is_ahead(primary, copy(3, (9,), 32))


def test_the_latest_exact_copy_is_pulled():
    others = {"c": copy(1, (7,), 200), "d": copy(1, (7,), 300), "e": copy(1, (7,), 400, resyncing=True)}
    assert worth_pulling(copy(1, (7,), 100), others, is_current=True) == "d"


def test_a_current_backup_pulls_only_what_continues_its_own_image():
    ours, others = copy(2, (7,), 100), {"c": copy(3, (9,), 200)}
    assert worth_pulling(ours, others, is_current=False) == "c"
    assert worth_pulling(ours, others, is_current=True) is None
