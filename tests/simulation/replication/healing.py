"""Ending every fault, and then demanding that the copies become the same."""

from simulation.replication import operations
from simulation.replication.machine import SECOND, Violation

_MAX_ROUNDS = 150


def advance(node):
    """Takes one step of the node's operation, which may hand back something to do outside the node."""
    if node.task and not node.is_frozen:
        task, node.task = node.task, None
        step = node.run(_next, task)
        if step and node.is_up:
            node.task = task
            if step[0]:
                step[0]()


def _next(task):
    for step in task:
        return [step]
    return None


def converge(world, *, checks=True):
    """False if rot has left no whole copy to go on from."""
    nodes = world.nodes.values()
    for node in nodes:
        node.machine.fuse, node.machine.meddle, node.is_frozen = None, None, False
        node.machine.failures.clear()
    world.trace("healing")
    for _ in range(_MAX_ROUNDS):
        for node in nodes:
            _revive(node)
        if world.leader.is_stuck and not _replace_leader(world):
            world.note("every copy lost")
            return False
        if world.leader.primary:
            _work(world, world.leader)
        world.pass_time(SECOND // 5)
        if checks:
            world.check()
        if _is_at_rest(world):
            _check_identical(world)
            world.let_threads_meddle()
            return True
    raise Violation("the backups do not catch up")


def _revive(node):
    while node.task:
        advance(node)
    if not node.is_up:
        node.run(node.start)
    node.learn(node.world.descriptor)
    node.run(node.reconcile)


def _replace_leader(world):
    for node in world.nodes.values():
        if node is not world.leader and node.backup and node.backup.replica.state.whole and node.backup.offered():
            node.task = operations.failover(node, force=True)
            advance(node)
            return True
    return False


def _work(world, node):
    primary = node.primary
    primary.drain_ring()
    for name in world.descriptor.backups:
        world.exchange(node, name)
        world.exchange(node, name)
        if backup := world.nodes[name].backup:
            backup.rest()
    world.ask_for_leases(node)
    while world.leases:
        world.deliver_lease(0)
    if not primary.swap:
        primary.propose()
    if primary.swap:
        primary.finish_swap(lands=True, is_heard=True)


def _is_at_rest(world):
    descriptor, primary = world.descriptor, world.leader.primary
    if not primary or any(node.task for node in world.nodes.values()):
        return False
    if descriptor.rules and set(descriptor.current) != set(descriptor.backups):
        return False
    backups = [world.nodes[name].backup for name in descriptor.backups]
    is_quiet = all(backup and backup.relay and backup.relay.is_idle() for backup in backups)
    return is_quiet and all(primary.has_applied(name, primary.capture.head) for name in descriptor.backups)


def _check_identical(world):
    ours = [file.data for file in world.leader.files]
    for name in world.descriptor.backups:
        node = world.nodes[name]
        theirs = [file.data[:size] for file, size in zip(node.files, node.backup.replica.state.sizes, strict=True)]
        if theirs != ours:
            raise Violation(f"{name} is streaming with no lag, and its bytes differ")
