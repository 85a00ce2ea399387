"""Judging what commands report. Each function notes the world as a command begins, and returns the judge of its end."""

from simulation.replication.machine import SECOND, Violation

# How long each trouble may go unnoticed. Silence on the mesh takes 4 s, and on a link 10 s.
_UNFIT_NS, _SILENCE_NS, _DISK_NS, _HANG_NS = SECOND // 2, 11 * SECOND, 3 * SECOND, 17 * SECOND


def verify_judge(world):
    def judge(verified):
        may_differ = world.events.keys() & {"pages dropped on a primary", "image changed while running", "bit flipped"}
        if (verified.differences or verified.repaired) and not may_differ:
            raise Violation("verify raised a false alarm")

    return judge


def local_verify_judge(node):
    def judge(verified):
        if not verified.passed and not node.has_rot and not node.has_bad_blocks:
            raise Violation(f"verify --local raised a false alarm: {verified}")

    return judge


def export_judge(world, node, disk, file):
    """On a node with no copy, and with nothing else going on, it must be as fresh as any copy that is online."""

    def judge(_exported):
        digests = world.oracle.with_disk(disk, file.data)
        if not digests:
            raise Violation("an export is no moment of any primary's past")
        for holder, digest in online.items() if world.disturbances == disturbances else ():
            if all(world.oracle.is_behind(exported, digest) for exported in digests):
                raise Violation(f"an export is older than the copy on {holder}, which is online")

    disturbances, online = world.disturbances, {}
    for holder in world.holders if node.record is None and _is_settled(world) else ():
        if not holder.is_awake or holder.has_rot or not node.cluster.is_online(holder.name):
            continue
        if holder is world.leader and holder.volume.serving:
            online[holder.name] = holder.keeper.moment.digest
        elif holder.copy_at_hand and (digest := holder.copy.check()) and not holder.copy.replica.state.suspect:
            online[holder.name] = digest
    return judge


def status_judge(world, node):
    def judge(status):
        (shown,) = status.volumes
        term = world.terms.of(shown.generation, shown.primary)
        if not status.attention and all("its clock is" in text for text in shown.attention):
            world.note("status healthy")
            for trouble, since_ns in _troubles(world, node, world.nodes[shown.primary]):
                if since_ns is not None and since_ns < began_ns:
                    raise Violation(f"status on {node.name} asks for no attention, and {trouble}")
        for backup in shown.backups:
            blamed = world.nodes[backup.node]
            if backup.state == "failed" and not blamed.has_had_disk_errors and not blamed.has_rot:
                raise Violation(f"status on {node.name} blames {backup.node}, whose disk is sound: {backup.error}")
        for backup in shown.backups if shown.settings["mode"] == "sync" and not world.terms.is_split else ():
            copy = world.nodes[backup.node].copy
            if backup.current and copy and copy.lacks(flushed.get(term.name)):
                raise Violation(
                    f"status on {node.name} shows {backup.node} as current, and a flush returned without it"
                )

    began_ns, flushed = world.clock.now_ns, {term.name: term.flushed for term in world.terms.all()}
    return judge


def _troubles(world, node, primary):
    """Each with the time from which status must know of it, or None if it is not there."""

    def after(since_ns, delay_ns):
        return since_ns and since_ns + delay_ns

    if primary.keeper:
        yield f"{primary.name} turns applications away", after(primary.keeper.unfit_since_ns, _UNFIT_NS)
    for other in dict.fromkeys([node, primary]):
        yield f"a thread of {other.name} hangs", after(other.stalled_since_ns, _HANG_NS)
    for other in world.nodes.values():
        yield f"the disk of {other.name} has failed", after(_failing_since_ns(world, other), _DISK_NS)
        yield f"{other.name} is away", after(other.absent_since_ns, _SILENCE_NS)
    for way, since_ns in world.network.cuts.items():
        if node.name in way or (primary.name in way and all(world.nodes[name].record for name in way)):
            yield f"{way[0]} cannot reach {way[1]}", after(since_ns, _SILENCE_NS)


def _failing_since_ns(world, node):
    """A backup knows from one error. A primary takes single errors for passing ones, so it must meet many in a row."""
    errors_at_ns, now_ns = node.errors_at_ns if node.machine.broken else [], world.clock.now_ns
    if errors_at_ns and node.record.role == "backup":
        return errors_at_ns[0]
    seconds_ago = {(now_ns - at_ns) // SECOND for at_ns in errors_at_ns}
    return now_ns - 5 * SECOND if seconds_ago >= {1, 2, 3, 4} else None


def _is_settled(world):
    """Whether no fault is waiting to happen, and no change of primary is under way."""
    nodes, descriptor = world.nodes.values(), world.descriptor
    if world.network.cuts or world.terms.is_split or any(command.effect for command in world.operator.running):
        return False
    if any(n.machine.space.room is not None for n in nodes):
        return False
    if any(n.fuse is not None or n.stall_seconds or n.machine.failures.total() or n.machine.broken for n in nodes):
        return False
    is_led = world.leader.is_awake and world.leader.volume.serving
    return bool(is_led) or not (descriptor.rules.lease or descriptor.handed_over_by or world.leader.is_up)
