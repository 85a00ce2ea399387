"""What `agent/operations` does, as generators: at each `yield` the rest of the world goes on."""

from contextlib import suppress

from volrep.agent.base.settings import Rules
from volrep.agent.cluster.positions import Fork, IntentVersion, Position, ReplicaStatus
from volrep.agent.replication import succession
from volrep.agent.replication.backup.moments import Moment
from volrep.agent.replication.messages import Commit
from volrep.agent.replication.resync import applying, transfer
from volrep.agent.replication.resync.compare import answer
from volrep.agent.replication.succession import status_of
from volrep.agent.store.blocks import Blocks, all_blocks, thaw
from volrep.agent.store.keyvalue import Damaged

from simulation.replication.oracle import digest_of

_PATIENCE_STEPS = 12


def switchover(node, target):
    world, primary, before = node.world, node.primary, node.known
    node.keeper.is_offered = False
    primary.source.hurry_until = head = primary.capture.head
    digests = {node.keeper.moment.digest}  # with the frontends shut, only a failed sync makes another
    for _ in range(_PATIENCE_STEPS):
        digests.add(node.keeper.moment.digest)
        if primary.has_applied(target.name, head):
            break
        yield lambda: node.primary and world.exchange(node, target.name)
        yield lambda: target.backup and target.run(target.backup.rest)
    else:
        return
    primary.source.settle()
    fork = Fork(target.name, ReplicaStatus(0, Position(primary.capture.stream, head), promotable=True), planned=True)
    node.save(unsettled=True)
    yield
    if world.descriptor.primary_term == before.primary_term:
        world.change_primary(target.name, fork)
        world.promised[world.descriptor.generation] = digests | {node.keeper.moment.digest}
        world.note("switchover", target.name)


def failover(node, *, force, point=None):
    """Whether the old primary is dead or only cut off."""
    world, backup, before = node.world, node.backup, node.known
    replica = backup.replica
    if not replica.is_up_to_date() and not replica.state.resyncing:
        replica.recover()
    backup.hang_up()
    backup.is_sealed = True
    try:
        holder = None if point else _fresher(node)
        pulled = holder and (yield from _pull(node, holder))
        source, status = (holder.name, pulled) if pulled else (node.name, status_of(replica))
        fork = succession.fork_at(source, status, point and point.number, forced=force)
        yield
        found, rules = world.descriptor, world.descriptor.rules
        if found.primary_term != before.primary_term or (rules and node.name not in found.current and not force):
            return
        images = backup.offered(Moment(point))
        if images and replica.state.whole and not force and not node.has_rot:
            world.oracle.succeeded(found.generation, digest_of(images), Rules(rules.sync and not point, rules.lease))
        world.change_primary(node.name, fork)
        if point and images:
            world.promised[world.descriptor.generation] = {digest_of(images)}
        world.note("failover" + " to a point" * bool(point) + " in a catch-up" * replica.state.resyncing, node.name)
        yield
        node.learn(world.descriptor)
        node.reconcile()
    finally:
        backup.is_sealed = False


def _fresher(node):
    ours, found = node.backup.replica.state, []
    for other in (node.world.nodes[name] for name in node.known.backups if name != node.name):
        theirs = other.backup and status_of(other.backup.replica)
        if not theirs or not theirs.promotable or not theirs.position or theirs.resyncing or theirs.suspect:
            continue
        is_later = other.backup.replica.state.time_ns > ours.time_ns
        same_stream = ours.position and ours.position.stream == theirs.position.stream
        if theirs.position.offset > ours.position.offset if same_stream else is_later:
            found.append(other)
    return max(found, key=lambda other: other.backup.replica.state.time_ns, default=None)


def _pull(node, holder):
    world, replica, theirs = node.world, node.backup.replica, holder.backup

    def compare(probe):
        replica.grow(probe.sizes)
        return answer(replica.disks, probe)

    world.is_thrifty &= world.is_unbroken and world.plan.backups == 2  # a pull leaves nothing retained
    world.is_thrifty &= not world.leader.is_up  # which would take the holder past the fork
    replica.recover()
    succession.follow(replica, f"pull/{world.new_id()}", None)
    ours, offer, time_ns = status_of(replica), status_of(theirs.replica), theirs.replica.state.time_ns
    with suppress(Damaged):
        with world.clock.paused():
            view = theirs.view(Moment())
            at, sizes = ours.position, list(view.sizes)
            is_behind = at and at.stream == offer.position.stream and at.offset <= offer.position.offset
            since = is_behind and theirs.replica.changed_since(at.offset)
        dirty, suspect = (since[1], thaw(ours.suspect)) if since else (Blocks(), all_blocks(sizes))
        patches = transfer.differences(view, dirty, suspect & all_blocks(sizes), compare)
        while holder.backup is theirs:
            with world.clock.paused():
                patch = next(patches, None)
            if patch is None:
                applying.commit(replica, Commit(offer.position, time_ns, offer.seen or IntentVersion(0, 0), sizes))
                world.note("pull", node.name, holder.name)
                view.close()
                return offer
            applying.apply_part(replica, patch, sizes, None)
            yield
    return None
