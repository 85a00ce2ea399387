import itertools
from random import Random

import pytest

from volrep.agent.quorum.systems import Groups, LinearVoting, form_groups, system_for


def one_site(names):
    return dict.fromkeys(names, "")


def subsets(names):
    return [set(chosen) for size in range(len(names) + 1) for chosen in itertools.combinations(names, size)]


@pytest.mark.parametrize(
    ("voters", "groups"),
    [
        ("ABCDEFG", ["ABC", "DEF", "GAB"]),
        ("ABCDEFGHIJ", ["ABC", "DEF", "GHI", "JAB"]),
        ("BCDEFGHIJ", ["BCD", "EFG", "HIJ"]),
        ("CDEFGHIJ", ["CDE", "FGH", "IJC"]),
        ("CDFGHIJ", ["CDF", "GHI", "JCD"]),
    ],
)
def test_groups_are_those_of_the_paper(voters, groups):
    assert ["".join(group) for group in form_groups(one_site(voters))] == groups


def test_the_papers_quorums_of_seven():
    system = system_for(one_site("ABCDEFG"))
    assert system.can_read(set("AD"))
    assert not system.can_write(set("AD"))
    assert system.can_write(set("CDEFG"))
    assert not system.can_write(set("DEFG"))


def test_six_voters_or_fewer_vote_by_majority():
    assert isinstance(system_for(one_site("ABCDEFG")), Groups)
    six = system_for(one_site("ABCDEF"))
    assert isinstance(six, LinearVoting)
    assert [six.can_write(set(nodes)) for nodes in ("CDEF", "AEF", "DEF", "AB")] == [True, True, False, False]


@pytest.mark.parametrize("count", range(11))
def test_no_quorum_avoids_a_write_quorum(count):
    random = Random(count)
    sites = {name: random.choice("pq") for name in "ABCDEFGHIJ"[:count]}
    system = system_for(sites)
    for nodes in subsets(sites):
        if system.can_write(nodes):
            assert system.can_read(nodes)
            assert not system.can_read(sites.keys() - nodes)
            assert system.can_write(nodes & system.pick_writers(nodes, "B", random))
        if system.can_read(nodes):
            assert system.can_read(nodes & system.pick_readers(nodes, "B"))


@pytest.mark.parametrize(("sites", "spanned"), [("pppqqqrrr", 3), ("ppppppqqq", 2), ("ppppqqqq", 2), ("pppqqrr", 2)])
def test_groups_span_sites(sites, spanned):
    site_of = dict(zip("ABCDEFGHI", sites, strict=False))
    groups = form_groups(site_of)
    assert {voter for group in groups for voter in group} == site_of.keys()
    assert min(len({site_of[voter] for voter in group}) for group in groups) >= spanned
