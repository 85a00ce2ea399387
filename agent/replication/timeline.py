"""From stream time to wall time. No I/O.

Writes are stamped in stream time: a steady clock that starts at the primary's wall time, or at the last stream's end if
that is later. Lag, pacing and the spacing of recovery points use it as it is, so no jump of a clock can upset them.
Only a time that is shown or typed is converted, by adding the latest known correction of its stream. So when a clock is
put right, the points from before that are put right too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

SKEW_NS = 2_000_000_000
"""Clocks that differ by no more than this agree, and the primary's counts."""

UNMEASURED = 0
"""In place of a stream, for times from a primary whose release tells no corrections."""

BEFORE_PAUSE = -1
"""In place of a stream, for its times from before its clock stood still, as in a virtual machine that was paused."""

_MOST_SPANS = 64
_UNSAVED_NS = 60_000_000_000


class Span(msgspec.Struct, frozen=True):
    """The stream times from `since_ns` up to the next span's.

    `correction_ns` leads to the wall clock of the stream's primary, as it was at stream time `read_at_ns`.
    `own_correction_ns` leads to this node's, if it has compared the two.
    """

    stream: int
    since_ns: int
    correction_ns: int = 0
    read_at_ns: int = 0
    own_correction_ns: int | None = None

    @property
    def skew_ns(self) -> int:
        """How far this node's clock is ahead of the primary's, or 0 if they agree."""
        skew_ns = 0 if self.own_correction_ns is None else self.own_correction_ns - self.correction_ns
        return skew_ns if abs(skew_ns) > SKEW_NS else 0


class WallTime(NamedTuple):
    """`shown_ns` is by the primary's clock. The others differ from it where clocks disagree, or were not compared."""

    shown_ns: int
    earliest_ns: int
    latest_ns: int


def earliest_start_ns(saved_ns: int, saved_at_wall_ns: int, wall_ns: int) -> int:
    """Where the next stream's time begins if the wall clock is not past that. Writes may have followed the save."""
    return saved_ns + (min(max(0, wall_ns - saved_at_wall_ns), _UNSAVED_NS) if saved_at_wall_ns else 0)


def merged(ours: Sequence[Span], theirs: Sequence[Span]) -> list[Span]:
    """The last of `theirs` is the stream that runs now.

    It takes over any stream times that an earlier one had reached too, as after a kill or a restore. The points that
    lie there then seem later than they were, which never puts one before a time that it follows.
    """
    spans = {_key(span): span for span in ours}
    for told in theirs:
        known = spans.get(_key(told), replace(told, own_correction_ns=None))
        later = told if told.read_at_ns > known.read_at_ns else known
        spans[_key(told)] = replace(known, correction_ns=later.correction_ns, read_at_ns=later.read_at_ns)
    running = spans.pop(_key(theirs[-1]))
    earlier = sorted((span for span in spans.values() if span.since_ns < running.since_ns), key=lambda s: s.since_ns)
    return [*earlier, running][-_MOST_SPANS:]


def paused_after(spans: Sequence[Span], time_ns: int) -> list[Span]:
    """Splits the running stream's span, so that the correction for a pause does not move the times before it."""
    *earlier, running = spans
    if time_ns <= running.since_ns:
        return list(spans)
    return [*earlier, replace(running, stream=BEFORE_PAUSE), replace(running, since_ns=time_ns)]


def span_at(spans: Sequence[Span], time_ns: int) -> Span:
    return next((span for span in reversed(spans) if span.since_ns <= time_ns), Span(UNMEASURED, 0))


def wall_time(spans: Sequence[Span], time_ns: int, *, is_complete: bool = True) -> WallTime:
    """Unless `is_complete`, a later stream has begun of which nothing is known."""
    span, following = span_at(spans, time_ns), next((span for span in spans if span.since_ns > time_ns), None)
    corrections = [span.correction_ns + span.skew_ns]
    if span.stream == UNMEASURED and following:  # its primary may have been upgraded while the stream ran
        corrections += [following.correction_ns, following.correction_ns + following.skew_ns]
    if not is_complete and not following:
        corrections.append(0)
    differing = [found for found in corrections if abs(found - span.correction_ns) > SKEW_NS]
    possible = [span.correction_ns, *differing]
    return WallTime(time_ns + span.correction_ns, time_ns + min(possible), time_ns + max(possible))


def expired_before(spans: Sequence[Span], stream_limit_ns: int, wall_limit_ns: int) -> int:
    """The stream time before which everything is older than both limits. The second is on this node's wall clock.

    Stream time leaps where a stream begins under a clock that is ahead, and this node's clock may leap at any time.
    Neither ages the history alone.
    """
    for span, following in zip([Span(UNMEASURED, 0), *spans], spans, strict=False):
        if following.since_ns + following.correction_ns + following.skew_ns > wall_limit_ns:
            return min(stream_limit_ns, following.since_ns, wall_limit_ns - span.correction_ns - span.skew_ns)
    return stream_limit_ns


def _key(span: Span) -> tuple[int, int]:
    return span.stream, span.since_ns if span.stream in (UNMEASURED, BEFORE_PAUSE) else 0
