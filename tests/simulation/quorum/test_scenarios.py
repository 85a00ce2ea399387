"""One story each. Durations are in simulated time, so they do not depend on the machine."""

import copy
import itertools

import pytest

from volrep.agent.base.errors import Refused
from volrep.agent.quorum.interface import NoQuorum, Voter
from volrep.agent.quorum.messages import Accepted

from simulation.quorum.world import World
from support.memory_store import MemoryStore

SILENCE_SECONDS = 4.0


def put(world, node, key, value):
    call = world[node].swap(key, lambda old: value)
    world.wait(call)
    return call


def read(world, node, key=None):
    return world.wait(world[node].read(key, timeout=3))


def missing(world, call):
    with pytest.raises(NoQuorum) as raised:
        world.wait(call)
    return raised.value.missing


def apart(world, side):
    world.split(side)
    world.notice()
    world.run(0.1)


def test_a_read_hit_sends_nothing_until_the_lease_ends():
    world = World("abcde").form({"x": b"1"})
    read(world, "e")
    before = world.sent.copy()
    assert world["e"].read().value == {"x": b"1"}
    assert world.sent == before
    world.run(1.5)
    assert world["e"].read().ended_at is None


def test_a_write_leaves_other_objects_leased():
    world = World("abc").form({"x": b"1"})
    read(world, "c")
    put(world, "a", "y", b"2")
    assert world["c"].read("x").value == b"1"
    assert world["c"].read("y").ended_at is None


def test_invalidations_are_suppressed_until_the_next_read():
    world = World("abc").form()
    counts = []
    for reads_first in (True, False, False, True):
        if reads_first:
            read(world, "c")
        world.sent.clear()
        put(world, "a", "x", b"%d" % len(counts))
        counts.append(world.sent["Invalidate"])
    assert counts == [1, 0, 0, 1]


@pytest.mark.parametrize(("writes", "same_epoch"), [(3, True), (70, False)])
def test_a_lapsed_reader_gets_delayed_invalidations_or_a_new_epoch(writes, same_epoch):
    world = World("abc").form()
    grants = []
    world.on_send = lambda node, to, message: hasattr(message, "delayed") and grants.append(message.delayed)
    read(world, "c")
    world.run(2)
    for number in range(writes):
        put(world, "a", f"k{number}", b"1")
    assert world.sent["Invalidate"] == 0
    assert len(read(world, "c")) == writes
    assert (grants[0].epoch == grants[-1].epoch) == same_epoch
    assert len(grants[-1].clocks) == (writes if same_epoch else 0)


@pytest.mark.parametrize("count", [3, 5, 8, 16])
@pytest.mark.parametrize("noticed_after", [0, SILENCE_SECONDS])
def test_a_swap_takes_under_two_seconds_after_a_reader_dies(count, noticed_after):
    world = World("abcdefghijklmnop"[:count]).form()
    for name in world.nodes:
        read(world, name)
    world.kill("a", noticed_after=noticed_after)
    assert put(world, "b", "x", b"1").seconds < 2


@pytest.mark.parametrize("noticed_after", [0, SILENCE_SECONDS])
@pytest.mark.parametrize("victims", ["hgfedc", "abcdef"])
def test_eight_voters_survive_six_failures_and_take_them_back(victims, noticed_after):
    world = World("abcdefgh").form()
    for victim in victims:
        read(world, victim)
        world.kill(victim, noticed_after=noticed_after)
        world.run(5)
        assert all(victim not in node.voters for node in world.running)
        put(world, world.running[-1].name, "x", victim.encode())
    world.revive(*victims)
    world.run(5)
    assert all(len(node.voters) == 8 for node in world.running)
    assert read(world, victims[0]) == {"x": victims[-1].encode()}


def test_three_of_five_lost_in_quick_succession_leave_no_quorum():
    world = World("abcde").form()
    for victim in "cde":
        world.kill(victim)
        world.run(0.5)
    assert missing(world, world["a"].swap("x", lambda old: old)) == ["c", "d", "e"]
    assert missing(world, world["b"].read()) == ["c", "d", "e"]
    assert not world["a"].core.has_quorum()


def test_silent_voters_are_named_too():
    world = World("abcde").form()
    world.kill("c", "d", "e", noticed_after=60)
    assert missing(world, world["a"].swap("x", lambda old: b"1", timeout=1)) == ["c", "d", "e"]


def test_of_two_voters_only_the_longer_serving_goes_on():
    world = World("ba").form()
    apart(world, {"a"})
    put(world, "b", "x", b"1")
    assert missing(world, world["a"].swap("x", lambda old: b"2")) == ["b"]


def test_losing_a_whole_group_stops_writes_but_not_reads():
    world = World("abcdefghi").form({"x": b"1"})
    world.kill("d", "e", "f")
    assert missing(world, world["a"].swap("x", lambda old: b"2")) == ["d", "e", "f"]
    assert read(world, "a") == {"x": b"1"}


def test_nodes_that_cannot_see_each_other_do_not_regroup_for_ever():
    world = World("abcde").form()
    world.cut = {("a", "b"), ("b", "a")}
    world.notice()
    world.run(3)
    world.sent.clear()
    world.run(10)
    assert world.sent["Prepare"] == 0
    put(world, "b", "x", b"1")
    assert read(world, "a") == {"x": b"1"}


@pytest.mark.parametrize("order", ["".join(order) for order in itertools.permutations("abc")])
def test_a_cluster_powered_off_in_any_order_comes_back(order):
    world = World("abc").form()
    put(world, "b", "x", b"1")
    for name in order:
        world.kill(name)
        world.run(3)
    for name in order:
        world.revive(name)
        world.run(3)
    assert world.wait(world["c"].swap("x", lambda old: old + b"2")) == b"12"


def test_a_read_finishes_the_write_of_a_dead_proposer():
    world = World("abc").form()
    world["a"].swap("x", lambda old: b"1")
    world.run(1, until=lambda: world["b"].core.stored.accepted and world["c"].core.stored.accepted)
    world.kill("a", noticed_after=60)
    assert read(world, "b") == {"x": b"1"}


def test_reads_get_through_a_stream_of_writes():
    world = World("abc").form()
    world.network.delay_seconds = 0.02

    def write(_=None):
        world.after(0, world["a"].swap, "x", lambda old: (old or b"") + b".", 3, write)

    write()
    for _ in range(20):
        world.wait(world["c"].read(timeout=1))
        world.run(0.033)


def test_traffic_does_not_grow_with_the_records():
    world = World("abcde").form({f"volume/{number}": bytes(2000) for number in range(300)})
    world.sent_bytes = 0
    put(world, "b", "volume/1", b"1")
    read(world, "c")
    world.kill("e")
    world.run(10)
    world.revive("e")
    world.run(10)
    assert world.sent_bytes < 300 * 2000 / 4


def test_a_dropped_member_loses_its_vote_and_a_moved_one_changes_site():
    world = World("abc").form()
    world.set_members({"b": Voter("north"), "c": Voter()})
    world.run(2)
    assert [seat[:2] for seat in world["c"].core.stored.committed.arrangement.seats] == [("b", "north"), ("c", "")]


def test_a_retired_node_that_is_never_removed_votes_again():
    world = World("ab").form()
    world.wait(world["b"].retire({"a"}))
    world.run(20)
    assert world["a"].voters == ["b"]
    world.run(15)
    assert world["a"].voters == ["b", "a"]
    with pytest.raises(Refused):
        world.wait(world["a"].retire({"a", "b"}))


def written_without_c():
    """Only a and b hold x, and c still counts all three as voters."""
    world = World("abc").form()
    old_store = copy.deepcopy(world["b"].store)
    world.run(2)
    put(world, "c", "y", b"1")
    world.run(2)
    put(world, "c", "y", b"2")
    world.run(0.1)
    world.kill("c", noticed_after=60)
    put(world, "a", "x", b"1")
    world.kill("a", "b")
    return world, old_store


@pytest.mark.parametrize("restored", [False, True])
def test_a_voter_with_a_lost_or_old_store_does_not_help_to_forget_a_write(restored):
    world, old_store = written_without_c()
    world["b"].store = old_store if restored else MemoryStore()
    world.revive("b", "c")
    for name in "bc":
        assert "a" in missing(world, world[name].swap("x", lambda old: b"forgotten" if old is None else old))
    world.revive("a")
    world.run(3)
    assert sorted(world["b"].voters) == ["a", "b", "c"]
    assert read(world, "b") == {"x": b"1", "y": b"2"}


def test_a_restored_node_gives_up_what_it_wrote_alone():
    world = World("ab").form()
    old_store = copy.deepcopy(world["a"].store)
    put(world, "b", "x", b"true")
    world.kill("a", "b")
    world["a"].store = old_store
    world.revive("a")
    put(world, "a", "x", b"false")
    put(world, "a", "y", b"false")
    world.revive("b")
    world.run(2)
    assert world["a"].core.known() == {"x": b"true"}
    world.wait(world["b"].force(()))
    assert read(world, "a") == {"x": b"true"}


def test_force_keeps_a_swap_that_the_survivor_only_accepted():
    world = World("abc").form()
    world.kill("c", noticed_after=60)
    world.on_send = lambda node, to, message: isinstance(message, Accepted) and world.cut.add(("a", "b"))
    put(world, "a", "x", b"1")
    world.kill("a")
    assert world["b"].core.known() == {}
    world.wait(world["b"].force({"a", "c"}))
    assert read(world, "b") == {"x": b"1"}


def test_force_takes_in_those_who_answer_and_what_they_know():
    world = World("abcdef").form()
    world.cut = {("a", "f")}
    put(world, "a", "x", b"1")
    world.run(0.002)
    assert world["f"].core.known() == {}
    world.kill("a", "b", "c", "d", noticed_after=60)
    call = world["f"].force({"a", "b", "c"})
    world.wait(call)
    assert call.seconds < 2
    assert world["f"].voters == ["f", "e"]
    assert read(world, "e") == {"x": b"1"}


def test_a_forced_split_is_merged_key_by_key():
    keys = ("both", "loser", "winner", "loser deletes", "winner deletes", "recreated")
    world = World("ab").form(dict.fromkeys(keys, b"old"))
    put(world, "b", "recreated", None)
    apart(world, {"a"})
    world.wait(world["b"].force({"a"}))
    for key in ("both", "loser", "winner deletes", "recreated", "new"):
        put(world, "a", key, b"a")
    put(world, "a", "loser deletes", None)
    for key, value in (("both", b"b"), ("winner", b"b"), ("winner deletes", None)):
        put(world, "b", key, value)
    read(world, "a")
    views = []
    world.on_save = lambda node: node.name == "a" and views.append(node.core.known())
    world.heal()
    world.run(0)
    call = world["a"].read(timeout=3)
    merged = {
        "both": b"b+a",
        "loser": b"old+a",
        "winner": b"b",
        "loser deletes": b"old",
        "recreated": b"a",
        "new": b"a",
    }
    assert world.wait(call) == merged
    assert call.seconds < 2
    assert read(world, "b") == merged
    assert all("new" in view for view in views)


def test_two_forced_sides_converge():
    world = World("abcd").form()
    apart(world, {"a", "b"})
    for name, others in (("b", "cd"), ("c", "ab")):
        world.wait(world[name].force(set(others)))
        put(world, name, "x", name.encode())
        put(world, name, name, b"1")
    world.heal()
    world.run(2)
    views = [node.core.known() for node in world.running]
    assert views[0] in ({"x": b"b+c", "b": b"1", "c": b"1"}, {"x": b"c+b", "b": b"1", "c": b"1"})
    assert views == [views[0]] * 4
    assert len(world["a"].voters) == 4


def test_losers_that_return_one_by_one_leave_their_latest_value():
    world = World("abc").form()
    apart(world, {"c"})
    world.wait(world["c"].force({"a", "b"}))
    world.run(2)
    put(world, "b", "new", b"first")
    world.kill("b")
    world.run(2)
    put(world, "a", "new", b"second")
    world.kill("a")
    world.heal()
    for name, value in (("b", b"first"), ("a", b"second")):
        world.revive(name)
        world.run(3)
        assert read(world, "c") == {"new": value}


def test_a_merge_that_raises_leaves_the_forced_value():
    world = World("ab", merge=lambda key, winner, loser: 1 / 0).form()
    apart(world, {"a"})
    world.wait(world["b"].force({"a"}))
    for name in "ab":
        put(world, name, "x", name.encode())
    world.heal()
    world.run(0)
    assert read(world, "a") == {"x": b"b"}


def test_a_node_that_slept_through_a_forced_split_asks_before_it_reads():
    world = World("ab").form({"x": b"old"})
    world.split({"a"})
    world.wait(world["b"].force({"a"}))
    put(world, "b", "x", b"new")
    world.cut = set()
    world["a"].clock_offset += 60
    assert read(world, "a") == {"x": b"new"}
