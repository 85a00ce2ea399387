"""The clock that leases run on, and times as they are shown."""

import time


def boot_time_ns() -> int:
    """Goes on through a suspend, and is never set. Other nodes' view of a lease runs out during a suspend too."""
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME)


def boot_time_seconds() -> float:
    return boot_time_ns() / 1e9


def iso_time(time_ns: int) -> str:
    """Rounded up, so that a point's own time leads back to that point."""
    seconds, milliseconds = divmod(-(-time_ns // 1_000_000), 1000)
    return f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(seconds))}.{milliseconds:03}Z"
