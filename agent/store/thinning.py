"""How far apart recovery points lie, by their age. No I/O.

Time is cut into intervals, and of the points in one interval only the last stays. The intervals of each tier are whole
multiples of those before, so a point that a coarser tier needs has survived every finer one. Whatever is written later,
and however often, the last point before a moment thus lies at most one interval and one `spacing_ns` before it.
"""

from collections.abc import Callable

_SECOND_NS = 1_000_000_000
_MINUTE_NS, _HOUR_NS, _DAY_NS = 60 * _SECOND_NS, 3600 * _SECOND_NS, 86_400 * _SECOND_NS

TIERS = (
    (_HOUR_NS, 5 * _MINUTE_NS),
    (3 * _HOUR_NS, _HOUR_NS),
    (_DAY_NS, 6 * _HOUR_NS),
    (3 * _DAY_NS, _DAY_NS),
    (14 * _DAY_NS, 4 * _DAY_NS),
)
"""From each age on, one point for each such interval."""


def spacing_ns(history_ns: int) -> int:
    """The least time between new points, for a history of that length."""
    return min(max(_SECOND_NS, history_ns // 3600), _MINUTE_NS)


class Schedule:
    """`time_at_age` gives the time before which everything is surely older than that age."""

    def __init__(self, time_at_age: Callable[[int], int]) -> None:
        self._limits = [(time_at_age(age_ns), interval_ns) for age_ns, interval_ns in TIERS]

    def is_surplus(self, time_ns: int, following_ns: int) -> bool:
        """Whether a point may go, given the time of the next. Times that do not advance say nothing, so those stay."""
        return time_ns < following_ns and any(
            following_ns < limit_ns and time_ns // interval_ns == following_ns // interval_ns
            for limit_ns, interval_ns in self._limits
        )
