"""The part of a volume's lifecycle that watches a primary's disk, and has it leave one that fails. It does no I/O.

    SERVING --(requests are suspended, or the probes fail)--> SUSPENDED --(no backup can take over)--> SERVING
                                                                  '--> GIVING_WAY --> STEPPING_DOWN

A primary that gives way and is not replaced serves again, unless its disk still fails.
"""

from volrep.agent.cluster.records import Descriptor
from volrep.agent.volume.lifecycle_terms import Facts, Turn

_PROBE_SECONDS, _FAILED_PROBE_SECONDS = 0.25, 1.0
_GIVING_WAY_SECONDS = 10.0  # a fenced primary meets no more errors, so it must not take that for a recovery too soon


def must_give_way(descriptor: Descriptor, *, disk_has_failed: bool) -> bool:
    return disk_has_failed and descriptor.settings.failover == "auto" and bool(descriptor.current)


class DiskWatch:
    def __init__(self) -> None:
        self._probe_at = 0.0

    def must_evacuate(self, facts: Facts) -> bool:
        return facts.has_suspension or must_give_way(facts.descriptor, disk_has_failed=facts.disk_has_failed)

    def may_serve_again(self, turn: Turn, gave_way_at: float) -> bool:
        is_lost = must_give_way(turn.facts.descriptor, disk_has_failed=turn.facts.disk_has_failed)
        return not is_lost and turn.is_due(gave_way_at + _GIVING_WAY_SECONDS)

    def is_probe_due(self, turn: Turn) -> bool:
        return turn.is_due(self._probe_at)

    def probed(self, facts: Facts) -> None:
        self._probe_at = facts.now + (_FAILED_PROBE_SECONDS if facts.disk_has_failed else _PROBE_SECONDS)
