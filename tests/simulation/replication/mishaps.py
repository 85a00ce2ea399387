"""Everything that can go wrong with a node, each as a function of the world and that node."""

import contextlib
import copy

from volrep.agent.net import mesh
from volrep.agent.replication.backup import replica as replicas
from volrep.agent.store.checked_disks import CHECKSUMS
from volrep.agent.volume.api import announce_restart
from volrep.agent.volume.backup import relay
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.descent import Line, Snapshot
from simulation.replication.machine import SECOND, Violation
from simulation.replication.node import AGENT_KILL, KILL, POWER_CUT
from simulation.replication.paths import replace_file, swap_disk
from simulation.replication.storage import File


def crash(world, node):
    """Now, or some I/O steps into whatever the node does next."""
    node.fate = world.random.choice([AGENT_KILL, KILL, POWER_CUT, POWER_CUT])
    if world.random.random() < 0.25 or not node.is_up:
        node.crash(node.fate)
    else:
        node.fuse = world.random.randrange(world.random.choice([4, 16, 40]))


def stop(_world, node):
    if node.is_awake:
        node.running.agent.stopping.set()


def reload(world, node, absence_seconds=None):
    """The agent announces its restart and is ended, and heads' links break. The next agent may be slow to start."""

    def replace():
        announce_restart(node.running.agent.volumes)
        world.note("reload", node.name)
        world.scheduler.after(int(absence_seconds * SECOND), lambda: node.is_up or node.is_lost or node.start())
        world.network.hang_up_keeper(node.keeper_process)
        node.crash(AGENT_KILL)

    if node.is_awake:
        absence_seconds = absence_seconds or world.random.choice([0.1, 0.5, 2, 6])
        node.spawn(replace)


def freeze(world, node):
    if node.is_awake:
        world.note("freeze", node.name)
        node.freeze(whole_machine=world.random.random() < 0.6)


def lose_node(world, node):
    if not any(other.is_lost or other.machine.broken for other in world.nodes.values()):
        world.note("node lost", node.name)
        node.is_lost = True
        crash(world, node)


def cut(world, ways):
    world.network.cuts = dict.fromkeys(ways, world.clock.now_ns) | world.network.cuts
    world.network.reassess()


def isolate(world, node, others=None):
    names = [other.name for other in others or world.nodes.values() if other is not node]
    cut(world, [way for name in names for way in ((node.name, name), (name, node.name))])


def partition(world, node):
    """From all the others or from one, and in both directions or in one."""
    others = [other for other in world.nodes.values() if other is not node]
    others = others if world.random.random() < 0.6 else [world.random.choice(others)]
    if world.random.random() < 0.7:
        world.note("partition", node.name, *(other.name for other in others))
        isolate(world, node, others)
    else:
        order = world.random.choice([1, -1])
        ways = [(node.name, other.name)[::order] for other in others]
        world.note("one-way partition", ways)
        cut(world, ways)


def is_report(message):
    return isinstance(message, mesh.Note) and message.topic == relay.HELD_TOPIC


def drop_link(world, node):
    ends = [end for end in world.network.open_ends() if end.port is node.port]
    data = [end for end in ends if end.purpose != mesh.PURPOSE]
    if world.plan.backups > 1 and world.random.random() < 0.25:
        world.note("reports lost")
        world.loses = is_report
        world.scheduler.after(SECOND // 3, lambda: setattr(world, "loses", None))
    elif ends := data if world.random.random() < 0.75 else ends:
        end = world.random.choice(ends)
        world.note(f"{end.purpose} drop", node.name, end.peer)
        world.network.reset(end)


def stall_link(world, node):
    """One direction of one connection, so that messages on others overtake."""
    ends = [end for end in world.network.open_ends() if end.port is node.port]
    data = [end for end in ends if end.purpose != mesh.PURPOSE]
    if ends := data if world.random.random() < 0.85 else ends:
        end, seconds = world.random.choice(ends), world.random.choice([0.02, 0.1, 0.3, 1.5])
        world.note("link stall", node.name, end.peer, end.purpose, seconds)
        world.network.stall(end, int(seconds * SECOND))


def fail_disk(world, node):
    device = world.random.choice(["read", "write", "sync", "sync", "store", "store", "spool"])
    if device == "spool":
        world.thrift.excuse()
    world.note("disk errors", node.name, device)
    node.machine.failures[device] += world.random.choice([1, 1, 2, 10])


def break_disk(world, node):
    """The disk of a primary's images, and perhaps of its state, fails for good."""
    if node.keeper and not any(other.is_lost or other.machine.broken for other in world.nodes.values()):
        node.machine.broken = {"write", "sync", *world.random.choice([[], ["read"], ["read", "store"]])}
        world.note("disk dead", node.name, *sorted(node.machine.broken))


def break_block(world, node):
    """One of those that the applications on the heads use."""
    if node.keeper:
        file = world.random.choice(node.files)
        file.bad |= {world.random.choice([2, 3])}
        world.note("bad block", node.name)
        node.machine.on_failure()


def slow_disk(world, node):
    if node.is_up:
        node.stall_seconds = world.random.choice([0.05, 0.3, 2, 4])
        world.note("slow disk", node.name, node.stall_seconds)


def flood(world, node):
    """More writes than a small ring holds, before the agent gets a turn."""
    if node.keeper and node.keeper.capture.ring_bytes <= 16 << 10:
        for number in range(45):
            world.write(node, tiny=number > 5)
        world.note("flood", node.name)


def reopen(world, node):
    """An application starts, and opens the path at which this node has served the volume."""
    if node.keeper and node.keeper.is_offered:
        node.services.is_in_use = True
    elif node.was_served and node.copy:
        world.note("path reopened on a backup", node.name)
        if not node.is_covered:
            raise Violation(f"an application can write the backup's image on {node.name}")


def rot(world, node):
    stores = [records for records in node.folder.stores.values() if records]
    if stores:
        records = world.random.choice(stores)
        records[key := world.random.choice(sorted(records))] = None
        _excuse(world, node, "rot", key)


def ruin_store(world, node, name=None):
    """A damaged page of its tree. A running agent dies of it, and the next one cannot open the store."""
    if node.folder.stores:
        name = name or world.random.choice(sorted(node.folder.stores))
        if node.is_up:
            node.crash(AGENT_KILL)
        node.folder.ruined.add(name)
        _excuse(world, node, "rot", name)


def spoil_checksums(world, node):
    """Their file rots, is cut short or is replaced by another. That excuses nothing."""
    if (file := node.folder.files.get(CHECKSUMS)) and file.data:
        random, size_bytes = world.random, len(file.data)
        start = random.randrange(size_bytes)
        length = min(size_bytes - start, random.choice([1, 16, 64, size_bytes]))
        file.data[start : start + length] = random.choice([bytes, random.randbytes])(length)
        if not node.is_up and random.random() < 0.3:
            file.data = file.data[:start]
        file.durable, file.unsynced = bytes(file.data), []
        world.note("checksums spoilt", node.name)


def fill_state(world, node):
    """On a copy-on-write filesystem, where the intent map cannot be written either."""
    world.thrift.excuse()
    world.note("state directory full", node.name)
    node.machine.space.fill()


def tamper(world, node, *, syncs=True):
    """Minutes after the node went down, as nothing tells an earlier change from the node's own last write."""
    file = node.files and world.random.choice(node.files)
    if file and not node.is_up and not node.keeper and len(file.data) > BLOCK_BYTES and not world.events["clock jump"]:
        _stay_down(node)
        offset = world.random.randrange(len(file.data) - 8)
        file.write(offset, world.random.randbytes(8), node.machine.wall_ns())
        if syncs:  # or a power cut could keep the bytes and lose the time
            file.sync()
        node.line = Line()
        _excuse(world, node, "image changed while stopped")


def replace_image(world, node, *, is_blank=None):
    """A primary's images are lost with its machine, and made again: blank, or from some unrelated data."""
    if node.record and node.record.role == "primary":
        is_blank = world.random.random() < 0.6 if is_blank is None else is_blank
        node.crash(world.random.choice([KILL, POWER_CUT]))
        made = bytes if is_blank else world.random.randbytes
        node.files = [File(made(len(file.data)), world.new_id(), node.machine.wall_ns()) for file in node.files]
        node.line = Line()
        _excuse(world, node, "image replaced")


def bypass(world, node, *, wipes=None):
    """A write that reaches a running primary's image by another way than its frontends, and is noticed at once."""

    def write_and_look():
        primary, machine = node.primary, node.machine
        if not primary or not node.keeper.takes_writes or node.fuse is not None or machine.failures.total():
            return
        if machine.space.room is not None:
            return
        if machine.broken or primary._sizing.locked() or primary.source._draining.locked():
            return
        if world.random.random() < 0.25 if wipes is None else wipes:
            for file in node.files:
                file.write(0, bytes(len(file.data)), machine.wall_ns())
        else:
            file = world.random.choice(node.files)
            file.write(world.random.randrange(len(file.data) - 8), world.random.randbytes(8), machine.wall_ns())
        node.line = Line()
        node.keeper.has_unreported_change = node.keeper.was_bypassed = True
        world.thrift.excuse()
        world.note("image changed while running", node.name)
        with contextlib.suppress(OSError):
            primary.look_for_bypass()

    if node.is_awake:
        node.spawn(write_and_look)


def restore(world, node):
    """First takes a copy of the node. Later puts back the whole machine, or only its state directory."""
    if not node.record:
        return
    if node.old_copy is None or node.old_copy[0].descriptor.primary_term != world.descriptor.primary_term:
        is_at_rest = node.record.role == "primary" or (node.copy_at_hand and node.copy.replica.state.quiet)
        stores = {name: dict(records) for name, records in node.folder.stores.items()}
        if node.record.descriptor.primary != node.name or replicas.STORE not in stores:
            files = [file.clone() for file in node.files]
            stores = stores, {name: file.clone() for name, file in node.folder.files.items()}
            node.snapshot = Snapshot(node)
            node.old_copy = node.record, stores, dict(node.metadata), copy.copy(node.intent), files, is_at_rest
        return
    then, settings = node.old_copy[0], world.descriptor.stored_settings
    if then.role != node.record.role or then.descriptor.stored_settings != settings:
        return
    for file in node.files:
        file.sync()
    node.crash(POWER_CUT)
    _stay_down(node)
    (node.record, stores, node.metadata, node.intent, files, is_at_rest), node.old_copy = node.old_copy, None
    node.folder.stores, node.folder.files = stores
    node.synced = node.term.flushed = None
    node.services.needs_promote = node.services.needs_thaw = False
    if is_at_rest and world.random.random() < 0.5 and not world.events["clock jump"]:
        node.intent.changed_ns = node.machine.wall_ns()
        _excuse(world, node, "state restored")
    else:
        node.files, node.line = files, node.snapshot.line
        node.crash(POWER_CUT)
        _excuse(world, node, "machine restored")


def jump_clock(world, node):
    """Not within a backup's write: if it died then, nothing could tell that write from another's a day later."""
    if node.copy and not node.copy.is_at_hand:
        return
    node.machine.wall_offset_ns += world.random.choice([-1, 1]) * 86400 * SECOND
    world.thrift.excuse()
    world.note("clock jump", node.name)


def _stay_down(node):
    """Only the node's own clock can tell how long that was, so the others need not live through it."""
    node.machine.wall_offset_ns += 200 * SECOND


def _excuse(world, node, event, *details):
    node.set_aside = node.set_aside if event == "rot" else None
    node.has_rot, node.was_whole = True, False
    world.thrift.excuse()
    world.note(event, node.name, *details)


WEIGHTS = {
    crash: 6,
    stop: 1,
    reload: 2,
    freeze: 1,
    lose_node: 0.3,
    partition: 1.5,
    drop_link: 3,
    fail_disk: 4,
    break_disk: 0.6,
    slow_disk: 1.5,
    flood: 1,
    reopen: 2,
    rot: 2,
    ruin_store: 0.7,
    spoil_checksums: 1,
    fill_state: 0.7,
    tamper: 3,
    replace_image: 0.7,
    bypass: 1,
    restore: 2,
    jump_clock: 0.5,
    swap_disk: 1,
    replace_file: 1,
}
