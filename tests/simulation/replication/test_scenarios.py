"""Histories too narrow for chance to find often. Each runs as it is, and again with the fault that it is about."""

import pytest

from volrep.agent.replication.backup.replica import Keeping
from volrep.agent.replication.fanout.routes import PRIMARY
from volrep.agent.replication.messages import Commit, Probe, ResyncPart
from volrep.agent.replication.primary.source import Policy
from volrep.agent.store.copy_on_write import DIVERGED
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication import mishaps, operations
from simulation.replication.faults import planted
from simulation.replication.healing import advance, converge
from simulation.replication.machine import SECOND, Violation
from simulation.replication.node import AGENT_KILL, KILL, POWER_CUT
from simulation.replication.plan import KIB, Plan
from simulation.replication.world import World


def begin(seed=0, backups=1, disks=1, ring_bytes=64 * KIB, trace=None, seeded=True, **settings):
    policy, keeping = Policy(slice_bytes=8 * KIB, linger_ns=0), Keeping(retained_bytes=4096 * KIB * (backups > 1))
    plan = Plan([10 * BLOCK_BYTES] * disks, backups, policy, keeping, {"topology": "star", **settings}, ring_bytes)
    world = World(seed, plan, trace)
    if seeded:
        converge(world)
        world.become_thrifty()
    return world, *world.nodes.values()


def write(node, block, disk=0):
    return node.keeper.write(disk, block * BLOCK_BYTES, BLOCK_BYTES, node.world.random.randbytes(BLOCK_BYTES))


def finish(node, task):
    node.task = task
    while node.task:
        advance(node)


def exchange_until_commit(primary, backup):
    """The commit itself never arrives."""
    world, uplink = primary.world, primary.primary
    if backup.name not in uplink.links:
        world.connect(primary, backup.name)
    link = uplink.links[backup.name]
    for _ in range(100):
        uplink.take_replies(backup.name, 100)
        if isinstance(message := link.sender.next_routed(), Commit):
            return
        if message:
            link.send(message)
            backup.backup.receive(1)
    raise AssertionError("no commit came")


def fail_next_sync(node, action):
    while "pages dropped on a primary" not in node.world.events:
        node.world.note("disk errors")
        node.machine.failures["sync"] = 1
        write(node, 4)
        node.world.exchange(node, "b")
        node.run(action)


def frozen_primary_with_a_slow_clock(seed):
    world, a, b = begin(seed, failover="auto")
    a.machine.rate, b.machine.rate = 0.98, 1.02
    world.clock.now_ns += 10 * SECOND
    world.ask_for_leases(a)
    while world.leases:
        world.deliver_lease(0)
    finish(b, operations.failover(b, force=False))
    while not b.primary:
        world.pass_time(SECOND // 100)
        b.reconcile()
    assert write(b, 3)
    write(a, 3)
    converge(world)


def backup_arrives_while_a_gap_stands(seed):
    world, a, b, _ = begin(seed, backups=2, ring_bytes=4 * KIB, seeded=False)
    for _ in range(200):
        a.keeper.write(0, 3 * BLOCK_BYTES, 1, b"x")
    for _ in range(20):
        world.exchange(a, b.name)
    write(a, 5)
    converge(world)


def undo_a_catch_up(world, a, b):
    write(a, 4)
    a.primary.source.fold(a.keeper.capture.head)
    exchange_until_commit(a, b)
    b.backup.rest()
    a.primary.take_replies(b.name, 100)
    finish(b, operations.failover(b, force=False))


def failover_undoes_a_catch_up(seed):
    world, a, b = begin(seed)
    undo_a_catch_up(world, a, b)
    converge(world)


def failover_undoes_a_catch_up_that_grew_the_disk(seed):
    world, a, b = begin(seed)
    a.primary.grow([12 * BLOCK_BYTES])
    write(a, 11)
    undo_a_catch_up(world, a, b)
    converge(world)
    if len(b.files[0].data) != 10 * BLOCK_BYTES:
        raise Violation("the new primary's disk has a size that it never had with these contents")


def old_primary_takes_over_again_before_it_has_caught_up(seed):
    world, a, b, c = begin(seed, backups=2)
    undo_a_catch_up(world, a, b)
    a.learn(world.descriptor)
    a.reconcile()
    c.is_frozen = True
    finish(a, operations.failover(a, force=False))
    converge(world)


def block_matches_from_an_earlier_page_cache(seed):
    world, a, b = begin(seed)
    write(a, 4)
    a.primary.source.fold(a.keeper.capture.head)
    exchange_until_commit(a, b)
    for node in (a, b):
        node.crash(KILL)
        node.start()
    exchange_until_commit(a, b)
    b.crash(POWER_CUT)
    converge(world)


def block_matches_from_the_page_cache(seed):
    world, a, b = begin(seed)
    world.is_thrifty = False
    write(a, 4)
    a.primary.source.backups[b.name].fall_back(0, 1)
    world.exchange(a, b.name, lambda: 1)
    a.primary.source.distrust()
    exchange_until_commit(a, b)
    b.crash(POWER_CUT)
    converge(world)


def store_fails_as_a_catch_up_begins(seed):
    world, a, b = begin(seed)
    write(a, 4)
    a.primary.source.backups[b.name].fall_back(0, 1)
    b.machine.failures["store"] = 1
    world.exchange(a, b.name)
    converge(world)


def agent_dies_in_a_sync_that_fails(seed):
    world, a, _ = begin(seed)

    def dropped_and_killed():
        a.keeper.pages_dropped()
        a.fate, a.machine.fuse = AGENT_KILL, 0

    def sync():
        a.primary.disks.on_drop = dropped_and_killed
        a.primary.source.sync_disks()

    fail_next_sync(a, sync)
    converge(world)


def sync_fails_as_a_primary_steps_down(seed):
    world, a, b = begin(seed)
    write(a, 4)
    world.exchange(a, b.name)
    finish(b, operations.failover(b, force=False))
    world.note("disk errors")
    a.machine.failures["sync"] = 1
    a.learn(world.descriptor)
    a.run(a.reconcile)
    converge(world)


def flush_after_a_kill_before_anything_was_logged(seed):
    world, a, _ = begin(seed, mode="sync")
    write(a, 4)
    a.crash(KILL)
    a.start()
    a.keeper.flush()
    world.check()


def crash_after_the_clock_was_set_back(seed):
    world, a, b = begin(seed, disks=2)
    write(a, 4, disk=1)
    world.exchange(a, b.name)
    b.machine.wall_offset_ns -= 86400 * SECOND
    write(a, 4)
    world.exchange(a, b.name)
    world.check()
    b.crash(POWER_CUT)
    converge(world)


def target_of_a_switchover_is_put_back(seed):
    world, a, b = begin(seed)
    mishaps.restore(world, b)
    write(a, 3)
    written, a.task = bytes(a.files[0].data), operations.switchover(a, b)
    while not a.local.unsettled:
        advance(a)
    mishaps.restore(world, b)
    finish(a, a.task)
    converge(world)
    if bytes(world.leader.files[0].data) != written:
        raise Violation("a switchover lost a write")


def primary_is_put_back_to_before_a_write_that_bypassed_it(seed):
    world, a, _ = begin(seed)
    write(a, 4)
    mishaps.restore(world, a)
    a.old_copy = (*a.old_copy[:-1], False)  # the whole machine, as a hypervisor would
    mishaps.bypass(world, a)
    for _ in range(10):
        world.exchange(a, "b")
    mishaps.restore(world, a)
    converge(world)


def power_cut_loses_a_write_that_bypassed_the_primary(seed):
    world, a, b = begin(seed)
    write(a, 4)
    mishaps.bypass(world, a)
    for _ in range(10):
        world.exchange(a, b.name)
    a.primary.source.save()
    a.crash(POWER_CUT)
    converge(world)


def image_is_edited_and_what_was_set_aside_has_rotted(seed):
    world, a, b = begin(seed)
    write(a, 4)
    finish(b, operations.failover(b, force=False))
    converge(world)
    write(b, 5)
    world.exchange(b, a.name)
    a.crash(KILL)
    a.folder.stores[DIVERGED].update(dict.fromkeys(a.folder.stores[DIVERGED]))
    mishaps.tamper(world, a)
    a.set_aside = None
    converge(world)


def power_cut_follows_the_adoption_of_a_fresh_copy(seed):
    world, a, b = begin(seed)
    world.is_thrifty = b.was_whole = False
    b.stop()
    write(a, 4)
    b.folder.stores.clear()
    b.files[0].write(0, bytes(a.files[0].data), b.machine.wall_ns())
    converge(world)
    b.crash(POWER_CUT)
    converge(world)


def power_cut_follows_a_start_on_an_edited_image(seed):
    world, a, _ = begin(seed)
    a.stop()
    mishaps.tamper(world, a, syncs=False)
    converge(world)
    write(a, 4)
    a.primary.source.save()
    a.crash(POWER_CUT)
    converge(world)


def pass_along(world, primary):
    """One write goes down the chain. What the backups say of it is still on its way."""
    write(primary, 4)
    world.pass_time(SECOND // 10)
    for name in (names := sorted(primary.primary.links)):
        primary.primary.send(name, 100)
    for name in names:
        world.nodes[name].backup.receive(100)
        world.nodes[name].backup.pass_on(100)


def reports_to_the_tail_are_lost(seed):
    world, a, *_ = begin(seed, backups=3, topology="chain", mode="sync")
    pass_along(world, a)
    world.reports.clear()
    converge(world)


def commit_overtakes_an_acknowledgement(seed):
    world, a, b, c = begin(seed, backups=2, topology="chain")
    a.primary.fanout.router.topology = "star"
    world.exchange(a, b.name)
    world.exchange(a, c.name)
    pass_along(world, a)
    a.primary.fanout.router.topology = "chain"
    for name in "bc":
        a.primary.send(name, 100)
    pass_along(world, a)
    world.deliver_reports(100)
    for name in "cb":
        a.primary.take_replies(name, 100)
    converge(world)


GUARDED = [
    (failover_undoes_a_catch_up_that_grew_the_disk, "a promoted copy keeps its tail"),
    (power_cut_follows_the_adoption_of_a_fresh_copy, "a new copy is not synced"),
    (power_cut_follows_a_start_on_an_edited_image, "a changed image is not synced"),
    (image_is_edited_and_what_was_set_aside_has_rotted, "a copy is saved before it is judged"),
    (primary_is_put_back_to_before_a_write_that_bypassed_it, "a bypass leaves no mark"),
    (power_cut_loses_a_write_that_bypassed_the_primary, "a bypass leaves no mark"),
    (reports_to_the_tail_are_lost, "a late commit is awaited for ever"),
    (commit_overtakes_an_acknowledgement, "an overtaken acknowledgement counts"),
    (target_of_a_switchover_is_put_back, "a restored copy completes a switchover"),
    (frozen_primary_with_a_slow_clock, "a lease is not waited out"),
    (frozen_primary_with_a_slow_clock, "no allowance for drift"),
    (backup_arrives_while_a_gap_stands, "a new follower starts past a GAP"),
    (failover_undoes_a_catch_up, "an undone catch-up is not set aside"),
    (old_primary_takes_over_again_before_it_has_caught_up, "an inexact copy is taken at its word"),
    (block_matches_from_an_earlier_page_cache, "unsynced parts are compared"),
    (block_matches_from_the_page_cache, "unsynced parts of this link are compared"),
    (store_fails_as_a_catch_up_begins, "a catch-up that never began keeps blocks"),
    (agent_dies_in_a_sync_that_fails, "a death in a sync is forgotten"),
    (sync_fails_as_a_primary_steps_down, "an old primary is not synced first"),
    (flush_after_a_kill_before_anything_was_logged, "a stream begins at 0"),
    (crash_after_the_clock_was_set_back, "times from before the clock was set back count"),
]


@pytest.mark.parametrize(("scenario", "fault"), GUARDED, ids=[fault for _, fault in GUARDED])
def test_a_scenario_holds_only_without_its_fault(scenario, fault):
    for seed in range(8):
        scenario(seed)
    with planted(fault), pytest.raises(Violation):
        for seed in range(8):
            scenario(seed)


def test_a_switchover_copies_and_compares_nothing():
    sent = []
    world, a, b, c = begin(backups=2, trace=lambda *words: sent.extend(words))
    for block in range(2, 8):
        write(a, block)
    world.exchange(a, c.name)
    sent.clear()
    finish(a, operations.switchover(a, b))
    converge(world)
    assert world.leader is b
    assert not [word for word in sent if isinstance(word, ResyncPart | Probe) or str(word).startswith("Probe")]


def test_a_failover_reaches_backups_ahead_and_behind_by_difference():
    world, a, b, ahead, _ = begin(backups=3)
    write(a, 3)
    world.exchange(a, b.name)
    b.crash(POWER_CUT)
    b.start()
    b.backup.rest()
    write(a, 5)
    world.exchange(a, ahead.name)
    ahead.is_frozen = True
    a.crash(POWER_CUT)
    finish(b, operations.failover(b, force=False))
    converge(world)
    assert world.is_thrifty


def test_only_the_tails_commit_frees_the_log_and_completes_a_flush():
    world, a, *_ = begin(backups=3, topology="chain", mode="sync")
    primary, before = a.primary, a.keeper.capture.head
    pass_along(world, a)
    for name in "bcd":
        primary.on_link(name, primary.take_replies, 100)
    assert {progress.record.replay_from for progress in primary.source.backups.values()} == {before}
    world.deliver_reports(100)
    assert not primary.links["b"].up and not primary.links["c"].up
    primary.on_link("d", primary.take_replies, 100)
    primary.source.release()
    assert primary.capture.held == primary.source.log.start == a.keeper.capture.head > before


def test_the_loss_of_the_tail_needs_no_timeout_and_makes_another_the_tail():
    world, a, b, c, d = begin(backups=3, topology="chain")
    pass_along(world, a)
    d.crash(KILL)
    a.primary.hang_up(d.name)
    for node in (b, c):
        world.exchange(a, node.name)
        assert a.primary.has_applied(node.name, a.keeper.capture.head)
    pass_along(world, a)
    assert a.primary.fanout.tail == c.name


@pytest.mark.parametrize(("trouble", "tail"), [("lost reports", PRIMARY), ("a slow disk", "d")])
def test_the_tail_is_passed_over_only_for_its_own_fault(trouble, tail):
    world, a, b, *_ = begin(backups=3, topology="chain")
    for _ in range(3):
        if trouble == "a slow disk":
            b.backup.relay.deal_with = lambda _: None
        pass_along(world, a)
        world.reports.clear()
        for name in "bcd":
            a.primary.take_replies(name, 100)
        world.clock.now_ns += 11 * SECOND // 10
        for name in "bcd":
            world.exchange(a, name)
    assert world.events["recall"] >= 6
    assert a.primary.fanout.tail == tail


def test_the_round_trip_is_measured_also_if_a_wait_asks_for_the_first_echo():
    world, a, b = begin()
    a.primary.hang_up(b.name)
    a.primary.fanout.router.round_trips_ns.clear()
    world.connect(a, b.name)
    a.primary.take_replies(b.name, 1)
    a.primary.links[b.name].sender.echo_wanted = 12345
    a.primary.send(b.name, 10)
    world.clock.now_ns += SECOND // 25
    world.exchange(a, b.name)
    assert a.primary.fanout.router.round_trips_ns[b.name] == pytest.approx(SECOND // 25, rel=0.2)


def test_a_spool_that_cannot_be_read_costs_a_comparison():
    world, a, _ = begin()
    world.is_thrifty = False
    for block in range(2, 10):
        write(a, block)
    a.machine.failures["spool"] = 1000
    while not a.primary.source.backups["b"].suspect:
        write(a, 2)
        a.primary.drain_ring()
    converge(world)


def test_history_keeps_to_its_size_without_being_tidied():
    world, a, b = begin()
    b.backup.replica.keeping = Keeping(1000 * SECOND, 20 * KIB)
    sizes = []
    for number in range(20):
        world.clock.now_ns += 2 * SECOND
        write(a, 2 + number % 8)
        world.exchange(a, b.name)
        sizes.append(b.backup.replica.cow.history.size_bytes)
    assert 12 * KIB < max(sizes) <= 20 * KIB
