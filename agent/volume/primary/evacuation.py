"""Moving a volume off its primary's failed disk, while the requests that met the failure wait in the keeper.

    suspended -> the backups get the rest of the log -> they are told -> the lease runs out -> one claims the volume

The primary's part needs neither its disk nor a quorum, since its state directory may have failed too. It is the
backup's swap that lists the old primary as a head. Nothing here is trusted for safety: the new primary admits that
head only if it has the stream up to where the applications had seen it.
"""

import contextlib
import errno
import logging
import threading
import time
from collections.abc import Callable

from volrep.agent.base.clock import boot_time_ns
from volrep.agent.cluster.positions import Position
from volrep.agent.replication.primary.in_sync import Reach
from volrep.agent.volume.calls import Evacuate
from volrep.agent.volume.frontends.served import Frontends
from volrep.agent.volume.primary.context import PrimaryContext

_SUSPENSION_NS = 30_000_000_000
_TAKEOVER_NS = 8_000_000_000  # of that, what is left for the lease to run out and for the claim
_PATIENCE_NS, _OTHERS_NS = 4_000_000_000, 2_000_000_000
_ANSWER_SECONDS, _USERS_SECONDS, _POLL_SECONDS = 1.0, 1.0, 0.05
_log = logging.getLogger(__name__)


class Evacuation:
    def __init__(self, shared: PrimaryContext, frontends: Frontends, reach: Callable[[], dict[str, Reach]]) -> None:
        self._shared, self._ring, self._frontends, self._reach = shared, shared.ring, frontends, reach
        self._request: Evacuate | None = None
        self._has_given_up = False

    @property
    def attachment(self) -> int:
        """The number under which this write path's frontends go on as a head. A restarted agent finds the same."""
        return self._ring.stream % (1 << 52) + 1

    def arm(self) -> None:
        """Tells the shim whether to suspend at an error. Several heads outlive a failover only with write-through."""
        descriptor = self._shared.descriptor
        self._has_given_up &= self._shared.health.is_suspect
        can_move = descriptor.rules.lease and bool(descriptor.backups) and not self._has_given_up
        can_move &= len(descriptor.heads) < 2 or descriptor.writes_through
        self._ring.limit_suspension(_SUSPENSION_NS if can_move else 0)

    def prepare(self, is_superseded: Callable[[], bool]) -> bool:
        """Returns whether a backup has every acknowledged write, and is ready to take over. It is tried once."""
        ring, name = self._ring, self._shared.descriptor.name
        ring.suspend_after(errno.EIO)
        if self._request or (ends_ns := ring.suspended_until_ns) is None:
            return False
        _log.error("%s: this node's disk gives errors, so I/O waits for a backup to take over", name)
        position, descriptor = Position(ring.stream, ring.sound_head()), self._shared.descriptor
        self._shared.source.hurry_until = ring.head
        ring.poke()
        attachment = self.attachment if self._frontends.are_offered and self._has_users() else 0
        self._request = Evacuate(name, descriptor.primary_term, position, attachment)
        return self._await_heir(position.offset, ends_ns - _TAKEOVER_NS, is_superseded)

    def remind(self) -> None:
        """A backup keeps the request in memory alone, and its agent may have restarted."""
        if self._ring.is_suspended:
            self._tell_backups()

    def resume(self) -> None:
        """The request that met the error gets it, and so do later ones until the disk has been quiet for a while."""
        if self._ring.has_suspension:
            _log.error("%s: no backup has taken over, so I/O goes on with this disk", self._shared.descriptor.name)
        self._request, self._has_given_up = None, True
        self._ring.limit_suspension(0)
        self._ring.resume()

    def abandon(self) -> None:
        """For frontends that are about to close, so no request may go on waiting in them."""
        self._ring.limit_suspension(0)
        self._ring.fail_suspended()

    def _await_heir(self, offset: int, deadline_ns: int, is_superseded: Callable[[], bool]) -> bool:
        """Goes on for as long as a current backup gets further. The others get a moment, as any of them may claim."""
        began_ns = progressed_ns = boot_time_ns()
        furthest = 0
        while (current := self._shared.descriptor.current) and self._ring.is_suspended:
            if is_superseded():
                return True
            now_ns = boot_time_ns()
            durable = {node: at.durable for node, at in self._reach().items() if node in current and at.streaming}
            complete = [node for node in durable if durable[node] == offset]
            if complete and (len(complete) == len(current) or now_ns - began_ns >= _OTHERS_NS):
                answers = self._tell_backups()  # an earlier release gives none, and would keep no head if it claimed
                if set(complete) <= answers.keys() and any(answers[node] for node in complete):
                    return True
            if (reached := max(durable.values(), default=0)) > furthest:
                furthest, progressed_ns = reached, now_ns
            if now_ns >= min(deadline_ns, progressed_ns + _PATIENCE_NS):
                break
            time.sleep(_POLL_SECONDS)
        return False

    def _tell_backups(self) -> dict[str, bool]:
        shared, request = self._shared, self._request
        return shared.cluster.ask_each(shared.descriptor.current, request, _ANSWER_SECONDS) if request else {}

    def _has_users(self) -> bool:
        """Looking for them asks the file for its attributes. If no thread is free to answer, that shows a user too."""

        def look() -> None:
            with contextlib.suppress(OSError):
                found.append(bool(self._frontends.users(0)))

        found: list[bool] = []
        looking = threading.Thread(target=look, name="users", daemon=True)
        looking.start()
        looking.join(_USERS_SECONDS)
        return all(found)
