"""Scenarios of a primary whose disk dies, or gets bad blocks, while applications use it."""

import errno

from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.agent import WITNESS
from simulation.replication.head_trial import WRITE_THROUGH, check_heads
from simulation.replication.healing import converge
from simulation.replication.machine import Violation
from simulation.replication.node import AGENT_KILL, POWER_CUT
from simulation.replication.plan import ADDRESS
from simulation.replication.stage import finish, flow, guards, hold, hold_to, pausing, reach, restart, staged, write
from simulation.replication.test_heads import attach

_SEEDS = range(2)
_WRITES, _SYNCS, _EVERYTHING = {"write", "sync"}, {"sync"}, {"read", "write", "sync", "store"}


def use(node):
    node.world.uses_heads = node.services.is_in_use = True
    return node.world.usage.write(node, 3)


def meet_dead_disk(node, broken, primary=None):
    """Returns the requests that meet it, and those that follow."""
    usage = node.world.usage
    (primary or node).machine.broken = set(broken)
    return [usage.write(node, 4), usage.flush(node), usage.read(node, 3), usage.write(node, 5)]


def await_ends(world, ios, seconds):
    if not world.run(seconds, lambda: not any(io.is_waiting for io in ios)):
        raise Violation("a request waits for ever")


def go_on(world, ios):
    await_ends(world, ios, 10)
    if any(io.has_failed for io in ios):
        raise Violation("an application gets an error, although a backup has every write")


def fail(world, ios, seconds):
    await_ends(world, ios, seconds)
    assert any(io.has_failed for io in ios)


@guards(
    "the log is given up at a disk error", "a failed write counts as seen", "the old primary is not kept as a head",
    seeds=_SEEDS, failover="auto", address=ADDRESS,
)  # fmt: skip
def test_the_disk_dies_with_acknowledged_writes_that_no_backup_has_yet(world, a, b):
    with pausing(a, "uplink"):
        first = use(a)
        ios = meet_dead_disk(a, _WRITES)
        world.run(0.5)
    go_on(world, ios)
    assert world.leader is b and ios[2].values == [first.number]
    reach(world, lambda: a.services.holds_address)
    assert not world.events["demote hook"] and not world.events["promote hook"]
    check_heads(world)


def test_status_says_that_requests_are_suspended():
    with staged(mode="sync", failover="auto") as (world, a, b):
        hold(world)
        write(a, 4)
        a.keeper.capture.suspend_after(errno.EIO)
        world.run(1)
        assert "I/O waits" in str(finish(world, world.operator.status(b)).result.volumes[0].attention)


@guards("a failed sync suspends nothing", seeds=_SEEDS, mode="sync", failover="auto")
def test_the_agent_is_the_first_to_find_that_writes_were_lost(world, a, _b):
    first = use(a)
    a.machine.broken = set(_SYNCS)
    reach(world, lambda: world.events["pages dropped on a primary"])
    flow(world)
    go_on(world, [read := world.usage.read(a, 3), world.usage.flush(a)])
    if read.values != [first.number]:
        raise Violation("an application reads an older image")
    check_heads(world)


@guards("a session that was not recorded is forgotten", seeds=_SEEDS, mode="sync", failover="auto")
def test_the_state_directory_dies_too_and_then_the_agent(world, a, _b):
    use(a)
    go_on(world, meet_dead_disk(a, _EVERYTHING))
    flow(world)
    restart(a, AGENT_KILL)
    world.run(3)
    go_on(world, [use(a), world.usage.flush(a)])
    check_heads(world)


@guards("several heads are never suspended", seeds=_SEEDS, backups=2, **WRITE_THROUGH)
def test_heads_on_other_nodes_notice_nothing_either(world, a, _b, _c):
    w = attach(world, WITNESS)
    go_on(world, [use(w), use(a)])
    go_on(world, [*meet_dead_disk(w, _WRITES, primary=a), use(a)])
    assert world.leader is not a
    check_heads(world)


@guards("nobody checks that the backup has every write", seeds=_SEEDS, failover="auto")
def test_no_backup_has_every_write(world, a, b):
    hold_to(world, b)
    use(a)
    fail(world, meet_dead_disk(a, _EVERYTHING), 10)
    reach(world, lambda: world.leader is b)
    assert world.descriptor.is_direct
    hold_to(world)
    check_heads(world)


@guards(seeds=_SEEDS, mode="sync", failover="auto")
def test_the_backup_dies_before_it_claims_the_volume(world, a, b):
    use(a)
    ios = meet_dead_disk(a, _WRITES)
    world.run(1)
    b.crash(POWER_CUT)
    fail(world, ios, 35)
    check_heads(world)


@guards("a diverted session waits for ever", seeds=_SEEDS, mode="sync", failover="auto")
def test_the_backup_dies_before_it_answers(world, a, b):
    use(a)
    ios = meet_dead_disk(a, _WRITES)
    reach(world, lambda: world.events["frontends diverted"])
    b.crash(POWER_CUT)
    fail(world, ios, 70)
    check_heads(world)


@guards(seeds=_SEEDS, mode="sync", failover="auto")
def test_a_single_error_does_not_stop_a_primary_whose_backup_cannot_take_over(world, a, b):
    use(a)
    a.machine.broken = set(_WRITES)
    failing, a.machine.broken = world.usage.write(a, 4), set()
    b.crash(POWER_CUT)
    fail(world, [failing], 6)
    b.start()
    reach(world, lambda: a.keeper.takes_writes)
    go_on(world, [use(a)])
    assert world.leader is a
    check_heads(world)


@guards(seeds=range(12), mode="sync", failover="auto", address=ADDRESS)
def test_an_agent_dies_on_the_way(world, a, b):
    random = world.random
    use(a)
    ios = meet_dead_disk(a, random.choice([_WRITES, _SYNCS, _EVERYTHING]))
    if random.random() < 0.5:
        world.run(random.choice([0, 0.001, 1]))
    else:
        reach(world, lambda: world.leader is b)
    node = random.choice([a, a, b])
    node.fate, node.fuse = AGENT_KILL, random.randrange(25)
    if world.run(2, lambda: not node.is_up) and random.random() < 0.7:
        node.start()
    node.fuse = None
    await_ends(world, ios, 95)
    check_heads(world)


@guards(seeds=_SEEDS, mode="sync", failover="auto")
def test_a_full_disk_is_not_a_dead_one(world, a, _b):
    a.machine.space.fill()
    go_on(world, [use(a), world.usage.flush(a)])
    world.run(12)
    assert world.leader is a and not world.events["suspension"]
    converge(world)


@guards("a read that meets a dead disk is failed", seeds=_SEEDS, failover="auto")
def test_a_read_is_the_first_to_meet_the_dead_disk(world, a, b):
    first = use(a)
    a.machine.broken = set(_EVERYTHING)
    go_on(world, [read := world.usage.read(a, 3)])
    assert world.leader is b and read.values == [first.number]
    check_heads(world)


@guards("a bad block is not healed", "a bad block is taken for a dead disk", seeds=_SEEDS, failover="auto")
def test_bad_blocks_are_healed_and_are_no_dead_disk(world, a, _b):
    for block in (3, 4, 3, 4):
        written = world.usage.write(a, block)
        a.files[0].bad |= {block}
        go_on(world, [read := world.usage.read(a, block)])
        assert read.values == [written.number]
        world.run(0.3)
    a.files[0].bad = {0}  # which no application reads
    world.run(25)
    (shown,) = finish(world, world.operator.status(a)).result.volumes
    if world.leader is not a or shown.attention:
        raise Violation(f"the disk is blamed for a bad block: {shown.attention}")
    assert shown.healed_bytes == 4 * BLOCK_BYTES
    converge(world)


@guards(seeds=_SEEDS)
def test_a_bad_block_that_no_backup_can_supply_fails_and_is_healed_later(world, a, b):
    written = use(a)
    flow(world)
    b.crash(POWER_CUT)
    a.files[0].bad = {3}
    fail(world, [world.usage.read(a, 3)], 6)
    (shown,) = finish(world, world.operator.status(a)).result.volumes
    assert shown.unreadable_bytes == BLOCK_BYTES
    b.start()
    reach(world, lambda: not a.files[0].bad, 30)
    assert world.usage.read(a, 3).values == [written.number]
    check_heads(world)
