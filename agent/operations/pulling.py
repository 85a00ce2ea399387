"""Before a failover: finding a backup with a fresher copy, and pulling what it has."""

import contextlib
import logging
import time

from volrep.agent.control_server import Caller
from volrep.agent.errors import VolrepError
from volrep.agent.net.channel import Closed
from volrep.agent.node import Node
from volrep.agent.operations import remote
from volrep.agent.operations.common import backing_up
from volrep.agent.replication import mending, ranking
from volrep.agent.replication.compare import answer
from volrep.agent.replication.messages import Answer, Commit, Probe, ProtocolError, Standing
from volrep.agent.replication.ranking import Copy
from volrep.agent.replication.succession import follow, standing_of
from volrep.agent.volume.backup import Backup

_log = logging.getLogger(__name__)


def copy_of(node: Node, _caller: Caller, volume: str) -> Copy:
    return ranking.copy_of(backing_up(node, volume, "failover")[1].replica)


def find_fresher(node: Node, backup: Backup, seconds: float) -> tuple[str, Copy] | None:
    descriptor, me = backup.descriptor, node.cluster.me
    others = [other for other in descriptor.backups if other != me]
    copies = node.cluster.ask_each(others, "copy", Copy, seconds, volume=descriptor.name)
    holder = ranking.worth_pulling(ranking.copy_of(backup.replica), copies, is_current=me in descriptor.current)
    return (holder, copies[holder]) if holder else None


def pull(node: Node, caller: Caller, backup: Backup, holder: str) -> tuple[str, Standing] | None:
    """A pull that fails leaves the copy as promotable as it was."""

    def compare(probe: Probe) -> Answer:
        with replica.lock:
            replica.grow(probe.sizes)
            return answer(replica.disks, probe)

    replica, done_bytes, name = backup.replica, 0, node.cluster.name_of(holder)
    with replica.lock:
        replica.recover()
        follow(replica, f"pull/{time.monotonic_ns()}", None)
    request = remote.Request(backup.descriptor.name, standing=standing_of(replica))
    with (
        contextlib.suppress(Closed, VolrepError, ProtocolError),
        remote.reading(node, holder, request, compare) as reader,
    ):
        offer, messages = reader
        for message in messages:
            with replica.lock:
                if isinstance(message, Commit):
                    mending.commit(replica, message)
                    return (holder, offer.standing) if offer.standing else None
                mending.mend(replica, patch := replica.unpack(message), message.sizes, None)
            done_bytes += len(patch.data)
            caller.progress(f"pulling what {name} has", done_bytes, offer.total_bytes)
    _log.warning("%s: the fresher copy on %s could not be pulled", backup.descriptor.name, name)
    return None
