"""Which changes of primary end the sessions of heads, as far as the descriptor decides that."""

import pytest

from volrep.agent.cluster.positions import Fork, Position, ReplicaStatus
from volrep.agent.cluster.records import Descriptor

THROUGH = {"mode": "sync", "failover": "auto", "writers": "many"}
ONE, TWO = {"c": 7}, {"c": 7, "d": 9}


@pytest.mark.parametrize(
    ("traits", "fork", "goes_on"),
    [
        ({"heads": ONE}, {}, True),  # its own position decides
        ({"heads": ONE, "left_at": 100}, {}, True),
        ({"heads": ONE, "left_at": 101}, {}, False),
        ({"heads": ONE, "left_at": 101}, {"planned": True}, True),
        ({"heads": TWO}, {}, False),
        ({"heads": TWO}, {"planned": True}, True),
        ({"heads": TWO, "stored_settings": THROUGH, "current": ["b"]}, {}, True),
        ({"heads": TWO, "stored_settings": THROUGH, "current": ["b"]}, {"forced": True}, False),
        ({"heads": TWO, "stored_settings": THROUGH}, {}, False),
        ({"heads": TWO, "stored_settings": {"mode": "sync"}, "current": ["b"]}, {}, False),
    ],
)
def test_sessions_end_if_another_heads_writes_may_be_lost(traits, fork, goes_on):
    before = Descriptor("id", "v", [4096], "a", ["b"], **traits)
    after = before.succeeded_by("b", Fork("b", ReplicaStatus(0, Position(1, 100)), **fork))
    assert (list(after.heads), after.left_at) == (list(before.heads), 0)
    assert [after.heads[node] == number for node, number in before.heads.items()] == [goes_on] * len(before.heads)
