"""Everything that can go wrong with a node, each as a function of the world and that node."""

import copy

from volrep.agent.replication.backup import replica as replicas
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.machine import SECOND
from simulation.replication.node import AGENT_KILL, KILL, POWER_CUT


def crash(world, node):
    """Now, or some I/O steps into whatever the node does next."""
    node.fate = world.random.choice([AGENT_KILL, KILL, POWER_CUT, POWER_CUT])
    if world.random.random() < 0.25:
        node.crash(node.fate)
    else:
        node.machine.fuse = world.random.randrange(world.random.choice([4, 16, 40]))


def stop(world, node):
    if node.role and not node.task and not node.is_frozen:
        world.note("stop", node.name)
        node.run(node.stop)


def freeze(world, node):
    world.note("freeze", node.name)
    node.is_frozen = node.is_up and not node.task


def drop_link(world, node):
    """Either end may notice first, and what is in flight is lost from some message on."""
    relay = node.backup and node.backup.relay
    if world.reports and world.random.random() < 0.3:
        world.note("reports lost")
        world.reports.clear()
    elif relay and relay.onward and world.random.random() < 0.5:
        world.note("relay link drop", node.name)
        relay.lose_way_to(world.random.choice(list(relay.onward)))
    elif relay:
        link = relay.link
        world.note("link drop", node.name)
        link.is_closed = True
        for queue in (link.down, link.up):
            for _ in range(world.random.randint(0, len(queue))):
                queue.pop()
    elif node.primary and node.primary.links:
        world.note("link drop", node.name)
        node.primary.hang_up(world.random.choice(list(node.primary.links)))


def fail_disk(world, node):
    device = world.random.choice(["read", "write", "sync", "sync", "store", "store", "spool"])
    world.is_thrifty &= device != "spool"
    world.note("disk errors", node.name, device)
    node.machine.failures[device] += world.random.choice([1, 1, 2, 10])


def flood(world, node):
    """More writes than a small ring holds, before the agent gets a turn."""
    if node.keeper and node.keeper.capture.ring_bytes <= 16 << 10:
        for number in range(45):
            world.write(node, tiny=number > 5)
        world.note("flood", node.name)


def rot(world, node):
    stores = [records for records in node.folder.stores.values() if records]
    if stores:
        records = world.random.choice(stores)
        records[key := world.random.choice(sorted(records))] = None
        _excuse(world, node, "rot", key)


def tamper(world, node, *, syncs=True):
    """Minutes after the node went down, as nothing tells an earlier change from the node's own last write."""
    file = world.random.choice(node.files)
    if not node.is_up and not node.keeper and len(file.data) > BLOCK_BYTES and "clock jump" not in world.events:
        world.pass_time(200 * SECOND)
        offset = world.random.randrange(len(file.data) - 8)
        file.write(offset, world.random.randbytes(8), node.machine.wall_ns())
        if syncs:  # or a power cut could keep the bytes and lose the time
            file.sync()
        _excuse(world, node, "image changed while stopped")


def bypass(world, node):
    """A write that reaches a running primary's image by another way than its frontends, and is noticed at once."""
    if node.primary and node.keeper.is_offered and node.machine.fuse is None and not node.machine.failures.total():
        file = world.random.choice(node.files)
        file.write(world.random.randrange(len(file.data) - 8), world.random.randbytes(8), node.machine.wall_ns())
        node.keeper.has_unreported_change, world.is_thrifty = True, False
        world.note("image changed while running", node.name)
        node.run(node.primary.source.distrust)


def restore(world, node):
    """First takes a copy of the node. Later puts back the whole machine, or only its state directory."""
    if node.old_copy is None or node.old_copy[0].descriptor.primary_term != world.descriptor.primary_term:
        is_at_rest = node.local.role == "primary" or (node.backup and node.backup.replica.state.quiet)
        stores = {name: dict(records) for name, records in node.folder.stores.items()}
        if node.local.descriptor.primary != node.name or replicas.STORE not in stores:
            node.old_copy = node.local, stores, copy.copy(node.intent), [f.clone() for f in node.files], is_at_rest
        return
    if node.old_copy[0].role != node.local.role or node.local.descriptor.stored_settings != world.plan.settings:
        return
    for file in node.files:
        file.sync()
    node.crash(POWER_CUT)
    world.pass_time(200 * SECOND)
    (node.local, node.folder.stores, node.intent, files, is_at_rest), node.old_copy = node.old_copy, None
    if is_at_rest and world.random.random() < 0.5 and "clock jump" not in world.events:
        node.intent.changed_ns = node.machine.wall_ns()
        _excuse(world, node, "state restored")
    else:
        node.files = files
        node.crash(POWER_CUT)
        _excuse(world, node, "machine restored")


def jump_clock(world, node):
    node.machine.wall_offset_ns += world.random.choice([-1, 1]) * 86400 * SECOND
    world.is_thrifty = False
    world.note("clock jump", node.name)


def _excuse(world, node, event, *details):
    node.set_aside = node.set_aside if event == "rot" else None
    node.has_rot, node.was_whole, world.is_thrifty = True, False, False
    world.note(event, node.name, *details)


WEIGHTS = {
    crash: 6,
    stop: 1,
    freeze: 1,
    drop_link: 3,
    fail_disk: 4,
    flood: 1,
    rot: 2,
    tamper: 3,
    bypass: 1,
    restore: 2,
    jump_clock: 0.5,
}
