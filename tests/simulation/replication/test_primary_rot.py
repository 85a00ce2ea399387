"""Scenarios of rot on the primary, and of healing it while the application writes."""

import pytest

from volrep.agent.operations import scrub
from volrep.agent.replication.messages import Answer
from volrep.agent.store.blocks import Blocks
from volrep.agent.volume.primary import healing
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication import mishaps
from simulation.replication.endings import heal_primary
from simulation.replication.healing import converge
from simulation.replication.machine import SECOND, Violation
from simulation.replication.node import KILL, POWER_CUT
from simulation.replication.stage import (
    do,
    finish,
    flow,
    guards,
    hold,
    hold_to,
    reach,
    reconnect,
    restart,
    staged,
    write,
)

ROT = 4 * BLOCK_BYTES + 7


def heal(node, block, seconds=1):
    left = []
    do(node, lambda: left.extend(healing.heal(node.primary, Blocks([block]), seconds)))
    return not left


@guards("a block is healed as a backup had it", "a heal overwrites a later write", backups=2, seeds=range(2))
def test_a_block_is_healed_from_backups_that_lag_while_it_is_written(world, a, *_):
    def read_the_log_and_write_beside_the_rot(start, end):
        if world.scheduler.current.name not in ("uplink", "drain") and next(writes, None):
            a.keeper.write(0, 4 * BLOCK_BYTES + 512, 8, world.random.randbytes(8))
        return read(start, end)

    write(a, 4)
    flow(world)
    hold(world)
    a.files[0].flipped = {ROT}
    a.keeper.write(0, 4 * BLOCK_BYTES + 100, 5, b"later")
    flow(world)
    writes, read = iter(range(1, 5)), a.keeper.capture.read
    a.keeper.capture.read = read_the_log_and_write_beside_the_rot
    assert heal(a, 4) and not a.files[0].flipped
    hold_to(world)
    converge(world)


@guards()
def test_a_backup_that_has_missed_a_write_heals_nothing(world, a, b):
    hold(world)
    write(a, 4)
    a.primary.source.fold(a.keeper.capture.head)
    assert not heal(a, 4)
    hold_to(world)
    converge(world)


@guards("a repair takes the primary's side", "a repair asks only the first backup", backups=2, seeds=range(4))
def test_rot_is_healed_while_every_read_is_written_over(world, *_):
    world.meddling = 0.6
    heal_primary(world, spare_writes=20)


def find_rot_in_block_4(world, a):
    world.note("bit flipped")
    write(a, 4)
    a.keeper.flush()
    flow(world)
    a.files[0].flipped = {ROT}
    assert [found.damaged for found in finish(world, world.operator.verify(a)).result.differences] == ["a"]


@guards("a comparison sends known rot", "known rot is not saved", seeds=range(2))
def test_known_rot_lies_in_a_region_that_is_compared(world, a, b):
    find_rot_in_block_4(world, a)
    write(a, 5)
    restart(a, KILL)
    converge(world)


@guards("known rot hides a write", seeds=range(2))
def test_a_block_with_known_rot_is_written_just_before_a_kill(world, a, b):
    find_rot_in_block_4(world, a)
    hold(world)
    write(a, 4)
    restart(a, KILL)
    hold_to(world)
    converge(world)


@pytest.mark.parametrize("victim", "ab")
def test_power_fails_at_any_point_of_a_repair(victim):
    healed_before_the_cut = set()
    for steps in range(0, 75, 6):
        with staged(steps) as (world, a, _):
            world.note("bit flipped")
            write(a, 4)
            a.keeper.flush()
            world.run(16)  # until its intent bit is cleared; before that, nobody could tell the rot from a write
            a.files[0].flipped, node = {ROT}, world.nodes[victim]
            node.fate, node.fuse = POWER_CUT, steps
            world.operator.verify(a, repair=True)
            world.run(1, lambda node=node: not node.is_up)
            healed_before_the_cut.add(not a.files[0].flipped)
            converge(world)
            assert finish(world, world.operator.verify(a, repair=True)).result.passed and not a.files[0].flipped
    assert healed_before_the_cut == {False, True}


@guards("a scrub begins again after a restart", seeds=range(1), disks=2)
def test_a_scrub_keeps_its_pace_and_goes_on_after_a_restart_and_a_switchover(world, a, b):
    def done_bytes(node):
        (volume,) = finish(world, world.operator.status(node)).result.volumes
        return volume.scrub.done_bytes if volume.scrub else 0

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scrub, "_LEAST_BYTES_PER_SECOND", 1)
        finish(world, world.operator.set(a, scrub="200s"))  # so six steps take 100 s
        world.run(195)
        assert not done_bytes(a)
        world.run(55)
        restart(a, POWER_CUT)
        reach(world, lambda: a.primary and a.primary.is_serving)
        if not 10 * BLOCK_BYTES <= (reached := done_bytes(a)) < 18 * BLOCK_BYTES:
            raise Violation(f"half way through, and after a restart, the scrub has done {reached} bytes")
        assert not finish(world, world.operator.switchover(a, b)).error
        assert done_bytes(b) >= reached and "scrub" not in b.record.checks
        reach(world, lambda: "scrub" in a.record.checks, 70)
        assert a.record.checks["scrub"]["passed"] and a.record.checks["scrub"]["node"] == "b"


def touch_the_backup_and_reconnect(world, a, b):
    """Blocks 3 and 5 are written while it is away, and reach it by the dirty map and by the log."""
    world.thrift.excuse()
    world.run(2)
    mishaps.isolate(world, b)
    reach(world, lambda: a.primary.uplinks["b"].state == "offline")
    write(a, 3)
    a.primary.source.fold(a.keeper.capture.head)
    a.keeper.write(0, 5 * BLOCK_BYTES + 9, 3, b"log")
    b.copy = None  # its image is no moment of the past until it has been compared
    b.files[0].write(2 * BLOCK_BYTES, b"foreign", b.machine.wall_ns())
    reconnect(world)


def demand_identical(world, a, b):
    reach(world, lambda: a.primary.uplinks["b"].has_applied(a.keeper.capture.head))
    if b.files[0].data != a.files[0].data:
        raise Violation("the backup does not hold what the application wrote")


@guards("a touched copy's checksums do not count", "a touched copy misses what it is owed", seeds=range(2))
def test_unknown_rot_meets_the_comparison_of_a_backup_that_another_process_wrote(world, a, b):
    write(a, 4)
    flow(world)
    a.files[0].flipped = {ROT}
    touch_the_backup_and_reconnect(world, a, b)
    demand_identical(world, a, b)


@guards("a touched copy's new checksums count", seeds=range(2))
def test_the_comparison_of_a_touched_backup_loses_its_answers(world, a, b):
    answers = []
    touch_the_backup_and_reconnect(world, a, b)
    world.loses = lambda message: isinstance(message, Answer) and not answers.append(message)
    reach(world, lambda: answers)
    flow(world)
    world.loses = None
    a.primary.uplinks["b"]._channel.close()
    flow(world)
    demand_identical(world, a, b)


def test_a_new_primary_is_scrubbed_early_so_that_its_rot_can_be_blamed(monkeypatch):
    monkeypatch.setattr(scrub, "_EARLY_NS", 5 * SECOND)
    with staged() as (world, a, b):
        assert finish(world, world.operator.verify(a)).result.passed
        world.run(12)
        assert a.record.checks["scrub"]["time"] <= a.record.checks["verify"]["time"]
        assert not finish(world, world.operator.switchover(a, b)).error
        reach(world, lambda: a.record.checks["scrub"]["node"] == "b")
        world.note("bit flipped")
        b.files[0].flipped = {ROT}
        assert [found.damaged for found in finish(world, world.operator.verify(a)).result.differences] == ["b"]
