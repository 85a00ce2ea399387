"""A machine's clocks, and the instant before each I/O step, at which anything may happen."""

import errno
import os
from collections import Counter
from contextlib import contextmanager

from simulation.replication.fullness import Space

SECOND = 1_000_000_000
MILLISECOND = SECOND // 1000
EPOCH_NS = 1_700_000_000 * SECOND

_STEP_NS = 2000


class Violation(BaseException):
    """A promise was broken. It is no `Exception`, so that no handler in the agent can swallow it."""


class Clock:
    def __init__(self):
        self.now_ns = 1000 * SECOND
        self.is_paused = False

    @contextmanager
    def paused(self):
        """For looking at a machine without anything happening to it."""
        before, self.is_paused = self.is_paused, True
        try:
            yield
        finally:
            self.is_paused = before


class Machine:
    """`failures` counts the steps of each device that are still to fail. Those in `broken` fail for good.
    `interrupt` is called at each step, and may pre-empt the running thread or never return."""

    def __init__(self, clock, random):
        self.clock, self.random = clock, random
        self.rate = random.uniform(0.98, 1.02)
        self.wall_offset_ns = random.randrange(-SECOND, SECOND) * random.choice([1, 1, 1, 5])
        self.has_changed = False
        self.failures, self.broken, self.space = Counter(), set(), Space()
        self.interrupt = self.on_failure = lambda: None
        self._boot_offset_ns = 0

    def boot_ns(self):
        return int(self.clock.now_ns * self.rate) + self._boot_offset_ns

    def wall_ns(self):
        return EPOCH_NS + self.clock.now_ns + self.wall_offset_ns

    def set_rate(self, rate):
        before, self.rate = self.boot_ns(), rate
        self._boot_offset_ns += before - self.boot_ns()

    def step(self):
        if not self.clock.is_paused:
            self.clock.now_ns += _STEP_NS
            self.interrupt()

    def failure(self, device):
        """The error with which this step of the device fails, if it does."""
        if self.clock.is_paused:
            return None
        if device in self.broken:
            code = errno.EIO
        elif device == "store" and not self.space.take():
            code = errno.ENOSPC
        elif self.failures.get(device) and self.random.random() < 0.6:
            self.failures[device] -= 1
            code = self.random.choice([errno.EIO, errno.ENOSPC])
        else:
            return None
        self.on_failure()
        return OSError(code, os.strerror(code))
