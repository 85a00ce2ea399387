"""Before a failover: finding a backup with a fresher copy, and pulling what it has."""

import contextlib
import logging
import time

from volrep.agent.base.errors import VolrepError
from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.net.channel import Closed
from volrep.agent.node.node import Node
from volrep.agent.operations import remote
from volrep.agent.operations.common import backing_up
from volrep.agent.replication import ranking
from volrep.agent.replication.messages import Answer, Commit, Probe, ProtocolError
from volrep.agent.replication.ranking import Copy
from volrep.agent.replication.resync import applying
from volrep.agent.replication.resync.compare import answer
from volrep.agent.replication.succession import follow, status_of
from volrep.agent.rpc.server import Caller
from volrep.agent.volume.backup.backup import Backup

_log = logging.getLogger(__name__)


def copy_of(node: Node, _caller: Caller, volume: str) -> Copy:
    return ranking.copy_of(backing_up(node, volume, "failover")[1].replica)


def find_fresher(node: Node, backup: Backup, seconds: float) -> tuple[str, Copy] | None:
    descriptor, me = backup.descriptor, node.cluster.me
    others = [other for other in descriptor.backups if other != me]
    copies = node.cluster.ask_each(others, "copy", Copy, seconds, volume=descriptor.name)
    holder = ranking.worth_pulling(ranking.copy_of(backup.replica), copies, is_current=me in descriptor.current)
    return (holder, copies[holder]) if holder else None


def pull(node: Node, caller: Caller, backup: Backup, holder: str) -> tuple[str, ReplicaStatus] | None:
    """A pull that fails leaves the copy as promotable as it was."""

    def compare(probe: Probe) -> Answer:
        with replica.lock:
            replica.grow(probe.sizes)
            return answer(replica.disks, probe)

    replica, done_bytes, name = backup.replica, 0, node.cluster.name_of(holder)
    with replica.lock:
        replica.recover()
        follow(replica, f"pull/{time.monotonic_ns()}", None)
    request = remote.Request(backup.descriptor.name, status=status_of(replica))
    with (
        contextlib.suppress(Closed, VolrepError, ProtocolError),
        remote.reading(node, holder, request, compare) as reader,
    ):
        offer, messages = reader
        for message in messages:
            with replica.lock:
                if isinstance(message, Commit):
                    applying.commit(replica, message)
                    return (holder, offer.status) if offer.status else None
                applying.apply_part(replica, patch := replica.unpack(message), message.sizes, None)
            done_bytes += len(patch.data)
            caller.progress(f"pulling what {name} has", done_bytes, offer.total_bytes)
    _log.warning("%s: the fresher copy on %s could not be pulled", backup.descriptor.name, name)
    return None
