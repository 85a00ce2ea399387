"""Judging a backup's checksums by its true bytes, and rot on a backup under writes, resyncs and crashes."""

import xxhash

from volrep.kernel_shim.checksums import CHECKSUM_MASK, KNOWN, words
from volrep.kernel_shim.patches import BLOCK_BYTES, DISK_SHIFT

from simulation.replication import mishaps
from simulation.replication.healing import converge, revive
from simulation.replication.machine import Violation
from simulation.replication.node import AGENT_KILL, KILL, POWER_CUT

_OF_ZEROS = xxhash.xxh64_intdigest(bytes(BLOCK_BYTES))


def check_checksums(world):
    """At rest, every checksum that a backup has must be that of its block."""
    for node in world.holders:
        if (copy := node.copy_at_hand) and not node.has_rot and not node.has_bad_blocks:
            for disk, (file, size_bytes) in enumerate(zip(node.files, copy.replica.state.sizes, strict=True)):
                for offset in range(0, size_bytes, BLOCK_BYTES):
                    content = bytes(file.data[offset : offset + BLOCK_BYTES]).ljust(BLOCK_BYTES, b"\0")
                    stored = sum_of(node, offset // BLOCK_BYTES, disk)
                    if stored & KNOWN and (stored ^ xxhash.xxh64_intdigest(content) ^ _OF_ZEROS) & CHECKSUM_MASK:
                        raise Violation(f"{node.name} has a wrong checksum at byte {offset} of disk {disk}")


def sum_of(node, block, disk=0):
    with node.world.clock.paused():
        return node.copy.replica.checked.table.get(words(1, disk << DISK_SHIFT | block))[0]


def rot(node, offset, disk=0):
    """From now on a read of that byte is wrong, until it is written. Whatever the copy offers must still be right."""
    node.files[disk].flipped |= {offset}
    node.has_bad_blocks = node.machine.has_changed = True
    node.set_aside, node.custody.owed = None, []
    node.world.note("bit flipped", node.name)


def run_command(world, command):
    if not world.run(60, lambda: command.has_ended) or command.error:
        raise Violation(f"{command.method} does not succeed: {command.error}")
    return command.result


def outlast_rot(world):
    """Whatever befalls a rotten backup, it offers nothing that is wrong, and then it knows every rotten block."""
    random, node = world.random, world.nodes[world.random.choice(world.descriptor.backups)]
    run_command(world, world.operator.verify_locally(node))  # gives every block a checksum
    if node.has_rot:
        return
    world.thrift.excuse()
    for _ in range(random.choice([1, 3, 10])):
        disk = random.randrange(len(node.files))
        rot(node, random.randrange(node.copy.replica.state.sizes[disk]), disk)
    for _ in range(25):
        world.disturbances += 1
        revive(node)
        if (chance := random.random()) < 0.15:
            node.fate, node.fuse = random.choice([AGENT_KILL, KILL, POWER_CUT, POWER_CUT]), random.randrange(30)
        elif chance < 0.2:
            mishaps.flood(world, world.leader)
        elif chance < 0.4 and (copy := node.copy_at_hand) and copy.points:
            copy.check_point(random.choice(copy.points))
        world.write(world.leader, tiny=random.random() < 0.5)
        world.run(random.choice([0.001, 0.03, 0.2]))
    if not converge(world) or node is world.leader:
        return
    found = run_command(world, world.operator.verify_locally(node)).differences
    for disk, file in enumerate(node.files):
        for at in file.flipped:
            if not any(d.disk == disk and 0 <= at - d.offset_bytes < d.length_bytes for d in found):
                raise Violation(f"{node.name} does not know of the rot at byte {at} of disk {disk}")
    world.note("rot outlasted")
