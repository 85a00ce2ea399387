"""Scenarios in which two machines have one node's identity."""

from volrep.agent.cluster import clones
from volrep.agent.net.places import VACANCY_SECONDS

from simulation.replication import mishaps
from simulation.replication.agent import WITNESS
from simulation.replication.clones import clone_of
from simulation.replication.healing import converge
from simulation.replication.machine import Violation
from simulation.replication.node import AGENT_KILL, KILL, POWER_CUT
from simulation.replication.plan import ADDRESS
from simulation.replication.stage import do, guards, reach, reconnect, restart, write


def watch(world, clone, seconds):
    """Applications write wherever they can. No node may deal with the clone, and it may serve nothing."""
    for _ in range(seconds * 2):
        for node in (world.leader, clone):
            if node.keeper:
                write(node, world.random.randrange(2, 9))
        world.run(0.5)
        if (clone.keeper and clone.keeper.is_offered) or clone.services.holds_address:
            raise Violation("a clone serves")
        if clone.running and clone.cluster.mesh.reachable():
            raise Violation("a clone has taken its node's place")


def warnings(node):
    found = []
    do(node, lambda: found.extend(clones.warnings(node.cluster)))
    return found


def check_everyone_warns(world, clone):
    if not clone.cluster.is_clone:
        raise Violation("a clone is not told what it is")
    for node in world.nodes.values():
        assert not node.cluster.is_clone and len(warnings(node)) == 1, node.name


def end(world, clone):
    clone.crash(POWER_CUT)
    converge(world)
    assert world.descriptor.generation == 1


@guards("whoever has the key gets in", "a clone serves", address=ADDRESS)
def test_a_running_primary_is_cloned(world, a, _b):
    write(a, 3)
    (clone := clone_of(a)).start()
    watch(world, clone, 12)
    check_everyone_warns(world, clone)
    end(world, clone)
    world.run(11)
    assert not any(map(warnings, world.nodes.values()))


@guards("whoever has the key gets in", mode="sync", failover="auto", address=ADDRESS)
def test_any_node_is_cloned_under_automatic_failover(world, a, b):
    (clone := clone_of(world.random.choice([a, b, world.nodes[WITNESS]]))).start()
    watch(world, clone, 4)
    check_everyone_warns(world, clone)
    assert a.keeper.takes_writes and a.services.holds_address and world.descriptor.current == ["b"]
    end(world, clone)


@guards("a vacant place is given away at once", witnesses=0)
def test_a_clone_starts_while_its_node_or_the_peer_restarts(world, a, b):
    clone, absent = clone_of(a), world.random.choice([a, b])
    absent.crash(world.random.choice([AGENT_KILL, KILL]))
    if absent is b:
        mishaps.isolate(world, a)
        b.start()
    clone.start()
    watch(world, clone, 1)
    reconnect(world) if absent is b else a.start()
    watch(world, clone, 7)
    check_everyone_warns(world, clone)
    end(world, clone)


@guards("a clone goes on knocking", witnesses=0)
def test_a_clone_stays_out_while_its_node_is_away(world, a, b):
    (clone := clone_of(a)).start()
    watch(world, clone, 1)
    world.random.choice([lambda: a.crash(POWER_CUT), lambda: mishaps.isolate(world, a)])()
    restart(b, KILL)
    watch(world, clone, 9)
    end(world, clone)


@guards("a clone keeps the address", address=ADDRESS)
def test_the_two_meet_after_each_has_had_a_peer(world, a, b):
    """The clone reaches only the witness, which the primary does not."""
    witness, clone = world.nodes[WITNESS], clone_of(a)
    mishaps.isolate(world, a, [witness])
    mishaps.cut(world, [(clone.host, "b"), ("b", clone.host), ("b", WITNESS), (WITNESS, "b")])
    clone.start()
    reach(world, lambda: clone.services.holds_address, 30)
    reconnect(world)
    reach(world, lambda: clone.cluster.is_clone and a.cluster.is_online(WITNESS), 30)
    world.run(2.5)
    if clone.services.holds_address:
        raise Violation("a clone keeps the service address")
    assert not a.cluster.is_clone
    end(world, clone)


@guards()
def test_a_node_that_has_lost_power_returns_at_another_address(world, _a, b):
    moved = clone_of(witness := world.nodes[WITNESS])
    witness.crash(POWER_CUT)
    moved.start()
    reach(world, lambda: moved.running and len(moved.cluster.mesh.reachable()) == 2, VACANCY_SECONDS + 1)
    assert not moved.cluster.is_clone and not warnings(b)
