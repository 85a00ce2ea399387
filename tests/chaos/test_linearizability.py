"""The checker must fail each kind of wrong history, pass its nearest neighbour, and agree with a plain search."""

import itertools
import math
import random

import pytest

from chaos.heads import plan
from chaos.heads.history import History
from chaos.heads.linearizability import Request, check
from chaos.oracle import BLOCK, Violation, content


def write(value, began, ended=math.inf):
    return Request("writer", True, value, began, ended)


def read(value, began, ended=math.inf):
    return Request("reader", False, value, began, ended)


def passes(requests):
    try:
        check(requests, "the block")
    except Violation:
        return False
    return True


def has_an_order(left, held=0):
    """The definition. Requests without an end may be left out."""
    return all(request.ended == math.inf for request in left) or any(
        has_an_order(left - {request}, request.value)
        for request in left
        if (request.is_write or request.value == held) and not any(other.ended < request.began for other in left)
    )


HISTORIES = {  # what both have, what makes it wrong, and what would be allowed in its place
    "a stale read": ([write(1, 0, 1), write(2, 2, 4)], read(1, 5, 6), read(1, 3, 6)),
    "a lost first write": ([write(1, 0, 2)], read(0, 3, 4), read(0, 1, 4)),
    "a read from the future": ([write(1, 2, 4)], read(1, 0, 1), read(1, 0, 3)),
    "a value from nowhere": ([], read(7, 0, 1), read(7, 0)),
    "new and then old": ([write(1, 0, 9), read(1, 1, 3)], read(0, 4, 5), read(0, 2, 5)),
    "a write made twice": ([write(1, 0, 9), read(1, 1, 2), write(2, 3, 5)], read(1, 6, 7), read(1, 4, 7)),
    "a failed write, seen and undone": ([write(1, 0), read(1, 1, 2)], read(0, 3, 4), read(1, 3, 4)),
    "a failed write, late and undone": (
        [write(1, 0), write(2, 1, 2), read(2, 3, 4), read(1, 5, 6)], read(2, 7, 8), read(1, 7, 8),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", HISTORIES)
def test_a_wrong_history_fails_and_its_neighbour_passes(name):
    common, wrong, allowed = HISTORIES[name]
    assert not passes([*common, wrong])
    assert passes([*common, allowed])


def test_it_agrees_with_a_search_of_every_order():
    chance, verdicts = random.Random(0), []
    for _ in range(5000):
        requests, writes = set(), chance.randint(1, 3)
        for number in range(1, chance.randint(4, 8)):
            began = chance.randrange(10)  # whole numbers, so that there are ties
            ended = began + chance.choice((0, 1, 1, 2, 5, math.inf))
            value = number if number <= writes else chance.randint(0, writes)
            requests.add(Request(str(number), number <= writes, value, began, ended))
        verdicts.append(passes(requests))
        assert verdicts[-1] == has_an_order(requests), sorted(requests)
    assert 1000 < sum(verdicts) < 4000


class FailingDisk:
    """Every write fails, and every read gives `data`."""

    def __init__(self, data):
        self._data = data

    def write(self, _offset, _data):
        raise OSError

    def read(self, _offset, _length):
        return self._data


def test_the_record_lets_a_failed_write_take_effect_in_part_but_not_be_undone():
    history, half = History(), FailingDisk(content(1, 0) + bytes(BLOCK))
    with pytest.raises(OSError):
        history.write("a", half, [0, 1])
    history.read("b", half, [0, 1])
    history.check()
    history.read("b", FailingDisk(bytes(BLOCK)), [0])
    with pytest.raises(Violation, match="block 0 is not linearizable"):
        history.check()


@pytest.mark.parametrize("data", [content(1, 1), content(1, 0)[:-512] + bytes(512), b""], ids=len)
def test_a_misplaced_torn_or_short_block_is_found(data):
    with pytest.raises(Violation, match="garbled"):
        History().read("a", FailingDisk(data), [0])


def test_a_seed_fixes_the_rounds_and_plays_every_window():
    one, again, other = (list(itertools.islice(plan.rounds(seed), 2 * len(plan.WINDOWS))) for seed in (1, 1, 2))
    assert one == again != other
    assert set(plan.WINDOWS.values()) <= set(one)
