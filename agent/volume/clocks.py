"""Measures and stores the corrections that `replication.timeline` applies: on the primary, and on each backup."""

import contextlib
import threading
from collections.abc import Callable

import msgspec
from msgspec.structs import replace

from volrep.agent.base.clock import boot_time_ns, wall_offset_ns
from volrep.agent.base.errors import VolrepError
from volrep.agent.base.units import about_duration
from volrep.agent.replication import timeline
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.timeline import UNMEASURED, Span, WallTime
from volrep.agent.rpc.peers import NoSuchMethod
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.context import Context

_ANSWER_SECONDS = 1.0
_NOISE_NS = 5_000_000
"""A smaller change is ignored, so that a point keeps the time that it was listed with."""
_OWN_NOISE_NS = 500_000_000
"""Half of the longest round trip."""


class ClockReading(msgspec.Struct):
    now_ns: int
    spans: list[Span]


class ReadClock(Request[ClockReading], method="read_clock"):
    """A backup asks its primary, and says how far ahead it last found its own clock."""

    volume_id: str
    node: str
    skew_ns: int


class PrimaryClock:
    def __init__(self, context: Context, stream: int, now_ns: Callable[[], int]) -> None:
        self._home, self._now_ns, self._lock = context.home, now_ns, threading.Lock()
        self._spans = timeline.merged(context.home.local.clocks, [Span(stream, now_ns())])
        self._skews_ns: dict[str, int] = {}
        self.save()

    def wall_ns(self, time_ns: int) -> int:
        return timeline.wall_time(self._measured(), time_ns).shown_ns

    def answer(self, request: ReadClock) -> ClockReading:
        self._skews_ns[request.node] = request.skew_ns
        return ClockReading(self._now_ns(), self._measured())

    def warning_of(self, node: str) -> str | None:
        if not (skew_ns := self._skews_ns.get(node)):
            return None
        how = f"{about_duration(abs(skew_ns) / 1e9)} {'ahead of' if skew_ns > 0 else 'behind'}"
        return f"its clock is {how} the primary's, so `--at` may not know what a time means. Run NTP on both"

    def save(self) -> None:
        self._home.save_if_possible(clocks=self._measured())

    def _measured(self) -> list[Span]:
        with self._lock:
            *earlier, running = self._spans
            if abs((correction_ns := wall_offset_ns(self._now_ns)) - running.correction_ns) > _NOISE_NS:
                self._spans = [*earlier, replace(running, correction_ns=correction_ns, read_at_ns=self._now_ns())]
            return self._spans


class BackupClock:
    """When this node's own clock is set, the streams that it has compared since it was opened follow."""

    def __init__(self, context: Context, replica: Replica) -> None:
        self._context, self._replica, self._lock = context, replica, threading.Lock()
        self._spans, self._compared = context.home.local.clocks, set[int]()
        self._offset_ns, self._heard_ns = wall_offset_ns(boot_time_ns), 0

    def compare_soon(self) -> None:
        if self._context.cluster.is_online(self._context.descriptor.primary):
            threading.Thread(target=self.compare, name="clock", daemon=True).start()

    def compare(self) -> None:
        """Waits up to a second for the primary, and once more if it has news for the primary's `status`."""
        with contextlib.suppress(VolrepError):
            told_ns = self._ask()
            if bool(told_ns) != bool(self._skew_ns()):
                self._ask()

    def save(self) -> None:
        self._context.home.save_if_possible(clocks=self._current())

    def wall_ns(self, time_ns: int) -> int:
        return self.wall_time(time_ns).shown_ns

    def wall_time(self, time_ns: int, *, for_age: bool = False) -> WallTime:
        """An age is counted on this node's clock, so it is exact where this node has compared that with the stream."""
        spans = self._current()
        found = timeline.wall_time(spans, time_ns, is_complete=self._is_complete(spans))
        if for_age and (span := timeline.span_at(spans, time_ns)).stream in self._compared and self._is_complete(spans):
            own_ns = found.shown_ns + span.skew_ns
            return WallTime(found.shown_ns, own_ns, own_ns)
        return found

    def expired_before(self, stream_limit_ns: int, wall_limit_ns: int) -> int:
        """Nothing expires while the copy is at a stream whose start may have been a leap."""
        spans = self._current()
        return timeline.expired_before(spans, stream_limit_ns, wall_limit_ns) if self._is_complete(spans) else 0

    def _is_complete(self, spans: list[Span]) -> bool:
        position = self._replica.state.position
        if not spans or position is None or spans[-1].stream == UNMEASURED:
            return True
        return any(span.stream == position.stream for span in spans)

    def _skew_ns(self) -> int:
        spans = self._current()
        return spans[-1].skew_ns if spans else 0

    def _ask(self) -> int:
        """Returns the skew that the primary was told."""
        cluster, descriptor, skew_ns = self._context.cluster, self._context.descriptor, self._skew_ns()
        asked_at_ns, copy_time_ns = boot_time_ns(), self._replica.state.time_ns
        try:
            reading = cluster.ask(descriptor.primary, ReadClock(descriptor.id, cluster.me, skew_ns), _ANSWER_SECONDS)
        except NoSuchMethod:
            with self._lock:
                if self._spans and self._spans[-1].stream != UNMEASURED:
                    self._spans = timeline.merged(self._spans, [Span(UNMEASURED, copy_time_ns + 1)])
            return 0
        if reading.spans and (round_trip_ns := boot_time_ns() - asked_at_ns) <= 2 * _OWN_NOISE_NS:
            self._take(reading, asked_at_ns + round_trip_ns // 2)
        return skew_ns

    def _take(self, reading: ClockReading, read_at_boot_ns: int) -> None:
        self._current()
        with self._lock:
            spans, stream = self._spans, reading.spans[-1].stream
            own_ns, before_ns = read_at_boot_ns + self._offset_ns - reading.now_ns, None
            if stream in self._compared and spans[-1].stream == stream:
                before_ns = spans[-1].own_correction_ns
            if before_ns is not None and own_ns - before_ns > timeline.SKEW_NS:
                spans = timeline.paused_after(spans, self._heard_ns)
            *earlier, running = timeline.merged(spans, reading.spans)
            if running.own_correction_ns is None or abs(own_ns - running.own_correction_ns) > _OWN_NOISE_NS:
                running = replace(running, own_correction_ns=own_ns)
            self._spans, self._heard_ns = [*earlier, running], reading.now_ns
            self._compared.add(running.stream)

    def _current(self) -> list[Span]:
        with self._lock:
            if abs(step_ns := wall_offset_ns(boot_time_ns) - self._offset_ns) > _OWN_NOISE_NS:
                self._offset_ns += step_ns
                self._spans = [
                    replace(span, own_correction_ns=span.own_correction_ns + step_ns)
                    if span.stream in self._compared and span.own_correction_ns is not None
                    else span
                    for span in self._spans
                ]
            return self._spans
