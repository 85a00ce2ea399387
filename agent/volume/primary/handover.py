"""The old primary's steps in a switchover. The swap of the descriptor is the one that decides it.

Before the swap, any failure reopens the frontends here. From just before it, they stay shut until a quorum has said
who is primary, so an interruption never leaves two.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.cluster.cluster import QuorumLost
from volrep.agent.cluster.positions import Fork, Position, ReplicaStatus
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.rpc.call import Call
from volrep.agent.volume.context import Context
from volrep.agent.volume.lifecycle_terms import HandOver
from volrep.agent.volume.primary.barrier import Barrier, await_backups
from volrep.agent.volume.primary.primary import Primary

_OTHERS_SECONDS, _LIVE_OTHERS_SECONDS, _RECONNECT_SECONDS = 2, 0.1, 3


@dataclass(frozen=True)
class Drained:
    """`complete` are the backups that have every write of the term that `before` describes."""

    before: Descriptor
    fork: Fork
    complete: list[str]


def await_target(call: Call, primary: Primary, target: str) -> Barrier:
    """Waits until the target has applied every write so far. Gives up if it stays away."""
    barrier, present_at = Barrier(primary), time.monotonic()

    def while_present() -> list[str]:
        nonlocal present_at
        uplink = primary.uplinks.get(target)
        if uplink and uplink.sender and not uplink.failure and not uplink.own_trouble:
            present_at = time.monotonic()
        elif time.monotonic() - present_at > _RECONNECT_SECONDS:
            cause = str(uplink.trouble).removesuffix(".") if uplink else "it was dropped"
            raise Refused(f"Backup {primary.cluster.name_of(target)} cannot take over: {cause}. See `volrep status`.")
        return [target]

    await_backups(call, primary, barrier, while_present)
    return barrier


def withdraw(primary: Primary, command: HandOver) -> None:
    name = primary.descriptor.name
    if not primary.descriptor.is_direct or not primary.frontends.are_offered:
        raise VolrepError(f"The heads of {name} have just changed. See `volrep status`, then try again.")
    if users := primary.frontends.users():
        raise Refused(f"{name} is in use by {', '.join(users)}. Stop or unmount that, then try again.")
    command.call.check()
    primary.withdraw(flush=True)


def pause(primary: Primary, command: HandOver, forward: Callable[[], None]) -> None:
    """For a live switchover. Whatever can be done before the heads wait is done first."""
    primary.source.sync_disks()
    await_target(command.call, primary, command.target)
    command.call.check()
    if primary.frontends.are_offered:
        forward()
    primary.fence()


def drain(primary: Primary, command: HandOver) -> Drained:
    barrier = await_target(command.call, primary, command.target)
    streaming = [node for node, uplink in primary.uplinks.items() if uplink.state == "streaming"]
    primary.await_progress(
        lambda: not barrier.behind(streaming), _LIVE_OTHERS_SECONDS if command.live else _OTHERS_SECONDS
    )
    primary.source.settle()
    status = ReplicaStatus(0, Position(primary.ring.stream, barrier.target), promotable=True)
    complete = [node for node in streaming if barrier.has_passed(node)]
    primary.admissions.await_end_of_reads(but=complete)  # the new primary will not wait for the others
    return Drained(primary.descriptor, Fork(command.target, status, planned=True), complete)


def swap(context: Context, command: HandOver, drained: Drained) -> None:
    before, me, target = drained.before, context.cluster.me, command.target

    def change(found: Descriptor) -> Descriptor:
        if found.primary_term != before.primary_term or target not in found.backups or found.heads != before.heads:
            raise VolrepError(f"{before.name} was changed meanwhile. See `volrep status`, then try again.")
        changed = found.succeeded_by(target, drained.fork)
        changed = replace(changed, heads=found.heads) if command.live else changed
        if not command.accepts:
            return changed
        current = [node for node in changed.backups if found.rules and (node == me or node in drained.complete)]
        return replace(changed, current=current, handed_over_by=me)

    command.call.confirm()
    context.home.save(unsettled=True)
    try:
        context.cluster.change_volume(before, change)
    except QuorumLost:
        raise QuorumLost(
            f"The quorum was lost in the middle of the switchover. {before.name} stays closed until it is back, "
            "and then opens on one of the two nodes by itself. See `volrep status`."
        ) from None
