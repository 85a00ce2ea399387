"""A cap on bytes per second that several connections share."""

import threading
import time

_BURST_SECONDS = 0.05


class Pacer:
    def __init__(self, bytes_per_second: int | None = None) -> None:
        self.bytes_per_second = bytes_per_second
        self._lock = threading.Lock()
        self._free_at = 0.0

    @property
    def burst_bytes(self) -> int | None:
        rate = self.bytes_per_second
        return None if rate is None else max(256, int(rate * _BURST_SECONDS))

    def reserve(self, count: int) -> float:
        """Books `count` bytes, and returns the monotonic time from which they may be sent."""
        rate = self.bytes_per_second
        if rate is None:
            return 0.0
        with self._lock:
            start = max(self._free_at, time.monotonic() - _BURST_SECONDS)
            self._free_at = start + count / rate
            return start
