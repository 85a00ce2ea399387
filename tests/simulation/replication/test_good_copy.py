"""Scenarios in which something else than an application's writes would replace a copy's data."""

import pytest

from volrep.agent.replication.backup.moments import Moment
from volrep.agent.replication.messages import Probe, ResyncPart
from volrep.agent.store import kept_points
from volrep.agent.volume.primary.primary import LOG_STORE
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication import mishaps
from simulation.replication.descent import Line
from simulation.replication.healing import converge, held_backups
from simulation.replication.machine import SECOND, Violation
from simulation.replication.node import AGENT_KILL, KILL, POWER_CUT
from simulation.replication.stage import (
    copy_whole_machine,
    fail_over,
    finish,
    flow,
    guards,
    hold,
    hold_to,
    reach,
    restart,
    run_until_commit,
    staged,
    stop,
    write,
)
from simulation.replication.test_resyncs import fall_behind


def fill(world, primary):
    """Returns the images, which every backup has then too."""
    for block in range(2, 10):
        write(primary, block)
    converge(world)
    return [bytes(file.data) for file in primary.files]


def return_blank(world, primary):
    mishaps.replace_image(world, primary, is_blank=True)
    primary.start()


def change_while_stopped(world, primary, block):
    stop(primary)
    primary.files[0].write(block * BLOCK_BYTES, world.random.randbytes(8), primary.machine.wall_ns())
    primary.line, primary.has_rot = Line(), True
    world.thrift.excuse()
    primary.start()


def demand_hold(world, images, *backups):
    if not world.run(20, lambda: held_backups(world) == list(backups)):
        raise Violation("replication does not hold")
    world.run(3)
    if any([file.data for file in node.files] != images for node in backups):
        raise Violation("a backup that is held has been written")


def force_staler(world, staler):
    for node in world.holders:
        if node is not staler:
            node.crash(POWER_CUT)
    for end in world.network.ends:
        end.outgoing.clear()
    hold_to(world)
    world.run(0.2)
    assert not finish(world, world.operator.failover(staler, force=True)).error


def set_aside_on(node):
    return node.copy.replica.state.diverged and node.copy.offered(Moment(diverged=True))


@guards("a blank primary is not held back", backups=2, mode="sync", failover="auto")
def test_a_hold_lasts_through_deaths_and_ends_with_a_plain_failover(world, a, b, c):
    images = fill(world, a)
    c.crash(KILL)
    return_blank(world, a)
    demand_hold(world, images, b)
    c.start()
    demand_hold(world, images, b, c)
    assert write(a, 3)
    a.keeper.flush()
    reach(world, lambda: not a.keeper.flushes and not world.descriptor.current, 1)
    for node, fate in ((a, AGENT_KILL), (b, POWER_CUT), (a, POWER_CUT)):
        restart(node, fate)
        demand_hold(world, images, b, c)
    assert "resync" in str(finish(world, world.operator.switchover(c, b)).error)
    assert not finish(world, world.operator.verify(a, repair=True)).result.passed
    changed = [bytes(file.data) for file in a.files]
    assert world.leader is a and not finish(world, world.operator.failover(b)).error
    converge(world)
    assert [file.data for file in a.files] == images and set_aside_on(a) == changed and not set_aside_on(c)


@pytest.mark.parametrize("victim", "ab")
def test_power_fails_at_any_point_of_the_comparison_and_of_the_resync(victim):
    for steps in range(0, 120, 13):
        with staged(steps) as (world, a, b):
            images, node = fill(world, a), world.nodes[victim]
            return_blank(world, a)
            node.fate, node.fuse = POWER_CUT, steps
            world.run(1)
            restart(node, POWER_CUT)
            demand_hold(world, images, b)
            assert finish(world, world.operator.resync(a)).result.backups
            node.fuse = steps // 2
            world.run(1)
            restart(node, POWER_CUT)
            converge(world)
            assert not world.events["hold"] and b.copy.offered(Moment(b.copy.points[0])) == images


@guards("a changed primary has no point kept", "a kept point keeps no old blocks", "a switchover drops kept points")
def test_a_small_change_goes_on_and_its_point_survives_a_switchover(world, a, b):
    fill(world, a)
    for block in (4, 5):
        change_while_stopped(world, a, block)
        converge(world)
        fill(world, a)
    assert not world.events["hold"]
    assert not finish(world, world.operator.switchover(a, b)).error


@guards("a foreign write leaves the past as it was")
def test_the_image_is_wiped_while_it_is_served(world, a, b):
    images = fill(world, a)
    mishaps.bypass(world, a, wipes=True)
    demand_hold(world, images, b)


@guards("the past is saved only after the GAP")
def test_the_agent_dies_as_it_notices_a_wipe(world, a, b):
    def die():
        a.keeper.capture.on_gap = reported
        reported()
        a.crash(AGENT_KILL)

    images = fill(world, a)
    reported, a.keeper.capture.on_gap = a.keeper.capture.on_gap, die
    mishaps.bypass(world, a, wipes=True)
    reach(world, lambda: not a.is_up)
    a.start()
    demand_hold(world, images, b)


@guards("a restore passes for a power cut")
def test_the_primary_is_put_back_to_an_earlier_state(world, a, b):
    write(a, 2)
    converge(world)
    copy_whole_machine(world, a)
    images = fill(world, a)
    mishaps.restore(world, a)
    a.start()
    demand_hold(world, images, b)


@guards("a restore under steady writes passes for one too")
def test_the_primary_is_put_back_while_the_same_regions_are_being_written(world, a, b):
    fill(world, a)
    copy_whole_machine(world, a)
    serial = a.keeper.capture.intent_serial
    for _ in range(6):
        images = fill(world, a)
        world.run(1)
    assert a.keeper.capture.intent_serial == serial
    mishaps.restore(world, a)
    a.start()
    demand_hold(world, images, b)


@guards("a point forgets an unfinished resync")
def test_the_image_is_changed_in_the_middle_of_a_resync(world, a, b):
    images = fill(world, a)
    fall_behind(a, 4)
    run_until_commit(world)
    b.crash(KILL)
    change_while_stopped(world, a, 6)
    converge(world)
    if b.copy.offered(Moment(b.copy.points[0])) != images:
        raise Violation("the point is not the image that the backup had")


@guards("a pull takes a changed image for a later one", backups=2)
def test_a_backup_that_was_away_does_not_pull_a_wiped_image(world, a, b, c):
    images = fill(world, a)
    b.crash(KILL)
    mishaps.bypass(world, a, wipes=True)
    demand_hold(world, images, c)
    finish(world, world.operator.resync(a))
    reach(world, lambda: a.primary.uplinks["c"].state == "streaming")
    a.crash(KILL)
    b.start()
    reach(world, lambda: b.is_awake and b.copy and b.cluster.is_online("c") and b.cluster.metadata.has_quorum())
    assert not finish(world, world.operator.failover(b)).error
    if [file.data for file in b.files] != images:
        raise Violation("the good copy was replaced as it took over")


@guards("a copy outside the past is not set aside", backups=2)
def test_a_blank_image_is_handed_on_while_a_backup_is_away(world, a, b, c):
    images = fill(world, a)
    c.crash(KILL)
    return_blank(world, a)
    demand_hold(world, images, b)
    finish(world, world.operator.resync(a))
    assert not finish(world, world.operator.switchover(a, b)).error
    c.start()
    if not world.run(5, lambda: c.copy_at_hand and set_aside_on(c) == images):
        raise Violation("the last good copy was not set aside")
    converge(world)


@guards("a backup ahead sets nothing aside", "a second image replaces what was set aside", backups=3)
def test_a_backup_is_ahead_of_two_new_primaries_in_turn(world, a, b, c, ahead):
    for old, new in ((a, b), (b, c)):
        hold_to(world, *(node for node in world.holders if node is not ahead))
        write(old, 5)
        flow(world)
        images = ahead.copy.offered()
        force_staler(world, new)
        converge(world)
        if set_aside_on(ahead) != images:
            raise Violation("the writes that only one backup had are gone")
    assert not world.events["hold"] and ahead.copy.replica.state.diverged.size_bytes == BLOCK_BYTES


@guards("setting aside forgets an unfinished resync", backups=2)
def test_a_backup_is_ahead_and_in_the_middle_of_a_resync(world, a, b, ahead):
    hold_to(world, b)
    write(a, 5)
    flow(world)
    b.crash(KILL)
    images = ahead.copy.offered()
    fall_behind(a, 4)
    run_until_commit(world)
    b.start()
    reach(world, lambda: b.is_awake and b.copy)
    world.thrift.excuse()
    force_staler(world, b)
    converge(world)
    if set_aside_on(ahead) != images:
        raise Violation("what was set aside is not the image that the backup had")


@guards("a pull sets nothing aside", backups=3)
def test_a_backup_that_is_ahead_pulls_from_a_later_generation(world, a, b, c, ahead):
    hold_to(world, b, c)
    write(a, 5)
    flow(world)
    force_staler(world, b)
    c.start()
    reach(world, lambda: b.primary.uplinks["c"].state == "streaming")
    write(b, 6)
    flow(world)
    b.crash(KILL)
    ahead.start()
    reach(world, lambda: ahead.is_awake and ahead.copy and ahead.cluster.is_online("c"))
    reach(world, lambda: ahead.volume.descriptor.generation == 2)
    assert finish(world, world.operator.failover(ahead, force=True)).result.loss.pulled_from == "c"
    if not ahead.custody.files:
        raise Violation("the writes that only one backup had are gone")


@pytest.mark.parametrize("is_ahead", [False, True])
def test_a_backup_that_was_away_for_generations_keeps_only_what_nobody_else_had(is_ahead):
    with staged(backups=2) as (world, a, b, c):
        world.thrift.excuse()
        hold_to(world, *[b] * is_ahead)
        write(a, 5)
        flow(world)
        images = c.copy.offered()
        force_staler(world, b)
        a.start()
        for old, new in ((b, a), (a, b)):
            reach(world, lambda old=old, new=new: old.primary.uplinks[new.name].state == "streaming")
            for block in range(2, 10):
                write(old, block)
            assert not finish(world, world.operator.switchover(old, new)).error
        converge(world)
        assert not world.events["hold"] and not c.copy.points
        assert set_aside_on(c) == (images if is_ahead else None)


def test_a_failover_to_a_point_has_the_other_backups_set_their_image_aside():
    with staged(backups=2, history_ns=1000 * SECOND) as (world, a, b, c):
        mark = finish(world, world.operator.mark(a)).effect[1]
        images = fill(world, a)
        a.crash(POWER_CUT)
        assert not finish(world, world.operator.failover(b, at=mark)).error
        converge(world)
        assert not world.events["hold"] and set_aside_on(c) == images


def test_a_lost_log_costs_only_a_comparison_while_the_images_are_equal():
    with staged() as (world, a, b):
        fill(world, a)
        stop(a)
        del a.folder.stores[LOG_STORE]
        world.thrift.excuse()
        sent = []
        world.loses = sent.append
        a.start()
        world.run(1)
        converge(world)
        assert {type(message) for message in sent} & {Probe, ResyncPart} == {Probe} and not b.copy.points


def test_a_former_primary_that_lacks_everything_is_not_held():
    with staged() as (world, a, b):
        fill(world, a)
        hold(world)
        fail_over(b)
        for block in range(2, 10):
            write(b, block)
        converge(world)
        assert not world.events["hold"] and not a.copy.points


def test_a_kept_point_lasts_its_running_time_whatever_the_clock_says(monkeypatch):
    monkeypatch.setattr(kept_points, "_KEEP_SECONDS", 100)
    with staged(witnesses=0) as (world, a, b):
        fill(world, a)
        change_while_stopped(world, a, 4)
        converge(world)
        b.custody.owed, b.machine.wall_offset_ns = [], b.machine.wall_offset_ns + 10 * 86400 * SECOND
        world.run(70)
        restart(b, POWER_CUT)
        world.run(25)
        assert b.copy.points
        reach(world, lambda: not b.copy.points, 50)


@guards("a lost log forgets a foreign write")
def test_a_hold_outlasts_the_loss_of_the_log_under_a_running_keeper(world, a, b):
    images = fill(world, a)
    a.files[0].write(0, world.random.randbytes(len(images[0])), a.machine.wall_ns())
    a.line = Line()
    a.keeper.has_unreported_change = a.keeper.was_bypassed = True
    world.thrift.excuse()
    demand_hold(world, images, b)
    a.crash(AGENT_KILL)
    mishaps.ruin_store(world, a, LOG_STORE)
    a.start()
    demand_hold(world, images, b)
