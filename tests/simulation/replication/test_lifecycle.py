"""Scenarios of changes of primary, of what is owed to the outside, and of what commands say."""

from volrep.agent.replication.messages import Group
from volrep.agent.volume.api import Phase
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication import mishaps
from simulation.replication.agent import WITNESS
from simulation.replication.endings import lose_primary
from simulation.replication.healing import await_service, converge, has_heir, heal
from simulation.replication.machine import SECOND, Violation
from simulation.replication.node import AGENT_KILL, KILL, POWER_CUT
from simulation.replication.plan import ADDRESS
from simulation.replication.stage import (
    copy_whole_machine,
    fail_over,
    finish,
    flow,
    guards,
    hold,
    hold_to,
    pausing,
    reach,
    reconnect,
    stop,
    write,
)


def write_and_flush(node):
    write(node, 3)
    node.keeper.flush()
    reach(node.world, lambda: not node.keeper.flushes)


def keep_writing(node, seconds):
    for _ in range(seconds * 4):
        node.world.write(node)
        node.world.run(0.25)


def look_everywhere(world):
    for node in world.nodes.values():
        if node.is_awake:
            finish(world, world.operator.status(node))


@guards("a lease is not waited out", "no allowance for drift", failover="auto")
def test_the_agent_of_a_primary_with_a_slow_clock_dies(world, a, b):
    a.machine.set_rate(0.98)
    b.machine.set_rate(1.02)
    world.run(1)
    a.crash(AGENT_KILL)
    world.operator.failover(b)
    reach(world, lambda: b.keeper and b.keeper.takes_writes)
    assert write(b, 3)
    write(a, 3)
    converge(world)


@guards("a backup is listed before it has caught up", mode="sync")
def test_a_backup_that_was_struck_off_returns(world, a, b):
    b.crash(KILL)
    write_and_flush(a)
    hold(world, lambda _, message: isinstance(message, Group) and message.start < message.end)
    b.start()
    world.run(4)
    converge(world)


@guards("copies are ranked by time", backups=2, mode="sync")
def test_a_former_primary_returns_just_before_the_next_failover(world, a, b, c):
    world.thrift.excuse()
    write_and_flush(a)
    flow(world)
    fail_over(b)
    reach(world, lambda: c.name in world.descriptor.current)
    write_and_flush(b)
    world.run(11)  # more than the clocks differ by
    b.crash(KILL)
    reconnect(world)
    reach(world, lambda: a.copy and a.cluster.is_online(c.name))
    world.run(3)
    fail_over(c)
    converge(world)


@guards("a generation that the quorum has lost stays lost", witnesses=0)
def test_a_voter_that_was_put_back_decides_a_failover(world, a, b):
    copy_whole_machine(world, b)
    finish(world, world.operator.resize(a, 0, 12 * BLOCK_BYTES))
    world.run(1)
    a.freeze(whole_machine=True)
    mishaps.restore(world, b)
    b.start()
    reach(world, lambda: b.copy)
    assert not finish(world, world.operator.failover(b, force=True)).error
    converge(world)


@guards("a failed switchover leaves the gate shut", mode="sync")
def test_a_partition_makes_a_switchover_fail(world, a, b):
    command = world.operator.switchover(a, b)
    reach(world, lambda: a.volume.state.phase is Phase.QUIESCING)
    mishaps.isolate(world, b)
    assert finish(world, command).error
    reconnect(world)
    world.run(5)
    look_everywhere(world)
    converge(world)
    write_and_flush(a)


@guards("a primary with a dead disk keeps its role", "a good backup is struck off", mode="sync", failover="auto")
def test_the_disk_of_a_primary_dies_under_automatic_failover(world, a, b):
    a.machine.broken = {"read", "write", "sync"}
    write(a, 3)
    world.run(2)
    await_service(world, lambda _: True)
    assert world.leader is b


@guards(
    "a dead disk stands in the way of a failover",
    "a dead disk goes unreported",
    "a backup is blamed for the primary's disk",
    mode="sync",
)
def test_the_disk_of_a_primary_dies_under_manual_failover(world, a, b):
    a.machine.broken = {"read", "write", "sync"}
    keep_writing(a, 5)
    look_everywhere(world)
    if error := finish(world, world.operator.failover(b)).error:
        raise Violation(f"a failover from a dead disk fails: {error}")
    converge(world)


@guards("a switchover is never taken back")
def test_the_target_of_a_switchover_dies_just_after_the_swap(world, a, b):
    write(a, 3)
    world.operator.switchover(a, b)
    reach(world, lambda: world.leader is b)
    b.is_lost = True
    b.crash(POWER_CUT)
    heal(world, for_good=False)
    await_service(world, has_heir)
    assert world.leader is a
    converge(world)


@guards(mode="sync")
def test_a_plain_failover_follows_the_death_of_a_target_that_has_accepted(world, a, b):
    write(a, 3)
    world.operator.switchover(a, b)
    reach(world, lambda: world.leader is b and not world.descriptor.handed_over_by)
    b.crash(POWER_CUT)
    reach(world, lambda: a.copy)
    fail_over(a)
    write_and_flush(a)
    converge(world)


@guards("a former primary's image is uncovered")
def test_an_application_reopens_the_image_on_a_former_primary(world, a, b):
    fail_over(b)
    converge(world)
    mishaps.reopen(world, a)
    stop(a)
    converge(world)
    mishaps.reopen(world, a)
    assert world.events["path reopened on a backup"] == 2


@guards("a restart forgets promote")
def test_the_agent_dies_in_the_demote_hook(world, a, b):
    world.operator.switchover(a, b)
    reach(world, lambda: a.services.running == "demote")
    a.crash(AGENT_KILL)
    converge(world)


@guards("a restart forgets promote")
def test_the_agent_dies_just_after_a_takeover(world, a, b):
    a.crash(KILL)
    world.operator.failover(b)
    reach(world, lambda: b.record.role == "primary")
    b.crash(AGENT_KILL)
    converge(world)


@guards("a restart forgets thaw", history_ns=1000 * SECOND)
def test_the_agent_dies_in_the_freeze_hook(world, a, b):
    world.operator.mark(b)
    reach(world, lambda: a.services.running == "freeze")
    a.crash(AGENT_KILL)
    converge(world)


@guards("a warning outlives its cause")
def test_a_hook_that_failed_is_mended(world, a, b):
    b.services.script["promote"] = (0.1, True)
    assert finish(world, world.operator.switchover(a, b)).result.warning
    converge(world)


@guards("the address has no lifetime", failover="auto", address=ADDRESS)
def test_a_primary_dies_with_the_address(world, a, b):
    lose_primary(world)


@guards("the address outlives the lease", failover="auto", address=ADDRESS)
def test_a_primary_is_cut_off_with_the_address(world, a, b):
    mishaps.isolate(world, a)
    reach(world, lambda: b.services.holds_address)
    converge(world)


@guards("the address keeps its long lifetime", address=ADDRESS)
def test_a_primary_dies_just_after_failover_has_become_automatic(world, a, b):
    finish(world, world.operator.set(a, failover="auto"))
    reach(world, lambda: world.descriptor.current)
    mishaps.isolate(world, a)
    a.crash(AGENT_KILL)
    reach(world, lambda: b.services.holds_address)
    converge(world)


@guards("an interruption is not forwarded")
def test_a_forwarded_switchover_is_interrupted(world, a, b):
    hold(world)
    write(a, 3)
    command = world.operator.switchover(world.nodes[WITNESS], b)
    world.run(0.5)
    world.operator.cancel(command)
    assert finish(world, command).error
    hold_to(world)
    world.run(2)
    assert world.leader is a


@guards("a hung thread goes unnoticed")
def test_the_disk_of_a_primary_hangs(world, a, b):
    a.stall_seconds = 30
    world.run(24)
    look_everywhere(world)


@guards("a hung thread goes unnoticed")
def test_the_disk_of_a_backup_hangs(world, a, b):
    keep_writing(a, 1)
    b.stall_seconds = 30
    keep_writing(a, 24)
    look_everywhere(world)


@guards("status waits for a stalled write")
def test_a_link_opens_while_a_write_to_the_image_is_stalled(world, a, b):
    """A backup's greeting waits for that write, and holds the source's lock meanwhile."""

    def greet():
        with a.primary.source.lock:
            world.scheduler.block(4)

    world.scheduler.spawn(a.process, "greeting", greet)
    world.run(0.1)
    command = world.operator.status(a)
    world.run(2)
    if command in world.operator.running:
        raise Violation("status waits for a stalled write")
    world.run(3)


@guards("a backup's failed sync goes unreported")
def test_a_backup_cannot_sync_a_stream_that_never_rests(world, a, b):
    b.machine.broken = {"sync"}
    keep_writing(a, 9)
    assert b.has_had_disk_errors
    look_everywhere(world)


@guards("an export takes the first copy that answers", backups=2)
def test_a_witness_exports_while_the_primary_is_away(world, a, b, c):
    hold_to(world, b)
    write(a, 3)
    flow(world)
    a.crash(POWER_CUT)
    hold_to(world)
    assert not finish(world, world.operator.export(world.nodes[WITNESS])).error


@guards("status shows an old list of current backups", mode="sync")
def test_status_follows_a_flush_that_went_on_without_a_backup(world, a, b):
    mishaps.isolate(world, b)
    with pausing(a, "volume"):
        write_and_flush(a)
        look_everywhere(world)
