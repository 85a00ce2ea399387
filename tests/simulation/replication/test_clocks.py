"""Scenarios in which `--at TIME` meets clocks that are wrong, and clocks that are put right."""

from volrep.agent.base.errors import Refused, VolrepError

from simulation.replication.copies import images_of
from simulation.replication.healing import settle
from simulation.replication.machine import EPOCH_NS, SECOND, Violation
from simulation.replication.node import KILL, POWER_CUT
from simulation.replication.stage import do, guards, reach, stop, write

_HOUR = 3600 * SECOND


def boot(node, wrong_ns):
    """Every other clock is right."""
    world = node.world
    stop(node)
    for other in world.nodes.values():
        other.machine.set_rate(1)
        other.machine.wall_offset_ns = wrong_ns if other is node else 0
    node.start()
    settle(world)


def change(primary):
    """Returns the true time between this write and the next, and the image then."""
    world = primary.world
    world.run(2)  # further apart than points are spaced
    assert write(primary, 3)
    world.run(1)
    return EPOCH_NS + world.clock.now_ns, bytes(primary.files[0].data)


def image_at(backup, at):
    """Or the error."""

    def look():
        try:
            with backup.volume.backup.viewing(f"@{at / SECOND}" if isinstance(at, int) else at) as (view, _):
                found.append(images_of(view)[0])
        except VolrepError as error:
            found.append(error)

    found = []
    do(backup, look)
    return found[0]


def check(backup, changes):
    for number, (time_ns, image) in enumerate(changes):
        if (found := image_at(backup, time_ns)) != image:
            raise Violation(f"--at the time of change {number} gives {'another' if type(found) is bytes else found}")


@guards("a stream keeps the clock that it began under", history_ns=_HOUR)
def test_a_wrong_clock_is_put_right_between_writes(world, a, b):
    boot(a, world.random.choice([-_HOUR, _HOUR]))
    changes = [change(a), change(a)]
    a.machine.wall_offset_ns = 0
    check(b, changes := [*changes, change(a)])
    world.run(6)  # both have saved the correction
    world.thrift.excuse()  # a power cut soon after a jump of the clock has every block compared
    b.crash(KILL)
    a.crash(POWER_CUT)  # the next stream starts from a stored time that may lie in the future
    b.start()
    a.start()
    settle(world)
    check(b, [*changes, change(a), change(a)])


@guards(history_ns=_HOUR)
def test_writes_are_shipped_by_a_later_run_than_that_of_the_wrong_clock(world, a, b):
    stop(b)
    stop(a)
    a.machine.wall_offset_ns, b.machine.wall_offset_ns = _HOUR, 0
    for node in (a, b):
        node.machine.set_rate(1)
    a.start()
    reach(world, lambda: a.keeper and a.keeper.takes_writes)
    a.machine.wall_offset_ns = 0
    first = change(a)
    stop(a)
    world.run(10)
    b.start()
    a.start()
    settle(world)
    check(b, [first, change(a), change(a)])


@guards("the earlier of two clocks is always right", history_ns=_HOUR)
def test_a_clock_that_stays_wrong_leaves_a_time_in_doubt(world, a, b):
    boot(a, 0)
    a.machine.wall_offset_ns = -_HOUR
    (time_ns, image), _ = change(a), change(a)
    if not isinstance(image_at(b, time_ns), Refused):
        raise Violation("--at chooses a point although the clocks disagree about it")
    assert image_at(b, "2s") == image
    command = world.operator.status(a)
    reach(world, lambda: command.result)
    assert "clock" in command.result.volumes[0].backups[0].warning


@guards("a leap of stream time ages the history", history_ns=_HOUR)
def test_a_primary_boots_a_year_ahead(world, a, b):
    boot(a, 0)
    changes = [change(a), change(a), change(a)]
    boot(a, 9000 * _HOUR)
    changes += [change(a), change(a)]
    a.machine.wall_offset_ns = 0
    check(b, changes)


@guards("a pause moves the points before it", history_ns=_HOUR)
def test_a_primary_is_paused_together_with_its_clocks(world, a, b):
    boot(a, 0)
    changes = [change(a), change(a)]
    world.run(6)  # the clocks have been compared since
    a.freeze(whole_machine=True)
    a.machine.set_rate(0.001)
    world.run(10)
    a.machine.set_rate(1)
    a.thaw()
    check(b, [*changes, change(a), change(a)])
