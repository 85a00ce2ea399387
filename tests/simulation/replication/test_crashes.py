"""Scenarios of deaths, failed syncs, and images that change behind volrep's back."""

from volrep.agent.store.copy_on_write import DIVERGED
from volrep.agent.volume.api import Phase

from simulation.replication import mishaps
from simulation.replication.endings import lose_primary
from simulation.replication.healing import converge
from simulation.replication.machine import SECOND, Violation
from simulation.replication.node import AGENT_KILL, KILL, POWER_CUT
from simulation.replication.stage import (
    copy_whole_machine,
    do,
    fail_over,
    flow,
    guards,
    hold,
    hold_to,
    pausing,
    reach,
    reconnect,
    restart,
    staged,
    stop,
    write,
)


def fail_next_sync(node):
    while not node.world.events["pages dropped on a primary"]:
        node.machine.failures["sync"] = 1
        write(node, 4)
        flow(node.world)
        do(node, node.primary.source.sync_disks)


def await_writes(node):
    reach(node.world, lambda: node.keeper and node.keeper.takes_writes)


@guards("a primary does not sync its image")
def test_a_power_cut_follows_the_clearing_of_intent_bits(world, a, b):
    write(a, 4)
    for _ in range(3):
        flow(world)
        do(a, a.primary.source.checkpoint)
    a.crash(POWER_CUT)
    converge(world)


@guards("marks are ignored after a power cut", "a power cut has everything compared")
def test_a_power_cut_takes_a_write_that_the_backup_has(world, a, b):
    write(a, 4)
    flow(world)
    a.crash(POWER_CUT)
    converge(world)


@guards("marks are cleared before the log is durable")
def test_a_write_is_only_in_the_ring_when_its_intent_bit_is_due(world, a, b):
    with pausing(a, "uplink"):
        write(a, 4)
        for _ in range(3):
            do(a, a.primary.source.checkpoint)
        a.crash(POWER_CUT)
    converge(world)


@guards("a floor outlives the ring", backups=2)
def test_a_new_ring_reuses_offsets_that_one_backup_had_passed(world, a, b, c):
    hold_to(world, c)
    write(a, 4)
    flow(world)
    do(a, a.primary.source.save)
    restart(a, KILL)
    hold(world)
    await_writes(a)
    write(a, 8)
    converge(world)


@guards("a label outlives the ring", history_ns=1000 * SECOND)
def test_a_new_ring_reuses_the_offset_of_a_mark(world, a, b):
    with pausing(a, "uplink"):
        write(a, 4)
        do(a, a.primary.source.label, "mark")
        a.crash(KILL)
    converge(world)
    write(a, 8)
    converge(world)
    for point in b.copy.points:
        b.copy.check_point(point)


@guards("a failed sync leaves no GAP")
def test_a_sync_fails(world, a, b):
    fail_next_sync(a)
    converge(world)


@guards("a death in a sync is forgotten")
def test_the_agent_dies_in_a_sync_that_fails(world, a, b):
    def dropped_and_killed():
        a.keeper.pages_dropped()
        a.fate, a.fuse = AGENT_KILL, 0

    a.primary.source.disks.on_drop = dropped_and_killed
    fail_next_sync(a)
    converge(world)


@guards("an old primary is not synced first")
def test_a_sync_fails_as_a_primary_steps_down(world, a, b):
    write(a, 4)
    flow(world)
    with pausing(a, "volume"):
        fail_over(b)
        reconnect(world)
        reach(world, lambda: a.volume.descriptor.primary == b.name)
        a.machine.failures["sync"] = 1
    flow(world)
    converge(world)


def test_a_backup_stages_nothing_over_pages_that_a_failed_sync_has_dropped():
    with staged() as (world, a, b):
        replica = b.copy.replica
        while replica.applied_parts == replica.state.staged:
            write(a, 4)
            flow(world)
            b.machine.failures["sync"] = 1
            do(b, replica.checkpoint)  # by a thread that does not end the link
        b.machine.failures["sync"] = 0
        write(a, 5)
        reach(world, lambda: a.primary.uplinks[b.name].failure, 0.5)
        assert converge(world)


@guards("a stream begins at 0", mode="sync")
def test_a_flush_follows_a_kill_before_anything_was_logged(world, a, b):
    write(a, 4)
    restart(a, KILL)
    hold(world)
    await_writes(a)
    a.keeper.flush()
    flow(world)


@guards("times from before the clock was set back count", disks=2)
def test_a_crash_follows_the_clock_being_set_back(world, a, b):
    write(a, 4, disk=1)
    flow(world)
    b.machine.wall_offset_ns -= 86400 * SECOND
    write(a, 4)
    flow(world)
    b.crash(POWER_CUT)
    converge(world)


@guards("a restored copy completes a switchover")
def test_the_target_of_a_switchover_is_put_back(world, a, b):
    mishaps.restore(world, b)
    write(a, 3)
    written = bytes(a.files[0].data)
    world.operator.switchover(a, b)
    reach(world, lambda: a.record.unsettled)
    mishaps.restore(world, b)
    converge(world)
    if bytes(world.leader.files[0].data) != written:
        raise Violation("a switchover lost a write")


@guards("a copy that is not whole takes over")
def test_an_image_is_edited_between_a_failover_and_its_promotion(world, a, b):
    a.crash(KILL)
    world.operator.failover(b)
    reach(world, lambda: b.volume.state.phase is Phase.CLAIMING and world.leader is b)
    b.crash(KILL)
    mishaps.tamper(world, b)
    converge(world)


@guards("a forgotten future goes unnoticed")
def test_a_primary_is_put_back_to_before_a_write(world, a, b):
    write(a, 4)
    flow(world)
    do(a, a.primary.source.save)
    copy_whole_machine(world, a)
    write(a, 8)
    flow(world)
    mishaps.restore(world, a)
    converge(world)


@guards("a forgotten future goes unnoticed")
def test_a_primary_is_put_back_to_before_a_write_that_bypassed_it(world, a, b):
    write(a, 4)
    copy_whole_machine(world, a)
    mishaps.bypass(world, a)
    flow(world)
    mishaps.restore(world, a)
    converge(world)


@guards("a bypass leaves no mark")
def test_a_power_cut_loses_a_write_that_bypassed_the_primary(world, a, b):
    write(a, 4)
    mishaps.bypass(world, a)
    flow(world)
    do(a, a.primary.source.save)
    a.crash(POWER_CUT)
    converge(world)


@guards("a copy is saved before it is judged")
def test_an_image_is_edited_and_what_was_set_aside_has_rotted(world, a, b):
    with pausing(a, "uplink"):
        write(a, 4)
        fail_over(b)
    converge(world)
    write(b, 5)
    flow(world)
    a.crash(KILL)
    a.folder.stores[DIVERGED].update(dict.fromkeys(a.folder.stores[DIVERGED]))
    mishaps.tamper(world, a)
    converge(world)


@guards("rot in what was set aside stops a takeover", failover="auto")
def test_a_copy_takes_over_although_what_it_set_aside_has_rotted(world, a, b):
    with pausing(a, "uplink"):
        write(a, 4)
        mishaps.isolate(world, a)
        await_writes(b)
    converge(world)
    a.folder.stores[DIVERGED].update(dict.fromkeys(a.folder.stores[DIVERGED]))
    a.has_rot = True
    lose_primary(world)
    assert world.leader is a


@guards("a new copy is not synced")
def test_a_power_cut_follows_the_adoption_of_a_fresh_copy(world, a, b):
    world.thrift.excuse()
    stop(b)
    write(a, 4)
    b.was_whole = False
    b.folder.stores.clear()
    b.files[0].write(0, bytes(a.files[0].data), b.machine.wall_ns())
    converge(world)
    b.crash(POWER_CUT)
    converge(world)


@guards("a changed image is not synced")
def test_a_power_cut_follows_a_start_on_an_edited_image(world, a, b):
    stop(a)
    mishaps.tamper(world, a, syncs=False)
    converge(world)
    write(a, 4)
    do(a, a.primary.source.save)
    a.crash(POWER_CUT)
    converge(world)
