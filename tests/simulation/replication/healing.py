"""Ending faults, and then demanding that somebody serves and that the copies become the same."""

from contextlib import suppress

from volrep.agent.base.errors import VolrepError
from volrep.agent.cluster.forcing import force_quorum
from volrep.agent.volume.api import Phase

from simulation.replication.agent import VOLUME
from simulation.replication.machine import SECOND, Violation

_PATIENCE_SECONDS, _ROUND_SECONDS = 60, 0.1
_OPERATOR_SECONDS = 6
_LOOK_FOREIGN = {"image changed while running", "resize cut short", "clock jump"}


def heal(world, *, for_good=True):
    """Unless `for_good`, a lost node stays away and a dead disk stays dead."""
    world.trace("healing")
    world.disturbances, world.healed_ns = world.disturbances + 1, world.clock.now_ns
    world.network.cuts, world.network.holds, world.loses, world.spare_writes = {}, None, None, 0
    for node in world.nodes.values():
        if node.is_lost and node.is_up and not for_good:
            node.crash(node.fate)
        node.fuse = node.stall_seconds = None
        node.machine.failures.clear()
        node.paths.is_swapped = False
        node.machine.space.free_up()
        node.services.mend_hooks()
        if for_good:
            node.is_lost, node.machine.broken = False, set()
            for file in node.files:
                file.bad = frozenset()
    world.network.reassess()


def revive(node):
    if not node.is_up and not node.is_lost:
        node.start()
    elif node.is_up and node.process.is_frozen:
        node.thaw()


def _rounds(world):
    for _ in range(int(_PATIENCE_SECONDS / _ROUND_SECONDS)):
        for node in world.nodes.values():
            revive(node)
            if node.session and node.session.tunnel.failure:  # the operator does as status says
                node.services.is_in_use = False
        world.run(_ROUND_SECONDS)
        yield


def await_service(world, is_owed):
    """With no operator, a write and a flush must succeed somewhere, as long as that `is_owed` and there is a quorum."""
    tried = None
    for _ in _rounds(world):
        node = world.leader
        if tried and node.record and node.term.flushed and node.term.flushed.number >= tried.number:
            world.note("service with a node lost")
            return
        if not world.descriptor.is_direct:
            if _serves_head(world) and node in _sound(world):
                tried = node.keeper and node.keeper.moment
        elif node.keeper and not node.keeper.flushes and world.write(node) and node in _sound(world):
            node.keeper.flush()
            tried = node.keeper.moment
        if not is_owed(world) or not _can_vote(world):
            return
    raise Violation(f"nobody serves, although there is a quorum and a copy with every write: {describe(world)}")


def _serves_head(world):
    """A former primary has stayed the head."""
    head = world.nodes[world.descriptor.head_nodes[0]]
    return (
        head.session and not head.session.forwarder.is_busy and world.usage.write(head, 3) and world.usage.flush(head)
    )


def has_heir(world):
    """Whether the primary is sound, or a sound copy with every write may take over unasked."""
    descriptor, leader, sound = world.descriptor, world.leader, _sound(world)
    if _was_restored(world) or world.terms.is_split:
        return False
    if leader in sound:
        return not leader.has_rot and (descriptor.rules.lease or world.nodes[descriptor.head_nodes[0]] in sound)
    heirs = [*(descriptor.current if descriptor.rules.lease else ()), *[descriptor.handed_over_by] * leader.is_lost]
    return any(node.name in heirs and not node.has_rot for node in sound)


def _sound(world):
    return [node for node in world.nodes.values() if not node.is_lost and not node.machine.broken]


def _can_vote(world):
    """The votes may have been regrouped while others were away, so that the lost node is needed."""
    is_early = world.clock.now_ns < world.healed_ns + 12 * SECOND
    return is_early or any(node.is_awake and node.cluster.metadata.has_quorum() for node in _sound(world))


def _was_restored(world):
    return bool(world.events["state restored"] or world.events["machine restored"])


def converge(world):
    """False if rot has left no whole copy to go on from."""
    heal(world)
    stuck_rounds = 0
    for _ in _rounds(world):
        _accept_what_was_forgotten(world)
        if not (obstacle := _obstacle(world)):
            _check_identical(world)
            world.terms.is_split = False
            return True
        _end_holds(world)
        _bring_head_home(world)
        stuck_rounds = stuck_rounds + 1 if _needs_operator(world) else 0
        if stuck_rounds * _ROUND_SECONDS > _OPERATOR_SECONDS:
            stuck_rounds = 0
            if not _call_operator(world):
                world.note("every copy lost")
                return False
    raise Violation(f"after healing, {obstacle}: {describe(world)}")


def held_backups(world):
    uplinks = world.leader.primary.uplinks if world.leader.primary else {}
    return [world.nodes[name] for name, uplink in uplinks.items() if uplink.state == "held"]


def _end_holds(world):
    """The operator takes one side or the other, with no force."""
    if not (held := held_backups(world)) or world.operator.running:
        return
    if not any(node.has_rot for node in world.holders) and not world.events.keys() & _LOOK_FOREIGN:
        raise Violation(f"{held[0].name} is held, and nothing was changed behind volrep's back")
    world.note("hold", held[0].name)
    if world.random.random() < 0.5 and held[0].is_awake and held[0].copy:
        world.operator.failover(held[0])
    elif (asker := world.random.choice(list(world.nodes.values()))).is_awake:
        world.operator.resync(asker)


def _bring_head_home(world):
    """Where the checks write to the primary itself, the operator detaches a former primary that has stayed the head."""
    head = world.nodes[world.descriptor.head_nodes[0]]
    if not world.uses_heads and not world.descriptor.is_direct and not world.operator.running and head.is_awake:
        world.operator.detach(head)


def _accept_what_was_forgotten(world):
    if _was_restored(world) and all(node.is_awake for node in world.nodes.values()):
        known = [node.cluster.volumes[VOLUME] for node in world.nodes.values()]
        known += [node.volume.descriptor for node in world.holders]
        if known[0] != world.descriptor and all(descriptor == known[0] for descriptor in known):
            world.terms.forget_after(known[0])


def describe(world):
    return "; ".join(f"{node.name} {node.volume and node.volume.state}" for node in world.nodes.values() if node.record)


def _needs_operator(world):
    """Only damage to what a node has stored can make one necessary."""
    leader = world.leader
    if not all(node.is_awake for node in world.nodes.values()):
        return False
    if _was_restored(world) and not leader.cluster.metadata.has_quorum():
        return True
    return leader.has_rot and not leader.volume.serving and leader.volume.state.error is not None


def _call_operator(world):
    def force():
        with suppress(VolrepError):
            force_quorum(leader.cluster)

    leader = world.leader
    if not leader.cluster.metadata.has_quorum():
        leader.spawn(force)
        return True
    for node in world.holders:
        if node is not leader and node.copy_at_hand and node.copy.check():
            world.operator.failover(node, force=True)
            return True
    return False


def _obstacle(world):
    """What keeps the world from being at rest, if anything."""
    descriptor, leader = world.descriptor, world.leader
    for node in world.nodes.values():
        if not node.is_awake or node.running.agent.stopping.is_set():
            return f"{node.name} does not run"
        if node.cluster.volumes.get(descriptor.name) != descriptor:
            return f"{node.name} has another descriptor"
    if leader.volume.state.phase is not Phase.SERVING or not leader.keeper.capture.permits() or leader.keeper.flushes:
        return "the primary does not take writes, or its flushes wait"
    if descriptor.is_direct and (leader.session or not leader.keeper.takes_writes):
        return "the primary is its own only head, and takes no direct writes"
    if not descriptor.is_direct and not world.uses_heads:
        return "a former primary stays the head"
    if descriptor.contested_in:
        return "the address stays contested"
    if running := world.operator.running:
        return f"{running[0].method} does not end"
    if descriptor.rules and set(descriptor.current) != set(descriptor.backups):
        return "a backup is not current"
    if not leader.primary.in_sync._in_sync._certain:
        return "a swap of the current backups does not end"
    for name in descriptor.backups:
        uplink = leader.primary.uplinks.get(name)
        if not uplink or not uplink.has_applied(leader.keeper.capture.head) or not world.nodes[name].copy_at_hand:
            return f"{name} does not catch up"
    return next(filter(None, (_obstacle_on(world, node) for node in world.nodes.values())), None)


def _obstacle_on(world, node):
    descriptor, services, session = world.descriptor, node.services, node.session
    is_head = node.name in descriptor.head_nodes
    is_in_service = is_head and node.name != descriptor.moving_to
    if is_head != (node in world.usage.files) or (session and not is_head):
        return f"{node.name} {'lacks' if is_head else 'keeps'} its frontends"
    if session and (session.forwarder.is_busy or not session.tunnel.is_linked or not node.volume.state.is_head):
        return f"the requests of {node.name} hang or fail"
    if session and (session.attachment != descriptor.heads.get(node.name) or node.volume.report().warnings):
        return f"the session of {node.name} is not sound"
    if services.needs_thaw or (is_in_service and services.needs_promote):
        return f"{node.name} still owes a hook"
    if world.has_had_heads and is_in_service and not services.is_started:
        return f"{node.name} is a head, and has not run promote"
    if world.has_had_heads and not is_head and services.is_started and not services.has_lost_files:
        return f"{node.name} is no head, and has not run demote"
    if services.holds_address != (node.name == descriptor.head_nodes[0] and descriptor.settings.address is not None):
        return f"{node.name} {'keeps' if services.holds_address else 'lacks'} the address"
    if not node.volume:
        return f"{node.name} keeps its record" if node.record else None
    state = node.volume.state
    if state.error or state.head_error or (state.warning and not world.events["point lost"]) or services.running:
        return f"{node.name} still reports trouble"
    return None


def _check_identical(world):
    ours = [file.data[:size] for file, size in zip(world.leader.files, world.leader.keeper.capture.sizes, strict=True)]
    for name in world.descriptor.backups:
        node = world.nodes[name]
        theirs = [file.data[:size] for file, size in zip(node.files, node.copy.replica.state.sizes, strict=True)]
        if theirs != ours:
            raise Violation(f"{name} is streaming with no lag, and its bytes differ")


def settle(world):
    """Makes the copies the same. Once the primary has saved that, nothing should make it forget."""
    if is_settled := converge(world):
        saving = world.leader.spawn(world.leader.primary.source.save)
        world.run(1, lambda: saving.is_done)
        world.thrift.is_owed = world.thrift.is_unbroken = True
    return is_settled
