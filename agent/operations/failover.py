"""`failover`: a backup takes over from a primary that is lost, by command or, with `failover=auto`, by itself."""

import logging
from typing import Any

from volrep.agent.base.clock import boot_time_ns, iso_time
from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.cluster.cluster import QuorumLost
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.node.node import Node
from volrep.agent.operations import switchover
from volrep.agent.operations.common import backing_up
from volrep.agent.operations.membership import force_quorum
from volrep.agent.operations.points import find_moment
from volrep.agent.operations.pulling import find_fresher, pull
from volrep.agent.replication.ranking import Copy
from volrep.agent.replication.succession import fork_at, status_of
from volrep.agent.rpc.server import Caller
from volrep.agent.volume import roles
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.volume import Volume

_START_GRACE_NS, _STAGGER_NS = 15_000_000_000, 300_000_000
_SWAP_SECONDS = 5.5
_log = logging.getLogger(__name__)


def failover(node: Node, caller: Caller, volume: str, force: bool, at: str | None, dry_run: bool) -> dict[str, Any]:
    cluster = node.cluster
    if cluster.metadata.has_quorum() and not force:
        cluster.try_refresh(1)
    held, backup = backing_up(node, volume, "failover")
    descriptor = held.descriptor
    with backup.replica.lock:
        moment, time_ns = find_moment(backup, at)
    answers = _primary_answers(node, descriptor, 1)
    fresher = None if at else find_fresher(node, backup, 1)
    loss = {
        "volume": descriptor.name,
        "old_primary": cluster.name_of(descriptor.primary),
        "primary_answers": answers,
        "time": iso_time(fresher[1].time_ns if fresher else time_ns),
        "unheard_seconds": round(backup.downlink.unheard_seconds(), 3),
        "keeps_flushed_writes": descriptor.settings.mode == "sync" and cluster.me in descriptor.current and not at,
        "pulled_from": cluster.name_of(fresher[0]) if fresher else None,
    }
    if dry_run:
        return {"loss": loss}
    if answers:
        raise Refused(
            f"The primary {loss['old_primary']} is up and serving {descriptor.name}. "
            f"Use `volrep switchover {descriptor.name} --to {node.options.name}`, which loses nothing."
        )
    _check_current(node, descriptor, force)
    with held.lock:
        _take_over(node, caller, held, fresher, force=force, point=moment.point.number if moment.point else None)
    return {"loss": loss, **switchover.opened(node, caller, volume)}


def consider(node: Node, held: Volume) -> float | None:
    """Takes over if this backup's lease has gone unrenewed. Returns when to look again."""
    descriptor, backup, me = held.descriptor, held.role, node.cluster.me
    if descriptor.settings.failover != "auto" or not isinstance(backup, Backup) or me not in descriptor.current:
        return None
    # After a power cut of the whole site, the primary gets time to come back too.
    due_ns = backup.downlink.lease.ends_ns + (0 if backup.downlink.lease.was_renewed else _START_GRACE_NS)
    due_ns += descriptor.current.index(me) * _STAGGER_NS
    if (left_ns := due_ns - boot_time_ns()) > 0:
        return min(left_ns / 1e9, 1.0)
    if (
        backup.replica.state.whole
        and node.cluster.metadata.has_quorum()
        and not _primary_answers(node, descriptor, 0.3)
    ):
        try:
            with held.lock:
                _take_over(node, Caller(), held, find_fresher(node, backup, 0.3), automatic=True)
        except (VolrepError, OSError) as error:
            _log.warning("%s: automatic failover did not happen: %s", held.name, error)
            return 1.0
    return 0.1


def claims_to_serve(node: Node, _caller: Caller, volume: str) -> bool:
    """A primary that cannot open its images is as good as lost."""
    descriptor, held = node.find(volume)
    return descriptor.primary == node.cluster.me and held is not None and (held.is_serving or not held.error)


def _primary_answers(node: Node, descriptor: Descriptor, seconds: float) -> bool:
    return any(node.cluster.ask_each([descriptor.primary], "serves", bool, seconds, volume=descriptor.name).values())


def _check_current(node: Node, descriptor: Descriptor, force: bool) -> None:
    if descriptor.rules and node.cluster.me not in descriptor.current and not force:
        others = f"Run this on {node.cluster.names_of(descriptor.current)}, or use" if descriptor.current else "Use"
        raise Refused(
            f"This copy of {descriptor.name} is out of date: the primary went on without it. "
            f"{others} --force to accept the loss of its later writes."
        )


def _take_over(
    node: Node, caller: Caller, held: Volume, fresher: tuple[str, Copy] | None,
    *, force: bool = False, automatic: bool = False, point: int | None = None,
) -> None:  # fmt: skip
    cluster, before, backup = node.cluster, held.descriptor, held.role
    if not isinstance(backup, Backup) or backup.descriptor.primary_term != before.primary_term:
        raise VolrepError(f"The primary of {held.name} has just changed. See `volrep status`.")

    def change(found: Descriptor) -> Descriptor:
        if found.primary_term != before.primary_term or cluster.me not in found.backups:
            raise VolrepError(f"{held.name} was changed meanwhile. See `volrep status`, then try again.")
        if automatic and found.settings.failover != "auto":
            raise Refused("failover is no longer automatic")
        _check_current(node, found, force)
        changed = found.succeeded_by(cluster.me, fork)
        backups = [other for other in changed.backups if other in cluster.members.nodes]
        return replace(changed, backups=backups, wants_backup=not backups and len(cluster.members.storage_nodes()) == 1)

    roles.check_promotable(held.home, backup)
    with backup.downlink.sealed():
        pulled = fresher and pull(node, caller, backup, fresher[0])
        source, status = pulled or (cluster.me, status_of(backup.replica))
        fork = fork_at(source, status, point, forced=force)
        if force:
            force_quorum(node)
        try:
            cluster.change_volume(before, change, _SWAP_SECONDS)
        except QuorumLost as error:
            raise QuorumLost(
                f"There is no quorum without {cluster.names_of(error.missing) or 'the other nodes'}. If the primary "
                f"{cluster.name_of(before.primary)} is really down, and not just cut off, repeat this with --force."
            ) from None
        held.reconcile()
