"""What may end a history once all is well again. With no other fault to blame, the demands are strict."""

from functools import partial

from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication import mishaps
from simulation.replication.checksums import outlast_rot
from simulation.replication.healing import await_service, converge, heal
from simulation.replication.machine import Violation
from simulation.replication.node import AGENT_KILL, POWER_CUT


def find_rot(world, spare_writes=2):
    """Plants rot where no write will cover it, and has it found under load, then repaired."""
    node, peer = world.leader, world.nodes[world.random.choice(world.descriptor.backups)]
    world.note("bit flipped", peer.name)
    peer.files[0].data[BLOCK_BYTES + 7] ^= 0x40
    # Its image is no moment of the past until it is repaired, and what it has set aside shares the rotten block.
    copy, peer.copy, peer.set_aside, peer.has_bad_blocks = peer.copy, None, None, True
    peer.custody.owed = []
    asker = world.random.choice(list(world.nodes.values()))
    sees_primary = partial(asker.cluster.is_online, node.name)  # the mesh may dial again later than the links have
    if not sees_primary() and not world.run(10, sees_primary):
        raise Violation(f"after healing, {asker.name} does not find the primary")
    command = world.operator.verify(asker, repair=True)
    for _ in range(30):
        world.spare_writes = spare_writes
        world.write(node, tiny=True)
        if world.run(0.003, lambda: command.has_ended):
            break
    if not world.run(30, lambda: command.has_ended) or command.error:
        raise Violation(f"verify does not succeed: {command.error}")
    found = [(d.node, d.disk, d.offset_bytes, d.length_bytes) for d in command.result.repaired]
    if not command.result.passed or found != [(peer.name, 0, BLOCK_BYTES, BLOCK_BYTES)]:
        raise Violation(f"block 1 of {peer.name} is the rotten one, and verify says {command.result}")
    peer.copy = copy
    converge(world)
    world.note("rot found and repaired")


def heal_primary(world, spare_writes=2):
    """Plants rot on the primary, and has a repair or the scrub heal it under load. No backup may ever hold it."""

    def run_under_load(is_done):
        for _ in range(30):
            world.spare_writes = spare_writes
            world.write(node, tiny=True)
            if world.run(0.003, is_done):
                break
        return world.run(30, is_done)

    node, is_scrubbed = world.leader, world.random.random() < 0.3
    command = world.operator.verify(node)  # which confirms the checksums of a copy that has been a primary
    if not world.run(30, lambda: command.has_ended) or command.error or not command.result.passed:
        raise Violation(f"after healing, verify says {command.error or command.result}")
    world.note("bit flipped", node.name)
    world.thrift.excuse()
    node.files[0].flipped = {BLOCK_BYTES + 7}
    if is_scrubbed:
        world.operator.set(node, scrub="1s")
        if not run_under_load(lambda: not node.files[0].flipped):
            raise Violation("the scrub does not heal the primary")
    else:
        command = world.operator.verify(node, repair=True)
        if not run_under_load(lambda: command.has_ended) or command.error:
            raise Violation(f"verify does not succeed: {command.error}")
        found = {(d.node, d.offset_bytes, d.damaged) for d in command.result.repaired}
        expected = {(name, BLOCK_BYTES, node.name) for name in world.descriptor.backups}
        if not command.result.passed or node.files[0].flipped or found != expected:
            raise Violation(f"block 1 of {node.name} is the rotten one, and verify says {command.result}")
    converge(world)
    world.note("rot on the primary healed")


def lose_primary(world):
    if world.descriptor.rules.lease:
        old = world.leader
        old.is_lost = True
        world.write(old)
        old.keeper.flush()
        world.run(world.random.choice([0, 0.001, 0.1]))
        old.crash(world.random.choice([AGENT_KILL, POWER_CUT]))
        _demand_successor(world)
        world.run(12, lambda: not old.services.holds_address)
        if old.services.holds_address:
            raise Violation(f"{old.name} is dead, and keeps the address")
        converge(world)


def lose_primarys_disk(world):
    if world.descriptor.rules.lease:
        mishaps.break_disk(world, world.leader)
        _demand_successor(world)
        converge(world)


def lose_target(world):
    """The target of a switchover dies soon after the swap.

    Once it has accepted the volume, nobody can tell it from a primary that serves and is cut off.
    """
    target, is_automatic = world.nodes[world.random.choice(world.descriptor.backups)], world.descriptor.rules.lease
    if len(world.nodes) < 3:
        return
    command = world.operator.switchover(world.random.choice(list(world.nodes.values())), target)
    world.run(10, lambda: world.leader is target or command.has_ended)
    target.fate, target.fuse, target.is_lost = POWER_CUT, world.random.randrange(25), True
    world.run(world.random.choice([0, 0.01, 0.2]), lambda: not target.is_up)
    heal(world, for_good=False)
    await_service(world, lambda _: world.leader is not target or world.descriptor.handed_over_by or is_automatic)
    converge(world)


def _demand_successor(world):
    heal(world, for_good=False)
    await_service(world, lambda _: True)


ENDINGS = {
    find_rot: 20,
    outlast_rot: 15,
    heal_primary: 20,
    lose_primary: 8,
    lose_primarys_disk: 8,
    lose_target: 8,
    lambda _: None: 36,
}
