"""A backup's part in moving a volume off its primary's failed disk. See `primary/evacuation.py`."""

from volrep.agent.base.clock import boot_time_seconds
from volrep.agent.cluster.positions import Fork
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.volume.calls import Evacuate

_VALID_SECONDS = 10  # the primary repeats its request for as long as its applications wait


class Heir:
    def __init__(self) -> None:
        self._told: tuple[Evacuate, float] | None = None

    def note(self, request: Evacuate) -> None:
        self._told = request, boot_time_seconds()

    def keep_head(self, before: Descriptor, after: Descriptor) -> Descriptor:
        """`after` is `before` with this node as primary. The old one stays the head if nothing of its users is lost."""
        if not self._told or not before.is_direct or after.heads:
            return after
        request, told_at = self._told
        is_valid = request.primary_term == before.primary_term and boot_time_seconds() - told_at < _VALID_SECONDS
        if is_valid and request.attachment and _has_every_write(after.fork, request):
            return replace(after, heads={before.primary: request.attachment})
        return after


def _has_every_write(fork: Fork | None, request: Evacuate) -> bool:
    """Only the failure lies past that position, and a copy that got past it has been resynced from the failed disk."""
    return fork is not None and not fork.forced and fork.status is not None and fork.status.position == request.seen
