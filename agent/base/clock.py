"""The clock that leases run on, and times as they are shown."""

import time
from collections.abc import Callable


def boot_time_ns() -> int:
    """A clock that is never set and that counts a suspend, during which a lease also expires on other nodes."""
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME)


def boot_time_seconds() -> float:
    return boot_time_ns() / 1e9


def wall_offset_ns(steady_ns: Callable[[], int]) -> int:
    """How far the wall clock is ahead of a steady one. Of three readings, the one that was least interrupted counts."""
    readings = [(steady_ns(), time.time_ns(), steady_ns()) for _ in range(3)]
    before_ns, wall_ns, after_ns = min(readings, key=lambda reading: reading[2] - reading[0])
    return wall_ns - (before_ns + after_ns) // 2


def iso_time(time_ns: int) -> str:
    """Rounds up, so that the time shown for a recovery point selects that same point when it is typed back."""
    seconds, milliseconds = divmod(-(-time_ns // 1_000_000), 1000)
    return f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(seconds))}.{milliseconds:03}Z"
