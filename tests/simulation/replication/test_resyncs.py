"""Scenarios of catching up, and of changes of primary in the middle of that."""

from volrep.agent.replication.backup.replica import Keeping
from volrep.agent.replication.messages import Probe, ResyncPart
from volrep.agent.replication.primary.verification import Verification
from volrep.agent.store.blocks import all_blocks
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.endings import find_rot
from simulation.replication.healing import converge
from simulation.replication.machine import SECOND, Violation
from simulation.replication.node import KILL, POWER_CUT
from simulation.replication.plan import KIB
from simulation.replication.stage import (
    do,
    fail_over,
    finish,
    flow,
    guards,
    hold,
    hold_to,
    pausing,
    reach,
    reconnect,
    restart,
    run_until_commit,
    staged,
    write,
)


def fall_behind(primary, block):
    """The backups are to get this write by a resync."""
    write(primary, block)
    primary.primary.source.fold(primary.keeper.capture.head)


@guards("a new follower starts past a GAP", backups=2, ring_bytes=4 * KIB, seeded=False)
def test_a_backup_arrives_while_a_gap_stands(world, a, b, c):
    hold(world)
    reach(world, lambda: a.keeper and a.keeper.takes_writes)
    flow(world)
    with pausing(a, "drain"):
        for _ in range(200):
            a.keeper.write(0, 3 * BLOCK_BYTES, 1, b"x")
        hold_to(world, c)
        flow(world)
        write(a, 5)
    converge(world)


def undo_a_resync(world, a, b):
    fall_behind(a, 4)
    run_until_commit(world)
    world.run(1.1)  # b comes to rest, and acknowledges the parts
    hold(world)
    fail_over(b)


@guards("an undone catch-up is not set aside")
def test_a_failover_undoes_a_resync(world, a, b):
    undo_a_resync(world, a, b)
    converge(world)


@guards("a promoted copy keeps its tail")
def test_a_failover_undoes_a_resync_that_grew_the_disk(world, a, b):
    with pausing(a, "uplink"):
        do(a, a.primary.grow, [12 * BLOCK_BYTES])
        fall_behind(a, 11)
    undo_a_resync(world, a, b)
    if len(b.term.first_images[0]) != 10 * BLOCK_BYTES:
        raise Violation("the new primary's disk has a size that it never had with these contents")
    converge(world)


@guards("an inexact copy is taken at its word", backups=2)
def test_the_old_primary_takes_over_again_before_it_has_caught_up(world, a, b, c):
    c.crash(KILL)
    undo_a_resync(world, a, b)
    reconnect(world)
    c.start()
    reach(world, lambda: a.copy)
    world.run(2)
    fail_over(a)
    converge(world)


@guards("unsynced parts are compared")
def test_a_block_matches_from_an_earlier_page_cache(world, a, b):
    fall_behind(a, 4)
    run_until_commit(world)
    restart(a, KILL)
    restart(b, KILL)
    run_until_commit(world)
    b.crash(POWER_CUT)
    converge(world)


@guards("unsynced parts of this link are compared")
def test_a_block_matches_from_the_page_cache(world, a, b):
    def suspect_behind_the_first_part(message):
        if isinstance(message, ResyncPart):
            world.loses = None
            a.primary.source.backups[b.name].fall_back(a.keeper.capture.head, 1, suspect=all_blocks(message.sizes))

    world.thrift.excuse()
    world.loses = suspect_behind_the_first_part
    write(a, 4)
    a.primary.source.backups[b.name].fall_back(0, 1)
    run_until_commit(world)
    b.crash(POWER_CUT)
    converge(world)


@guards("a catch-up that never began keeps blocks")
def test_the_store_fails_as_a_resync_begins(world, a, b):
    world.run(1.1)
    write(a, 4)
    a.primary.source.backups[b.name].fall_back(0, 1)
    b.machine.failures["store"] = 1
    flow(world)
    converge(world)


@guards("a backup ahead of the fork doubts nothing", backups=3)
def test_a_failover_reaches_backups_ahead_and_behind_by_difference(world, a, b, ahead, behind):
    hold_to(world, behind)
    write(a, 3)
    flow(world)
    restart(b, POWER_CUT)
    hold_to(world, b, behind)
    write(a, 5)
    flow(world)
    ahead.freeze(whole_machine=True)
    a.crash(POWER_CUT)
    for end in world.network.ends:
        if end.port is a.port:
            end.outgoing.clear()
    hold_to(world)
    world.run(0.2)
    assert not finish(world, world.operator.failover(b, force=True)).error
    converge(world)
    assert world.thrift.is_owed


@guards("verify ignores writes during its read")
def test_verify_finds_rot_while_every_read_is_written_over(world, a, b):
    world.meddling = 0.6
    # A repair looks again at what differs, and so hides most of the false differences.
    for _ in range(5):
        world.spare_writes, sender = 100, a.primary.uplinks[b.name].sender
        sender.verification = run = Verification(all_blocks(a.primary.ring.sizes))
        a.keeper.ring_bell()
        reach(world, run.is_over)
        if run.differences:
            raise Violation("equal copies are said to differ")
        sender.verification, world.spare_writes = None, 0
        converge(world)
    find_rot(world, spare_writes=100)


@guards("a point shows unapplied parts", history_ns=1000 * SECOND)
def test_a_point_is_looked_at_while_groups_are_staged_and_not_applied(world, a, b):
    write(a, 2)
    flow(world)
    hold(world)
    for block in (4, 6):
        write(a, block)
        flow(world)
    b.machine.broken = {"write"}
    hold_to(world)
    flow(world)
    b.copy.check_point(b.copy.points[0])


def test_a_switchover_copies_and_compares_nothing():
    with staged(backups=2) as (world, a, b, _):
        sent = []
        world.loses = sent.append
        for block in range(2, 8):
            write(a, block)
        assert not finish(world, world.operator.switchover(a, b)).error
        world.run(1)
        converge(world)
        assert world.leader is b
        assert not [message for message in sent if isinstance(message, ResyncPart | Probe)]


def test_a_spool_that_cannot_be_read_costs_a_comparison():
    with staged() as (world, a, _):
        world.thrift.excuse()
        hold(world)
        a.machine.failures["spool"] = 1000
        progress = a.primary.source.backups["b"]
        while not progress.suspect and not progress.suspect_in_flight:
            write(a, 2)
            flow(world)
        converge(world)


def test_history_keeps_to_its_size_without_being_tidied():
    with staged() as (world, a, b), pausing(b, "volume"):
        b.copy.replica.keeping = Keeping(1000 * SECOND, 20 * KIB)
        sizes = []
        for number in range(20):
            write(a, 2 + number % 8)
            world.run(1.1)
            sizes.append(b.copy.replica.cow.history.size_bytes)
        assert 12 * KIB < max(sizes) <= 20 * KIB
