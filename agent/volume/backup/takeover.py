"""A backup's claim to the volume. One swap of the descriptor decides it, and the lifecycle then promotes the copy."""

import logging
from collections.abc import Callable

from volrep.agent.base.errors import Refused, VolrepError, describe
from volrep.agent.cluster.cluster import IN_DOUBT, Cluster, QuorumLost
from volrep.agent.cluster.forcing import force_quorum, knows_current
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.replication import ranking
from volrep.agent.replication.succession import fork_at, status_of
from volrep.agent.rpc.call import Call
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.backup.pulling import pull
from volrep.agent.volume.backup.readiness import make_ready
from volrep.agent.volume.calls import CopyOf, HeldBackups, Serves
from volrep.agent.volume.context import Context
from volrep.agent.volume.lifecycle_terms import Claimed, TakeOver

_SWAP_SECONDS = 5.5
_ANSWER_SECONDS, _TARGET_SECONDS = 0.3, 1.0
_log = logging.getLogger(__name__)


def primary_serves(cluster: Cluster, descriptor: Descriptor, seconds: float) -> bool:
    return any(cluster.ask_each([descriptor.primary], Serves(descriptor.name), seconds).values())


def primary_holds(cluster: Cluster, descriptor: Descriptor, seconds: float) -> bool:
    """Whether the primary holds back from this copy, because its image would replace most of it."""
    answers = cluster.ask_each([descriptor.primary], HeldBackups(descriptor.name), seconds)
    return cluster.me in answers.get(descriptor.primary, ())


def find_later_copy(
    cluster: Cluster, descriptor: Descriptor, ours: ranking.Copy, seconds: float
) -> tuple[str, ranking.Copy] | None:
    copies = cluster.ask_each([n for n in descriptor.backups if n != cluster.me], CopyOf(descriptor.name), seconds)
    holder = ranking.worth_pulling(ours, copies, is_current=cluster.me in descriptor.current)
    return (holder, copies[holder]) if holder else None


def check_current(cluster: Cluster, descriptor: Descriptor) -> None:
    if descriptor.rules and cluster.me not in descriptor.current and descriptor.handed_over_by != cluster.me:
        others = f"Run this on {cluster.names_of(descriptor.current)}, or use" if descriptor.current else "Use"
        raise Refused(
            f"This copy of {descriptor.name} is out of date: the primary went on without it. "
            f"{others} --force to accept the loss of its later writes."
        )


def prepare(context: Context, backup: Backup) -> None:
    """For the target of a switchover: does the slow part of a promotion while the old primary still serves."""
    _check_promotable(backup)
    make_ready(context, backup, None)
    backup.write_out_kept_points()
    context.host.prepare_write_path(context.home)


def by_command(context: Context, backup: Backup, before: Descriptor, command: TakeOver) -> Claimed:
    if before.primary_term != command.primary_term:
        raise VolrepError(f"The primary of {before.name} has just changed. See `volrep status`.")
    return _claim(context, backup, before, command, lambda _: None)


def unasked(context: Context, backup: Backup, before: Descriptor) -> None:
    """The lease has run out, or the target of this node's switchover has not accepted the volume."""
    cluster, is_taking_back = context.cluster, before.handed_over_by == context.cluster.me

    def check_still_due(found: Descriptor) -> None:
        if is_taking_back and found.handed_over_by != cluster.me:
            raise Refused("the switchover has been accepted")
        if not is_taking_back and found.settings.failover != "auto":
            raise Refused("failover is no longer automatic")

    if primary_serves(cluster, before, _TARGET_SECONDS if is_taking_back else _ANSWER_SECONDS):
        return
    ours = ranking.copy_of(backup.replica)
    later = None if is_taking_back else find_later_copy(cluster, before, ours, _ANSWER_SECONDS)
    try:
        command = TakeOver(Call(), before.primary_term, force=False, holder=later[0] if later else None, point=None)
        _claim(context, backup, before, command, check_still_due)
    except (VolrepError, OSError) as error:
        _log.warning("%s: automatic failover did not happen: %s", before.name, describe(error))
        raise


def _claim(
    context: Context, backup: Backup, before: Descriptor, command: TakeOver, check: Callable[[Descriptor], None]
) -> Claimed:
    # A held copy takes over from a primary that still writes, so it promises as little as a forced failover does.
    cluster, was_current, is_forced = context.cluster, False, command.force or command.is_held

    def change(found: Descriptor) -> Descriptor:
        nonlocal was_current
        command.call.check()
        found = found.caught_up_with(before)
        if found.primary_term != before.primary_term or cluster.me not in found.backups:
            raise VolrepError(f"{before.name} was changed meanwhile. See `volrep status`, then try again.")
        check(found)
        if not is_forced:
            check_current(cluster, found)
        was_current = cluster.me in found.current and knows_current(cluster, found)
        changed = backup.heir.keep_head(found, found.succeeded_by(cluster.me, fork))
        backups = [other for other in changed.backups if other in cluster.members.nodes]
        return replace(changed, backups=backups, wants_backup=not backups and len(cluster.members.storage_nodes()) == 1)

    if backup.descriptor.primary_term != before.primary_term:
        raise VolrepError(f"The primary of {before.name} has just changed. See `volrep status`.")
    _check_promotable(backup)
    with backup.downlink.sealed():
        pulled = pull(cluster, command.call, backup, command.holder) if command.holder else None
        make_ready(context, backup, command.point, accepts_damage=command.force)
        source = command.holder if pulled and command.holder else cluster.me
        fork = fork_at(source, pulled or status_of(backup.replica), command.point, forced=is_forced)
        if command.is_held and not command.force and not primary_holds(cluster, before, _TARGET_SECONDS):
            raise Refused(f"The primary of {before.name} no longer says that it holds back. See `volrep status`.")
        command.call.confirm()
        was_forced = command.force and force_quorum(cluster)
        backup.follow(_swap(context, before, change))
    return Claimed(command.holder if pulled else None, was_current and not was_forced and not command.is_held)


def _swap(context: Context, before: Descriptor, change: Callable[[Descriptor], Descriptor]) -> Descriptor:
    """While the record is `unsettled`, the copy takes no link, so it stays at the fork that the swap names."""
    cluster, is_in_doubt = context.cluster, context.home.local.unsettled
    context.home.save_if_possible(unsettled=True)
    try:
        return cluster.change_volume(before, change, _SWAP_SECONDS)
    except QuorumLost as error:
        context.home.save_if_possible(unsettled=is_in_doubt or error.is_in_doubt)
        if cluster.members.uses_etcd:  # --force cannot help, and the error says what can
            raise
        raise QuorumLost(
            f"There is no quorum without {cluster.names_of(error.missing) or 'the other nodes'}. If the primary "
            f"{cluster.name_of(before.primary)} is really down, and not just cut off, repeat this with --force."
            + (f" {IN_DOUBT}" if error.is_in_doubt else "")
        ) from None


def _check_promotable(backup: Backup) -> None:
    """Finds what would keep this node from serving, while the old primary is still named."""
    backup.look_after_files()
    replica = backup.replica
    try:
        with replica.lock:
            if not replica.is_up_to_date() and not replica.state.resyncing:
                replica.recover()
            if backup.downlink.failure:  # a disk can take writes and fail every sync
                replica.checkpoint()
            obstacle = backup.obstacle()
    except OSError as error:
        raise Refused(
            f"This node cannot write its copy ({describe(error)}). Free some space, or check its disk."
        ) from None
    if obstacle:
        raise Refused(f"This copy cannot take over: {obstacle}.")
    backup.files.check_unused()
