"""Scenarios of rot on a backup, and of its checksums through crashes."""

from volrep.agent.replication.backup import checking
from volrep.agent.replication.backup.moments import Moment
from volrep.agent.store.blocks import Blocks
from volrep.agent.store.checked_disks import CHECKSUMS
from volrep.kernel_shim.checksums import CONFIRMED
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication import mishaps
from simulation.replication.checksums import check_checksums, rot, run_command, sum_of
from simulation.replication.healing import converge
from simulation.replication.machine import SECOND, Violation
from simulation.replication.node import POWER_CUT
from simulation.replication.stage import do, finish, flow, guards, hold, reach, restart, run_until_commit, stop, write

_FEW = range(3)


def write_some(node, block, at=512):
    node.keeper.write(0, block * BLOCK_BYTES + at, 100, node.world.random.randbytes(100))


def rest(node):
    flow(node.world)
    do(node, node.volume._steps.backup.downlink.checkpoint)


def cut_power_within(node, steps, action):
    node.fate, node.fuse = POWER_CUT, steps
    action()
    flow(node.world)
    restart(node, POWER_CUT)
    reach(node.world, lambda: node.copy_at_hand)


def demand(is_so, otherwise):
    if not is_so:
        raise Violation(otherwise)


@guards("checksums are not synced", "a replay takes a torn block for rot")
def test_a_power_cut_at_any_step_raises_no_false_alarm(world, a, b):
    for steps in range(world.random.randrange(4), 40, 4):
        write(a, 2)
        rest(b)
        cut_power_within(b, steps, lambda: (write(a, 3), write_some(a, 4), write_some(a, 4, 3000)))
        assert converge(world)
        check_checksums(world)


@guards("a small write blesses rot", "a small write is staged unchecked", seeds=_FEW)
def test_a_small_write_to_a_rotten_block_leaves_it_damaged_through_any_power_cut(world, a, b):
    for steps in (1000, *range(world.random.randrange(2), 24, 2)):
        write(a, 4)
        assert converge(world)
        rest(b)
        rot(b, 4 * BLOCK_BYTES + 7)
        cut_power_within(b, steps, lambda: write_some(a, 4))
        assert converge(world)
        demand(not run_command(world, world.operator.verify_locally(b)).passed, "the rot has been blessed")


@guards("rot is kept as a good old block", "a view reads unchecked", seeds=_FEW, history_ns=1000 * SECOND)
def test_a_point_does_not_offer_a_block_that_had_rotted_before_it_was_overwritten(world, a, b):
    write(a, 4)
    finish(world, world.operator.mark(a))
    rot(b, 4 * BLOCK_BYTES + 7)
    flow(world)
    write(a, 4)
    assert converge(world)
    b.copy.check_point(point := next(point for point in b.copy.points if point.labels))
    assert b.copy.offered() and not b.copy.offered(Moment(point))
    assert run_command(world, world.operator.verify_locally(b)).damaged_points


@guards("a backup is healed with whatever the primary has", seeds=_FEW, history_ns=1000 * SECOND)
def test_a_backup_heals_itself_only_with_what_its_checksum_describes(world, a, b):
    for block in (3, 4):
        write(a, block)
    finish(world, world.operator.mark(a))
    rot(b, 3 * BLOCK_BYTES)
    rot(b, 4 * BLOCK_BYTES)
    hold(world)
    write(a, 4)
    assert run_command(world, world.operator.verify_locally(b)).differences
    assert run_command(world, world.operator.status(a)).volumes[0].backups[0].damaged_bytes == 2 * BLOCK_BYTES
    world.run(6)
    demand(b.files[0].flipped == {4 * BLOCK_BYTES}, "block 3 alone can be healed")


@guards("a built checksum counts as confirmed", "a comparison confirms nothing", seeds=_FEW)
def test_a_built_checksum_never_blames_the_primary_until_it_has_been_compared(world, a, b):
    write(a, 4)
    assert converge(world)
    stop(b)
    del b.folder.files[CHECKSUMS]
    b.start()
    reach(world, lambda: b.copy_at_hand and all(sum_of(b, block) for block in range(10)))
    with world.clock.paused():
        demand(not checking.check(b.copy.replica, Blocks(range(10))).sound, "a block that nobody compared is sound")
    assert converge(world) and run_command(world, world.operator.verify(a)).passed
    demand(all(sum_of(b, block) & CONFIRMED for block in range(10)), "a block that was compared is unproven")


@guards("a comparison leaves the checksums of a broken resync")
def test_a_resync_that_a_power_cut_tears_is_compared_without_a_false_alarm(world, a, b):
    world.thrift.excuse()
    stop(b)
    for block in range(2, 10):
        write(a, block)
    a.keeper.flush()
    a.primary.source.report_damage(a.keeper.capture.head)
    b.start()
    run_until_commit(world)
    with world.clock.paused():
        b.copy.replica.checked.table.write_back()
    b.crash(POWER_CUT)
    stop(a)
    mishaps.ruin_store(world, a, "log")
    assert converge(world)
    check_checksums(world)


@guards("a damaged copy takes over", seeds=_FEW, mode="sync", failover="auto")
def test_a_copy_that_is_known_to_be_damaged_does_not_take_over_unasked(world, a, b):
    write(a, 4)
    assert converge(world)
    rot(b, 4 * BLOCK_BYTES)
    a.crash(POWER_CUT)
    run_command(world, world.operator.verify_locally(b))
    world.run(15)
    demand(world.leader is a, "a damaged copy has taken over")
