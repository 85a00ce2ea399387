"""Scenarios with `--keep-history`, through the whole agent."""

from volrep.agent.volume.api import Phase

from simulation.replication.healing import settle
from simulation.replication.kept_trial import QUICK_TIERS, KeptTrial, kept_points
from simulation.replication.machine import SECOND, Violation
from simulation.replication.mishaps import isolate
from simulation.replication.node import KILL, POWER_CUT
from simulation.replication.stage import finish, guards, reach, reconnect, restart, stop, write

_SEEDS = range(3)


def change(primary, block=3):
    """Returns the image, which gets a point of its own."""
    assert write(primary, block)
    primary.world.run(1.2)
    return [bytes(primary.files[0].data)]


def offered(node):
    reach(node.world, lambda: node.copy_at_hand or node.primary)
    return [images for _, images in kept_points(node)]


def demand(node, images):
    if any(image not in offered(node) for image in images):
        raise Violation(f"{node.name} has lost an image that it was to keep")


@guards("history=off ends kept history", seeds=_SEEDS, keep_seconds=60)
def test_a_volume_without_history_has_one_for_as_long_as_the_rule_says(world, a, b):
    images = [change(a) for _ in range(3)]
    b.machine.wall_offset_ns += 400 * 86_400 * SECOND
    world.thrift.excuse()
    restart(b, POWER_CUT)
    world.run(45)
    demand(b, images)
    world.run(35)
    assert offered(b) == images[-1:]


@guards(
    "a promotion ends kept history", "a draft is not brought up to date", "a kept copy is not synced",
    seeds=range(6), keep_seconds=60, history_ns=SECOND,
)  # fmt: skip
def test_a_switchover_under_writes_and_a_power_cut_leave_every_point(world, a, b):
    images = [change(a), change(a)]
    command = world.operator.switchover(a, b)
    reach(world, lambda: b.kept)
    while write(a, world.random.randrange(2, 10)):
        images[2:] = [[bytes(a.files[0].data)]]
        world.run(0.0005)
    assert not finish(world, command).error
    change(b)
    restart(b, POWER_CUT)
    demand(b, images)


@guards("a rewind is repeated without its history", seeds=range(8), keep_seconds=60, history_ns=3600 * SECOND)
def test_a_failover_to_a_point_is_killed_just_after_it_has_handed_its_history_over(world, a, b):
    marked = change(a)
    label = finish(world, world.operator.mark(a)).result.label
    later = change(a)
    isolate(world, a)
    world.operator.failover(b, at=label)
    take, b.fate = b.running.agent.volumes.kept.folders.take_history, KILL

    def take_and_die(*arguments):
        take(*arguments)
        b.fuse = world.random.randrange(3)

    b.running.agent.volumes.kept.folders.take_history = take_and_die
    reach(world, lambda: not b.is_up)
    b.start()
    reach(world, lambda: b.volume and b.volume.state.phase is Phase.SERVING, 40)
    if world.events["point lost"] or [b.files[0].data] != marked:
        raise Violation("the volume did not go back to the point")
    demand(b, [marked, later])
    assert len(b.kept) == 1
    reconnect(world)
    settle(world)


@guards("a restart ages a kept copy", seeds=_SEEDS, keep_seconds=30)
def test_a_kept_copy_goes_when_the_node_has_run_that_long(world, a, b):
    image = change(a)
    assert not finish(world, world.operator.switchover(a, b)).error
    world.run(15)
    stop(b)
    b.machine.wall_offset_ns += 86_400 * SECOND
    world.thrift.excuse()
    b.start()
    world.run(10)
    demand(b, [image])
    reach(world, lambda: not b.kept, 10)


@guards("a full node raises no alarm", seeds=_SEEDS, keep_seconds=60)
def test_a_full_node_stops_and_says_so(world, a, b):
    def is_full():
        return any(kept.full for kept in finish(world, world.operator.status(b)).result.kept)

    images = [change(a), change(a)]
    world.thrift.excuse()
    b.machine.space.fill()
    change(a, 4)
    world.run(6)
    if not is_full():
        raise Violation("a full node raises no alarm")
    assert finish(world, world.operator.switchover(a, b)).error
    demand(b, images)
    settle(world)
    assert not is_full()


@guards(seeds=_SEEDS, history_ns=3600 * SECOND, tiers=QUICK_TIERS)
def test_a_history_without_the_rule_is_thinned_too(world, a, b):
    images = [change(a, 2 + number % 5) for number in range(10)]
    finish(world, world.operator.mark(a))
    images += [change(a, 2 + number % 5) for number in range(10)]
    world.run(12)
    left = offered(b)
    assert 4 <= len(left) <= 8 and images[9] in left and all(image in images for image in left[1:])


def test_random_faults_take_no_kept_point():
    events = {event for seed in range(5) for event in KeptTrial(seed).run().world.events}
    assert "kept copy checked" in events
