"""The recent rate of a counter."""

import threading
import time
from collections import deque

_SPAN_SECONDS, _STEP_SECONDS = 5.0, 0.5


class Meter:
    def __init__(self) -> None:
        self._samples: deque[tuple[float, int]] = deque()
        self._lock = threading.Lock()

    def sample(self, count: int) -> float:
        """Notes the counter, and returns its rise each second over the last few."""
        now = time.monotonic()
        with self._lock:
            samples = self._samples
            if not samples or now - samples[-1][0] >= _STEP_SECONDS:
                samples.append((now, count))
            while len(samples) > 2 and now - samples[1][0] >= _SPAN_SECONDS:
                samples.popleft()
            then, before = samples[0]
        return (count - before) / (now - then) if now - then >= _STEP_SECONDS / 2 else 0.0
