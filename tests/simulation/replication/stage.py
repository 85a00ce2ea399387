"""For scenarios: histories too narrow for chance to find often, in which links, threads and disks wait their turn."""

from contextlib import contextmanager, suppress

import pytest

from volrep.agent.net import mesh
from volrep.agent.replication.backup.replica import Keeping
from volrep.agent.replication.messages import Commit
from volrep.agent.replication.primary.source import Policy
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication import mishaps
from simulation.replication.faults import planted
from simulation.replication.healing import settle
from simulation.replication.machine import Violation
from simulation.replication.plan import KIB, Plan
from simulation.replication.scheduler import Process
from simulation.replication.tracing import message_in
from simulation.replication.world import World

_SEEDS = range(8)


@contextmanager
def staged(
    seed=0, backups=1, disks=1, ring_bytes=64 * KIB, history_ns=0, seeded=True, witnesses=1, trace=None, **settings
):
    """Gives the world and the nodes that hold the volume."""
    policy = Policy(slice_bytes=8 * KIB, linger_ns=0)
    keeping = Keeping(history_ns, 1024 * KIB, retained_bytes=4096 * KIB * (backups > 1))
    sizes, settings = [10 * BLOCK_BYTES] * disks, {"topology": "star", **settings}
    kept = {key: settings.pop(key, None) for key in ("keep_seconds", "tiers")}
    plan = Plan(sizes, backups, policy, keeping, settings, ring_bytes, witnesses=witnesses, **kept)
    with World(seed, plan, trace) as world:
        if seeded:
            settle(world)
        yield world, *world.holders


def guards(*faults, seeds=_SEEDS, **setting):
    """Makes a test of a scenario. It must hold as it is, and break a promise with each of the faults."""

    def as_test(scenario):
        def play(seed, trace=None):
            with staged(seed, trace=trace, **setting) as cast:
                scenario(*cast)

        def test():
            for seed in seeds:
                play(seed)
            for fault in faults:
                with planted(fault), suppress(Violation):
                    for seed in _SEEDS:
                        play(seed)
                    pytest.fail(f"not caught: {fault}")

        test.faults, test.play = faults, play
        return test

    return as_test


def write(node, block, disk=0):
    return node.keeper.write(disk, block * BLOCK_BYTES, BLOCK_BYTES, node.world.random.randbytes(BLOCK_BYTES))


def flow(world):
    """Long enough for whatever can move to have moved, and too short for any timer."""
    world.run(0.02)


def reach(world, is_reached, seconds=20):
    """A scenario that cannot be played has caught nothing, so this is no `Violation`."""
    assert world.run(seconds, is_reached), "the scenario did not reach its next state"


def do(node, action, *arguments):
    """On a thread of the agent, as far as a disk error or a crash lets it."""

    def attempt():
        with suppress(OSError):
            action(*arguments)

    task = node.spawn(attempt)
    reach(node.world, lambda: task.is_done or task.process.is_dead)


def finish(world, command):
    reach(world, lambda: not command.is_running, 60)
    return command


def hold(world, is_held=lambda _end, _message: True):
    """Frames on data links wait while `is_held` says so, or until this is called again."""
    world.network.holds = lambda end, frame: end.purpose != mesh.PURPOSE and is_held(end, message_in(end, frame))
    world.network.reassess()


def hold_to(world, *nodes):
    hold(world, lambda end, _: end.peer in [node.name for node in nodes])


def run_until_commit(world):
    """The commit of the resync never arrives."""
    commits = []
    hold(world, lambda _, message: isinstance(message, Commit) and not commits.append(message))
    reach(world, lambda: commits)
    flow(world)


@contextmanager
def pausing(node, thread):
    """The agent's threads of that name get no turn."""
    scheduler, process, asleep = node.world.scheduler, node.process, Process(node.name, node.machine)
    tasks = [task for task in scheduler.tasks if task.process is process and task.name == thread]
    asleep.is_frozen = True
    for task in tasks:
        task.process = asleep
    yield
    for task in tasks:
        task.process = process
    scheduler.thaw(asleep)


def fail_over(node):
    """From a primary that is dead, or is now cut off."""
    world = node.world
    mishaps.isolate(world, world.leader)
    command = finish(world, world.operator.failover(node))
    assert not command.error, command.error


def reconnect(world):
    world.network.cuts = {}
    world.network.reassess()


def restart(node, fate):
    node.crash(fate)
    node.start()


def stop(node):
    mishaps.stop(node.world, node)
    reach(node.world, lambda: not node.is_up)


def copy_whole_machine(world, node):
    """The next `restore` puts the images back too, as a hypervisor would."""
    mishaps.restore(world, node)
    node.old_copy = (*node.old_copy[:-1], False)
