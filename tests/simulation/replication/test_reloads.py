"""Scenarios of agents that announce their restart, and of what else happens meanwhile."""

from volrep.agent.volume.api import announce_restart

from simulation.replication import mishaps
from simulation.replication.healing import converge
from simulation.replication.machine import Violation
from simulation.replication.node import POWER_CUT
from simulation.replication.stage import do, guards, reach, write

_AUTO = {"mode": "sync", "failover": "auto", "seeds": range(3)}


def reload(node, absence_seconds):
    mishaps.reload(node.world, node, absence_seconds)
    reach(node.world, lambda: not node.is_up)


def expect_takeover(world, heir, seconds):
    if not world.run(seconds, lambda: heir.keeper and heir.keeper.takes_writes):
        raise Violation(f"{heir.name} has not taken over within {seconds} s")


@guards("a restarting primary gets no grace", backups=2, **_AUTO)
def test_a_primary_that_restarts_slowly_keeps_its_role_and_its_flushes_wait(world, a, *_):
    reload(a, 15)
    assert write(a, 3)
    a.keeper.flush()
    world.run(14)
    if world.leader is not a:
        raise Violation("a reload has caused a failover")
    assert a.keeper.flushes and not a.keeper.takes_writes
    converge(world)
    assert world.descriptor.generation == 1


@guards("a grace never runs out", **_AUTO)
def test_a_primary_that_dies_in_a_reload_is_replaced(world, a, b):
    reload(a, 100)
    a.crash(POWER_CUT)
    expect_takeover(world, b, 25)
    converge(world)


@guards("a grace outlasts the restart", **_AUTO)
def test_the_grace_ends_with_the_restart(world, a, b):
    reload(a, 0.3)
    world.run(1)
    a.crash(POWER_CUT)
    expect_takeover(world, b, 5)


@guards(**_AUTO)
def test_the_operator_need_not_wait_for_the_grace(world, a, b):
    reload(a, 15)
    world.operator.failover(b)
    expect_takeover(world, b, 5)
    assert write(b, 3) and not write(a, 3)
    converge(world)


@guards("a grace holds up an evacuation", **_AUTO)
def test_a_disk_dies_after_the_announcement(world, a, b):
    do(a, announce_restart, a.running.agent.volumes)
    a.machine.broken = {"write", "sync"}
    write(a, 3)
    if not world.run(8, lambda: world.leader is b):
        raise Violation("the volume stays on a dead disk")


def assert_stays_current(world, a, b):
    reload(b, 3.5)
    if world.run(6, lambda: b.name not in world.descriptor.current or not a.keeper.takes_writes):
        raise Violation("the reload of a backup has cost its place or the primary's lease")
    converge(world)


@guards("a restarting backup is struck off", "a restarting backup lets the lease lapse", **_AUTO)
def test_a_backup_that_restarts_stays_current_and_the_primary_keeps_its_lease(world, a, b):
    assert_stays_current(world, a, b)


@guards("a restarting backup is struck off", mode="sync", seeds=range(3))
def test_a_backup_that_restarts_stays_current_without_leases(world, a, b):
    assert_stays_current(world, a, b)


@guards(**_AUTO)
def test_a_backup_that_dies_in_a_reload_is_struck_off(world, a, b):
    reload(b, 100)
    assert write(a, 3)
    a.keeper.flush()
    world.run(3)
    assert a.keeper.flushes
    reach(world, lambda: not a.keeper.flushes, 5)
    assert not world.descriptor.current


def race_for_the_volume(world, a, b):
    """The primary's agent is frozen with the longer lease in force, and its keeper goes on writing."""
    a.freeze(whole_machine=False)
    reach(world, lambda: b.is_awake and b.copy)
    mishaps.isolate(world, a)
    world.operator.failover(b)
    expect_takeover(world, b, 15)
    assert write(b, 3)
    write(a, 3)
    converge(world)


@guards("a restart forgets the longer lease", **_AUTO)
def test_a_restarted_backup_waits_out_the_longer_lease(world, a, b):
    reload(b, 0.1)
    race_for_the_volume(world, a, b)


@guards("a renewal shortens the longer lease", **_AUTO)
def test_the_longer_lease_outlasts_the_next_renewal(world, a, b):
    reload(b, 0.1)
    world.run(1)
    race_for_the_volume(world, a, b)
