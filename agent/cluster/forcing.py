"""Making a quorum of the nodes that answer, for `--force`."""

from collections.abc import Collection

from volrep.agent.cluster.cluster import Cluster, Ping, QuorumLost
from volrep.agent.cluster.records import Descriptor, replace

TRIAL_SECONDS = 2.5

_PING_SECONDS, _FORCE_SECONDS = 1.0, 10.0


def answering(cluster: Cluster, nodes: Collection[str]) -> list[str]:
    return list(cluster.ask_each(nodes, Ping(), _PING_SECONDS))


def force_quorum(cluster: Cluster) -> bool:
    """Leaves a quorum that exists alone. Returns whether one had to be forced.

    Callers take turns, so that failovers which run side by side share one new quorum.
    """
    present = answering(cluster, cluster.members.nodes)
    with cluster.forcing:
        try:
            if cluster.metadata.has_quorum():
                cluster.change_members(lambda members: members, TRIAL_SECONDS)
                return False
        except QuorumLost:
            pass
        cluster.force([node for node in cluster.members.nodes if node not in present], _FORCE_SECONDS)
        cluster.try_refresh(TRIAL_SECONDS)
        doubtful = {
            volume.id: volume.revision
            for volume in cluster.volumes.values()
            if volume.rules and (volume.primary not in present or not knows_current(cluster, volume))
        }
        if doubtful:
            cluster.change_members(lambda members: replace(members, forced_past=doubtful), _FORCE_SECONDS)
    return True


def knows_current(cluster: Cluster, descriptor: Descriptor) -> bool:
    """Whether its list of current backups is the last one that its primary made."""
    return cluster.members.forced_past.get(descriptor.id) != descriptor.revision
