"""Keeping a backup's history within its limits: dropping the oldest points, and thinning the rest."""

import contextlib
import logging
import time

from volrep.agent.base.clock import boot_time_seconds
from volrep.agent.base.errors import describe
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.history import History
from volrep.agent.store.thinning import Schedule
from volrep.agent.volume.backup.downlink import Downlink
from volrep.agent.volume.clocks import BackupClock
from volrep.agent.volume.host import Host

_THINNING_SECONDS, _YIELD_SECONDS, _PAUSE_SECONDS = 0.5, 0.001, 600
_END_OF_TIME_NS = 1 << 64
_log = logging.getLogger(__name__)


class Pruning:
    """Callers hold the replica's lock, except for `begin` and `thin`."""

    def __init__(self, host: Host, replica: Replica, clock: BackupClock, downlink: Downlink) -> None:
        self._host, self._replica, self._clock, self._downlink = host, replica, clock, downlink
        self._paused_until = 0.0

    def begin(self, *, is_promoted: bool) -> None:
        """Under a retention, the image and the points that this node has already are kept from now on.

        A node that `is_promoted` may have handed its history over already, and must not begin another.
        """
        replica = self._replica
        with replica.lock, contextlib.suppress(OSError):
            if history := replica.cow.history:
                history.stamp_older_points(self._clock.wall_ns)
            if not is_promoted:
                replica.add_due_point()

    def end(self) -> None:
        if history := self._replica.cow.history:
            with contextlib.suppress(OSError):
                history.save_clock(at_once=True)

    def prune(self) -> None:
        """Raises `OSError`."""
        replica, keeping = self._replica, self._replica.keeping
        if not (history := replica.cow.history):
            return
        if retention := history.retention:
            is_wanted = keeping.history_ns and not retention.is_full
            oldest_ns = self._stream_time_at(keeping.history_ns) if is_wanted else _END_OF_TIME_NS
            # Even a deletion needs room, and nothing else would end a standstill on a full disk.
            self._host.with_reserve(lambda: history.prune(oldest_ns, keeping.history_bytes))
            with contextlib.suppress(OSError):
                history.stamp_older_points(self._clock.wall_ns)
                history.save_clock()
                if not self._downlink.failure:
                    replica.add_due_point()
        elif keeping.history_ns:
            history.prune(self._stream_time_at(keeping.history_ns), keeping.history_bytes)
        else:
            replica.cow.drop_history()

    def pause_thinning(self) -> None:
        """A failover has chosen a point."""
        self._paused_until = boot_time_seconds() + _PAUSE_SECONDS

    def thin(self) -> None:
        """For a moment, and in small pieces between which the link gets its turn. Failing costs only space."""
        replica, deadline = self._replica, boot_time_seconds() + _THINNING_SECONDS
        while self._paused_until <= boot_time_seconds() < deadline and replica.lock.acquire(timeout=1):
            try:
                if not (history := replica.cow.history) or not history.thin(self._schedule(history)):
                    return
            except OSError as error:
                _log.debug("the history cannot be thinned: %s", describe(error))
                return
            finally:
                replica.lock.release()
            time.sleep(_YIELD_SECONDS)

    def _schedule(self, history: History) -> Schedule:
        if retention := history.retention:
            return Schedule(lambda age_ns: retention.running_ns() - age_ns)
        return Schedule(self._stream_time_at)

    def _stream_time_at(self, age_ns: int) -> int:
        return self._clock.expired_before(self._downlink.primary_time_ns() - age_ns, time.time_ns() - age_ns)
