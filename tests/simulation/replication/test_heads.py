"""Scenarios of volumes with heads, one for each part of their design, and random histories."""

import pytest

from volrep.agent.net import mesh
from volrep.agent.replication.messages import Commit, Group
from volrep.agent.volume.primary import head_link

from simulation.replication import mishaps
from simulation.replication.agent import WITNESS
from simulation.replication.head_trial import WRITE_THROUGH, HeadTrial, check_heads
from simulation.replication.linearizability import NEVER, flaw_in
from simulation.replication.machine import Violation
from simulation.replication.node import AGENT_KILL, POWER_CUT
from simulation.replication.plan import ADDRESS, KIB
from simulation.replication.stage import fail_over, finish, flow, guards, hold, hold_to, reach

_SEEDS = range(2)


def attach(world, *names):
    for name in names:
        command = finish(world, world.operator.attach(world.nodes[name]))
        assert not command.error, command.error
    return world.nodes[names[-1]]


def answered(world, io):
    reach(world, lambda: not io.is_waiting)
    return io


def hold_replies(world, node):
    hold(world, lambda end, _: end.purpose == head_link.PURPOSE and end.peer == node.name)


def break_link(world, node):
    """Whatever is on its way to the head is lost."""
    for end in world.network.open_ends():
        if end.purpose == head_link.PURPOSE and end.peer == node.name:
            end.outgoing.clear()
            world.network.reset(end)


def await_read_lease(world, node):
    before = world.events["clean read"]
    for _ in range(100):
        answered(world, world.usage.read(node, 3))
        if world.events["clean read"] > before:
            return
        flow(world)
    pytest.fail("the head does not read its own copy")


@guards("the primary forgets a head's counter", seeds=_SEEDS, **WRITE_THROUGH)
def test_a_write_whose_reply_is_lost_is_sent_again_after_another_head_has_written(world, a, _b):
    w = attach(world, WITNESS)
    hold_replies(world, w)
    first = world.usage.write(w, 3)
    flow(world)
    answered(world, world.usage.read(a, 3))
    answered(world, world.usage.write(a, 3))
    break_link(world, w)
    world.network.holds = None
    answered(world, first)
    check_heads(world)
    assert world.events["repeat"]


@guards("the stream carries no counters", seeds=_SEEDS, **WRITE_THROUGH)
def test_a_write_whose_reply_is_lost_is_sent_again_to_the_next_primary(world, a, b):
    w = attach(world, "b", WITNESS)
    hold_replies(world, w)
    first = world.usage.write(w, 3)
    flow(world)
    answered(world, world.usage.write(b, 3))
    break_link(world, w)
    a.crash(POWER_CUT)
    world.network.holds = None
    assert not answered(world, first).has_failed
    check_heads(world)
    assert world.events["repeat"]


@guards("a catch-up voids the counters", seeds=_SEEDS, ring_bytes=16 * KIB, **WRITE_THROUGH)
def test_a_write_is_sent_again_to_a_primary_that_took_over_in_a_catch_up(world, a, b):
    w = attach(world, WITNESS)
    answered(world, world.usage.write(w, 3))
    hold(world, lambda _, message: isinstance(message, Commit))
    writes = [world.usage.write(w, 2, 6) for _ in range(2)]
    reach(world, lambda: b.copy.replica.state.resyncing)
    flow(world)
    mishaps.isolate(world, a)
    a.crash(POWER_CUT)
    assert not any(answered(world, write).has_failed for write in writes)
    check_heads(world)
    assert world.events["failover in a catch-up"]


@guards("writes do not go through", seeds=_SEEDS, **WRITE_THROUGH)
def test_the_primary_dies_with_a_write_that_no_backup_has(world, a, b):
    w = attach(world, "b", WITNESS)
    hold(world, lambda _, message: isinstance(message, Group))
    written = world.usage.write(w, 3)
    flow(world)
    mishaps.isolate(world, a)
    a.crash(POWER_CUT)
    reach(world, lambda: b.keeper)
    answered(world, written)
    answered(world, world.usage.read(w, 3))
    check_heads(world)


@guards("a dirty block is read from the copy", seeds=_SEEDS, backups=2, **WRITE_THROUGH)
def test_one_copy_has_a_write_before_the_other(world, a, b, c):
    attach(world, "b", "c")
    await_read_lease(world, b)
    await_read_lease(world, c)
    hold(world, lambda end, message: end.peer == "c" and isinstance(message, Group))
    world.usage.write(a, 3)
    world.run(0.1)
    world.usage.read(b, 3)
    world.usage.read(c, 3)
    check_heads(world)


@guards("a read lease is not waited out", "a read lease never ends", seeds=_SEEDS, backups=2, **WRITE_THROUGH)
def test_a_head_reads_its_copy_while_that_stops_being_current(world, a, b, _c):
    attach(world, "b")
    await_read_lease(world, b)
    world.network.holds = lambda end, _: end.purpose != head_link.PURPOSE and "b" in (end.peer, end.port.name)
    while "b" in world.descriptor.current:
        world.usage.read(b, 3)
        world.run(0.1, lambda: "b" not in world.descriptor.current)
    mishaps.isolate(world, b)
    answered(world, world.usage.write(a, 3))
    world.usage.read(b, 3)
    check_heads(world)


@guards("a read checks neither fence nor lease", seeds=_SEEDS, **WRITE_THROUGH)
def test_a_head_reads_from_a_primary_that_has_been_replaced(world, a, b):
    attach(world, "b", WITNESS)
    mishaps.isolate(world, a)
    while not b.keeper or not b.session.tunnel.is_linked:
        world.usage.read(a, 3)
        world.run(0.25)
    answered(world, world.usage.write(b, 3))
    world.usage.read(a, 3)
    flow(world)
    check_heads(world)


@guards("the position that a head has seen is not checked", seeds=_SEEDS)
def test_a_failover_loses_a_write_of_the_only_head(world, _a, b):
    w = attach(world, WITNESS)
    hold_to(world, b)
    answered(world, world.usage.write(w, 3))
    fail_over(b)
    hold_to(world)
    assert answered(world, world.usage.read(w, 3)).has_failed
    check_heads(world)


@guards("a head that is struck off is not cut off", seeds=_SEEDS, backups=2)
def test_a_head_that_has_not_heard_of_its_replacement_goes_on_writing(world, _a, b, _c):
    w = attach(world, WITNESS)
    answered(world, world.usage.write(w, 3))
    w.freeze(whole_machine=False)
    assert not finish(world, world.operator.attach(b, force=True)).error
    answered(world, world.usage.write(b, 3))
    world.usage.write(w, 3)
    flow(world)
    check_heads(world)


@guards("a session is judged by the last stream alone", seeds=_SEEDS, backups=2)
def test_a_head_sleeps_through_two_live_switchovers(world, a, b, c):
    w = attach(world, WITNESS)
    answered(world, world.usage.write(w, 3))
    world.usage.write(w, 4)
    flow(world)
    hold(world, lambda end, _: end.purpose == head_link.PURPOSE)
    waiting = world.usage.write(w, 5)
    for target in (b, c):
        assert not finish(world, world.operator.switchover(a, target, live=True)).error
    hold_to(world)
    assert not answered(world, waiting).has_failed
    check_heads(world)


@guards("the heir of a fenced head does not wait", seeds=_SEEDS, failover="auto", address=ADDRESS)
def test_a_head_that_only_the_primary_can_reach_is_replaced_by_force(world, _a, b):
    attach(world, WITNESS)
    world.network.holds = lambda end, _: end.purpose == mesh.PURPOSE and WITNESS in (end.peer, end.port.name)
    assert not finish(world, world.operator.attach(b, force=True)).error
    reach(world, lambda: b.services.holds_address)
    assert world.events["session"] < 30, "the head that was turned away tries again without a pause"
    check_heads(world)


@guards("a primary that forwards keeps the address past its lease", seeds=_SEEDS, address=ADDRESS, **WRITE_THROUGH)
def test_a_primary_is_cut_off_as_it_becomes_its_own_only_head(world, a, b):
    w = attach(world, WITNESS)
    world.operator.detach(w)
    reach(world, lambda: world.descriptor.is_direct)
    mishaps.isolate(world, a)
    world.usage.write(a, 3)
    reach(world, lambda: b.services.holds_address)
    check_heads(world)


@guards("a lost head is not replaced", seeds=_SEEDS, failover="auto", address=ADDRESS)
def test_the_only_head_is_lost(world, a, _b):
    attach(world, WITNESS).crash(POWER_CUT)
    if not world.run(15, lambda: a.keeper.takes_writes and a.services.holds_address and a.services.is_started):
        raise Violation("the volume does not open on the primary")
    check_heads(world)


@guards(seeds=range(24), address=ADDRESS, writers="many")
def test_a_live_switchover_is_interrupted(world, a, b):
    def use():
        for node in list(world.usage.files):
            random.choice([world.usage.read, world.usage.write])(node, random.choice([3, 4]))

    random, w = world.random, world.nodes[WITNESS]
    attach(world, *random.choice(["a", "a", "b", "w", "bw"]))
    command = world.operator.switchover(random.choice([a, b, w]), b, live=True)
    for _ in range(random.choice([1, 2])):
        for _ in range(random.randrange(14)):
            use()
            world.run(0.001)
        node, kind = random.choice([a, a, b, b, w]), random.random()
        if kind < 0.2 and command.is_running:
            world.operator.cancel(command)
        elif kind < 0.4:
            mishaps.isolate(world, node)
        elif node.is_up:
            node.fate, node.fuse = AGENT_KILL, random.randrange(12)
    for _ in range(4):
        use()
        world.run(random.choice([0.005, 0.05, 1]))
    check_heads(world)


def test_random_histories_with_heads_break_no_promise():
    events = {event for seed in range(12) for event in HeadTrial(seed).run().world.events}
    assert {"attach succeeds", "detach succeeds", "switchover_live succeeds", "clean read", "request fails"} <= events


@pytest.mark.parametrize(
    ("reads", "is_linearizable"),
    [
        ([(1, 3, 4), (2, 8, 9)], True),
        ([(2, 6, 7), (1, 6, 8)], True),
        ([(1, 11, 12)], False),
        ([(2, 3, 4)], False),
        ([(2, 6, 7), (1, 8, 9)], False),
        ([(3, 21, 22), (3, 23, 24)], True),
        ([(3, 21, 22), (2, 23, 24)], False),
    ],
)
def test_the_judge_of_linearizability(reads, is_linearizable):
    assert (flaw_in({1: (1, 2), 2: (5, 10), 3: (20, NEVER)}, reads) is None) == is_linearizable
