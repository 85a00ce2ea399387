"""Scenarios of damaged stores and of a full state directory."""

from volrep.agent.store.copy_on_write import FALLBACK

from simulation.replication import mishaps
from simulation.replication.healing import converge
from simulation.replication.node import POWER_CUT
from simulation.replication.stage import (
    fail_over,
    finish,
    flow,
    hold,
    reach,
    reconnect,
    restart,
    run_until_commit,
    staged,
    stop,
    write,
)


def serves(node):
    return node.volume and node.volume.serving and node.keeper and node.keeper.takes_writes


def test_a_write_under_a_void_intent_map_is_found_after_a_power_cut():
    for seed in range(8):
        with staged(seed) as (world, a, _):
            hold(world)
            mishaps.fill_state(world, a)
            write(a, 7)
            a.keeper.flush()
            assert a.intent.is_void
            restart(a, POWER_CUT)
            reach(world, lambda a=a: serves(a))
            assert converge(world)


def test_a_backup_takes_over_with_a_full_state_directory():
    with staged() as (world, _, b):
        mishaps.fill_state(world, b)
        fail_over(b)
        reach(world, lambda: serves(b))
        assert converge(world)


def test_a_backup_whose_reserve_is_spent_is_not_named():
    with staged() as (world, a, b):
        mishaps.isolate(world, a)
        world.run(12)
        b.machine.space.room, b.machine.space.pieces = 4, 0  # enough for the vote, and not for the promotion
        assert finish(world, world.operator.failover(b)).error
        assert world.descriptor.primary == "a"


def test_a_backup_whose_fallback_has_rotted_is_not_named():
    with staged() as (world, a, b):
        world.thrift.excuse()
        stop(b)
        write(a, 3)
        a.primary.source.report_damage(a.keeper.capture.head)
        b.start()
        run_until_commit(world)
        records = b.folder.stores[FALLBACK]
        records.update(dict.fromkeys(key for key in records if key.startswith(b"d")))
        b.has_rot, b.was_whole = True, False
        mishaps.isolate(world, a)
        world.run(12)
        assert finish(world, world.operator.failover(b, force=True)).error
        assert world.descriptor.primary == "a"
        assert converge(world)


def test_what_was_set_aside_outlives_a_ruined_staged_store():
    with staged() as (world, a, b):
        hold(world)
        write(a, 3)
        flow(world)
        fail_over(b)
        reconnect(world)
        assert converge(world) and a.copy.replica.state.diverged
        mishaps.ruin_store(world, a, "staged")
        assert converge(world) and a.copy.replica.state.diverged
