"""Scenarios of chains, and of the tail that commits for them."""

import pytest

from volrep.agent.net import mesh
from volrep.agent.replication.fanout.routes import PRIMARY
from volrep.agent.replication.messages import Group
from volrep.agent.volume import link

from simulation.replication.healing import converge
from simulation.replication.machine import MILLISECOND
from simulation.replication.mishaps import is_report
from simulation.replication.node import KILL
from simulation.replication.stage import flow, guards, hold, hold_to, reach, staged, write
from simulation.replication.tracing import message_in


def pass_along(world, primary):
    write(primary, 4)
    flow(world)


def set_topology(world, primary, topology):
    primary.primary.shared.fanout.router.topology = topology
    primary.keeper.ring_bell()
    flow(world)


@guards("a late commit is awaited for ever", backups=3, topology="chain", mode="sync")
def test_the_reports_to_the_tail_are_lost(world, a, *_):
    world.loses = is_report
    pass_along(world, a)
    converge(world)


@guards("an overtaken acknowledgement counts", backups=2, topology="chain")
def test_a_commit_overtakes_an_acknowledgement(world, a, b, c):
    set_topology(world, a, "star")
    hold(world, lambda end, _: end.port is b.port and end.peer == a.name)
    pass_along(world, a)
    set_topology(world, a, "chain")
    pass_along(world, a)
    converge(world)


def test_only_the_tails_commit_frees_the_log_and_completes_a_flush():
    with staged(backups=3, topology="chain", mode="sync") as (world, a, _, _, d):
        source, capture, before = a.primary.source, a.keeper.capture, a.keeper.capture.head
        world.network.holds = lambda end, frame: end.purpose == mesh.PURPOSE and is_report(message_in(end, frame))
        pass_along(world, a)
        assert {progress.record.replay_from for progress in source.backups.values()} == {before}
        hold(world, lambda end, _: end.peer == a.name and end.port is not d.port)
        flow(world)
        assert not [end for end in world.network.open_ends() if end.purpose == link.PURPOSE and end.outgoing]
        assert capture.held == source.log.start == capture.head > before


def test_the_loss_of_the_tail_needs_no_timeout_and_makes_another_the_tail():
    with staged(backups=3, topology="chain") as (world, a, b, c, d):
        world.loses = is_report
        pass_along(world, a)
        d.crash(KILL)
        flow(world)
        assert all(a.primary.uplinks[node.name].has_applied(a.keeper.capture.head) for node in (b, c))
        pass_along(world, a)
        assert a.primary.shared.fanout.tail == c.name


@pytest.mark.parametrize(("trouble", "tail"), [("lost reports", PRIMARY), ("a slow disk", "d")])
def test_the_tail_is_passed_over_only_for_its_own_fault(trouble, tail):
    with staged(backups=3, topology="chain") as (world, a, b, *_):
        world.loses = is_report
        b.stall_seconds = 10 if trouble == "a slow disk" else None
        for _ in range(3):
            pass_along(world, a)
            world.run(1.3)
        assert world.events["recall"] >= 6
        assert a.primary.shared.fanout.tail == tail


def test_the_round_trip_is_measured_also_if_a_wait_asks_for_the_first_echo():
    def ask_for_an_echo(message):
        if isinstance(message, Group):
            a.primary.uplinks[b.name].sender.echo_wanted = 12345

    with staged() as (world, a, b):
        round_trips_ns = a.primary.shared.fanout.router.round_trips_ns
        round_trips_ns.clear()
        world.loses = ask_for_an_echo
        hold(world, lambda _, message: isinstance(message, Group))
        world.network.reset(next(end for end in world.network.open_ends() if end.purpose == link.PURPOSE))
        reach(world, lambda: (sender := a.primary.uplinks[b.name].sender) and sender.echo_wanted == 12345)
        world.run(0.04)
        hold_to(world)
        flow(world)
        assert round_trips_ns[b.name] == pytest.approx(40 * MILLISECOND, rel=0.2)
