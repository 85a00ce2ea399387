"""The clock that leases run on, and times as they are shown."""

import time


def boot_time_ns() -> int:
    """A clock that is never set and that counts a suspend, during which a lease also expires on other nodes."""
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME)


def boot_time_seconds() -> float:
    return boot_time_ns() / 1e9


def iso_time(time_ns: int) -> str:
    """Rounds up, so that the time shown for a recovery point selects that same point when it is typed back."""
    seconds, milliseconds = divmod(-(-time_ns // 1_000_000), 1000)
    return f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(seconds))}.{milliseconds:03}Z"
