"""Which of two copies is the later one. Only lineage decides: generation, stream and offset, and never a clock."""

from collections.abc import Mapping

import msgspec

from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.messages import Origin
from volrep.agent.replication.succession import status_of


class Copy(msgspec.Struct, rename={"status": "standing"}):
    """A node's image of a volume. `time_ns` is only for display. Nodes of the first release send no `origin`."""

    status: ReplicaStatus
    time_ns: int
    origin: Origin | None = None
    is_primary: bool = False


def copy_of(replica: Replica) -> Copy:
    return Copy(status_of(replica), replica.state.time_ns, replica.state.origin)


def continues(copy: Copy, other: Copy) -> bool:
    """Whether `copy` is further along the history that `other` is on, and so has all of its flushed writes."""
    ours, theirs, origin = copy.status.position, other.status.position, _known_origin(copy)
    if ours is None or theirs is None:
        return False
    if origin and origin.past and not origin.past.includes(theirs, other.status.seen):
        return False
    if ours.stream == theirs.stream:
        return ours.offset > theirs.offset
    return origin is not None and theirs.stream in origin.streams[: origin.streams.index(ours.stream)]


def is_ahead(copy: Copy, other: Copy) -> bool:
    """Whether `copy` is later than `other`.

    It is False both ways if lineage cannot tell, as between a primary's streams from before and after it lost its log.
    """
    if continues(copy, other) or continues(other, copy):
        return continues(copy, other)
    ours, theirs = _known_origin(copy), _known_origin(other)
    if copy.status.position is not None and copy.status.position == other.status.position:
        return copy.is_primary and not _is_exact(other.status)
    if ours is not None and theirs is not None and ours.generation != theirs.generation:
        return ours.generation > theirs.generation
    return copy.is_primary and not other.is_primary


def latest(copies: Mapping[str, Copy]) -> str | None:
    """The node whose copy no other is ahead of. If there are several, the first of them."""
    best = None
    for node, copy in copies.items():
        if best is None or is_ahead(copy, copies[best]):
            best = node
    return best


def worth_pulling(ours: Copy, others: Mapping[str, Copy], *, is_current: bool) -> str | None:
    """The node to pull from before a failover, if any.

    A current (in-sync) backup replaces its image only with one that continues it.
    """
    is_better = continues if is_current else is_ahead
    exact = {node: copy for node, copy in others.items() if _is_exact(copy.status) and not copy.is_primary}
    return latest({node: copy for node, copy in exact.items() if is_better(copy, ours)})


def _is_exact(status: ReplicaStatus) -> bool:
    """Whether the image is whole, and is exactly what its position says."""
    return status.promotable and status.position is not None and not status.resyncing and not status.suspect


def _known_origin(copy: Copy) -> Origin | None:
    """The copy's origin, or None if it is out of date.

    A primary of the first release moves a copy on to its own stream without sending a new origin.
    """
    origin, position = copy.origin, copy.status.position
    return origin if origin and (position is None or position.stream in origin.streams) else None
