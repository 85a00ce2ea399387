"""A machine's clocks, and the instant before each I/O step, at which anything may happen."""

import errno
import os
from collections import Counter
from contextlib import contextmanager

SECOND = 1_000_000_000
EPOCH_NS = 1_700_000_000 * SECOND

_STEP_NS = 2000
_MAX_STEPS_PER_ACTION = 20_000


class Violation(Exception):
    """A promise was broken."""


class Crash(BaseException):
    """Unwinds the code that was running on a machine when it died."""


class Clock:
    def __init__(self):
        self.now_ns = SECOND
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
    """It dies after `fuse` more steps. `failures` counts the steps of each device that are still to fail.
    `meddle` stands for the machine's other threads."""

    def __init__(self, clock, random):
        self.clock, self.random = clock, random
        self.rate, self.wall_offset_ns = random.uniform(0.98, 1.02), random.randrange(-5 * SECOND, 5 * SECOND)
        self.is_dying = self.has_changed = False
        self.fuse = self.meddle = None
        self.failures = Counter()
        self.steps = 0

    def boot_ns(self):
        return int(self.clock.now_ns * self.rate)

    def wall_ns(self):
        return EPOCH_NS + self.clock.now_ns + self.wall_offset_ns

    def step(self):
        if self.clock.is_paused:
            return
        self.clock.now_ns += _STEP_NS
        self.steps += 1
        if self.steps > _MAX_STEPS_PER_ACTION:
            raise Violation("a loop does not end")
        if self.fuse is not None:
            self.fuse -= 1
            self.is_dying |= self.fuse < 0
        if self.is_dying:
            raise Crash
        if self.meddle:
            self.meddle()

    def failure(self, device):
        """The error with which this step of the device fails, if it does."""
        if self.clock.is_paused or not self.failures.get(device) or self.random.random() < 0.4:
            return None
        self.failures[device] -= 1
        code = self.random.choice([errno.EIO, errno.ENOSPC])
        return OSError(code, os.strerror(code))
