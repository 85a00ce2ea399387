"""Before a failover: bringing this copy up to another backup's later one."""

import contextlib
import logging
import time
from collections.abc import Iterator

from volrep.agent.base.errors import VolrepError
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.net.channel import Closed
from volrep.agent.replication import ranking
from volrep.agent.replication.backup import applying
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.messages import Answer, Commit, Origin, Probe, ProtocolError, ResyncPart
from volrep.agent.replication.resync.compare import answer
from volrep.agent.replication.succession import NewPrimary, follow, has_older_diverged, set_aside, status_of
from volrep.agent.rpc.call import Call
from volrep.agent.store.blocks import Blocks, OldBlocks, all_blocks, freeze, thaw
from volrep.agent.volume import image_transfer
from volrep.agent.volume.backup.backup import Backup

_log = logging.getLogger(__name__)


def pull(cluster: Cluster, call: Call, backup: Backup, holder: str) -> ReplicaStatus | None:
    """Returns the holder's status. A pull that fails returns None, and leaves the copy as promotable as it was."""

    def compare(probe: Probe) -> Answer:
        with replica.lock:
            replica.grow(probe.sizes)
            return answer(replica.disks, probe)

    replica, descriptor, name = backup.replica, backup.descriptor, cluster.name_of(holder)
    with replica.lock:
        ours = ranking.copy_of(replica)
        replica.recover()
        follow(replica, NewPrimary(f"pull/{time.monotonic_ns()}"))
    request = image_transfer.Request(descriptor.name, status=status_of(replica))
    with (
        contextlib.suppress(Closed, VolrepError, ProtocolError),
        image_transfer.reading(cluster, call, holder, request, compare) as (offer, messages),
    ):
        # The holder's copy may have changed since it was chosen.
        offered = {holder: ranking.Copy(offer.status, 0, offer.origin)} if offer.status else {}
        if ranking.worth_pulling(ours, offered, is_current=cluster.me in descriptor.current):
            _keep_what_it_lacks(backup, ours.status, offer.origin)
            _apply(call, replica, messages, f"pulling what {name} has", offer.total_bytes)
            return offer.status
    call.check()
    _log.warning("%s: the later copy on %s could not be pulled", descriptor.name, name)
    return None


def lacked_by(theirs: ReplicaStatus, replica: Replica) -> tuple[Blocks, Blocks]:
    """For the holder: the blocks that the other copy is known to lack, and those that it may."""
    ours, at = status_of(replica), theirs.position
    if ours.position is None or ours.resyncing or ours.suspect:
        raise VolrepError("its copy is in the middle of a resync")
    is_behind = at and at.stream == ours.position.stream and at.offset <= ours.position.offset
    if at and is_behind and (since := replica.changed_since(at.offset)):
        return since[1], thaw(theirs.suspect)
    return Blocks(), all_blocks(replica.state.sizes)


def _keep_what_it_lacks(backup: Backup, ours: ReplicaStatus, theirs: Origin | None) -> None:
    """A copy of a later generation counts as the later one, even if this one has writes that it never got."""
    replica = backup.replica
    if not replica.state.whole or not theirs or not theirs.past or theirs.past.includes(ours.position, ours.seen):
        return
    if has_older_diverged(replica.state):
        backup.write_out_diverged()
    with replica.lock:
        blocks = all_blocks(replica.state.sizes)
        replica.save(diverged=set_aside(replica, blocks), suspect=freeze(blocks))


def _apply(call: Call, replica: Replica, messages: Iterator[ResyncPart | Commit], activity: str, total: int) -> None:
    done_bytes = 0
    for message in messages:
        with replica.lock:
            if isinstance(message, Commit):
                applying.commit(replica, message)
                return
            patch = replica.unpack(message)
            applying.apply_part(replica, OldBlocks(patch.table, patch.data, Blocks()), message.sizes, None)
        done_bytes += len(patch.data)
        call.progress(activity, done_bytes, total)
