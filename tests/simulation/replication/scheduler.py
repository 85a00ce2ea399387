"""Runs every thread of every agent as a greenlet, in an order that a seed decides.

A thread runs until it waits or is pre-empted. When none can run, the clock jumps to the next timer. The threads of a
dead process are never resumed while the history lasts, so their `finally` blocks cannot touch a disk or a link.
"""

import traceback
from heapq import heappop, heappush
from itertools import count

from greenlet import GreenletExit, getcurrent, greenlet

from simulation.replication.machine import SECOND, Violation

_TURN_NS = 3000
_MOST_TURNS_WITHOUT_REST = 100_000
_MOST_STEPS_IN_A_TURN = 50_000


class Process:
    """One life of an agent. `parked` are the threads that would have run while it was frozen."""

    def __init__(self, name, machine):
        self.name, self.machine = name, machine
        self.is_dead = self.is_frozen = False
        self.parked = []


class Task:
    """A thread. While it waits with no time limit for a lock or another thread, `awaits` is that."""

    __slots__ = ("awaits", "greenlet", "is_blocked", "is_done", "joiners", "name", "process", "thread", "waits")

    def __init__(self, process, name):
        self.process, self.name, self.joiners, self.waits = process, name, [], 0
        self.greenlet = self.awaits = self.thread = None
        self.is_blocked = self.is_done = False

    @property
    def owner(self):
        """Whom those that await this task wait for, as with a lock."""
        return self

    def stack(self):
        frame = self.greenlet.gr_frame
        return f"{self.process.name}/{self.name}:\n" + "".join(traceback.format_stack(frame)[-8:] if frame else [])


class Scheduler:
    """Whoever calls `run` is the driver. It is the `current` task whenever no thread is, and it cannot wait."""

    active = None

    def __init__(self, clock, random):
        self.clock, self.random = clock, random
        self.driver = self.current = Task(Process("driver", None), "driver")
        self.driver.greenlet = getcurrent()
        self.tasks = {}
        self.is_over = False
        self._ready, self._timers, self._numbers = [], [], count()
        self._violation, self._steps, self._turns = None, 0, 0
        Scheduler.active = self

    def spawn(self, process, name, action, *arguments):
        def run():
            try:
                action(*arguments)
            except Violation as violation:
                self.fail(violation)
            except Exception as error:
                self.fail(Violation(f"the thread {name} of {process.name} died of {error!r}"), error)
            task.is_done = True
            self.tasks.pop(task, None)
            self.wake_all(task.joiners)

        task = Task(process, name)
        task.greenlet, self.tasks[task] = greenlet(run, self.driver.greenlet), None
        self._ready.append(task)
        return task

    def fail(self, violation, cause=None):
        """Ends the run once the current thread has had its turn."""
        if not self._violation and not self.is_over:
            violation.__cause__ = cause or violation.__cause__
            self._violation = violation

    def after(self, delay_ns, action):
        """`action` runs outside any thread, and cannot wait."""
        heappush(self._timers, (self.clock.now_ns + delay_ns, next(self._numbers), action, None))

    def block(self, seconds=None):
        """Until the current thread is woken, or its own clock has counted `seconds`."""
        task = self.current
        if self.is_over:
            raise GreenletExit
        if task is self.driver:
            raise RuntimeError("the driver cannot wait")
        task.is_blocked = True
        task.waits += 1
        if seconds is not None:
            due_ns = self.clock.now_ns + int(seconds * SECOND / task.process.machine.rate) + 1000
            heappush(self._timers, (due_ns, next(self._numbers), task, task.waits))
        self.driver.greenlet.switch()

    def wait_in(self, waiters, seconds=None):
        """True if `wake_all` ended the wait."""
        waiters.append(task := self.current)
        self.block(seconds)
        if task in waiters:
            waiters.remove(task)
            return False
        return True

    def wait_for_owner(self, held, waiters):
        """Waits with no time limit for a lock or a task."""
        task = other = self.current
        task.awaits, chain = held, []
        while other and other.awaits and other not in chain:
            chain.append(other)
            other = other.awaits.owner
        if other is task and not self.is_over:
            raise Violation("a deadlock:\n" + "".join(member.stack() for member in chain))
        self.wait_in(waiters)
        task.awaits = None

    def wake_all(self, waiters):
        for task in waiters:
            if task.is_blocked:
                task.is_blocked = False
                self._ready.append(task)
        waiters.clear()

    def count_step(self):
        self._steps += 1
        if self.is_over and self.current is not self.driver:
            raise GreenletExit
        if self._steps > _MOST_STEPS_IN_A_TURN and self.current is not self.driver:
            raise Violation("a loop does not end")

    def kill(self, process):
        """Does not return to a thread of that process."""
        process.is_dead = True
        if self.current.process is process:
            self.block()

    def thaw(self, process):
        process.is_frozen = False
        self._ready += process.parked
        process.parked = []

    def run(self, duration_ns, until=None):
        """Returns whether `until`, which is asked after every turn, ended the run early."""
        clock, ready, timers, random = self.clock, self._ready, self._timers, self.random.random
        end_ns = clock.now_ns + duration_ns
        while True:
            while timers and timers[0][0] <= clock.now_ns:
                _, _, due, waits = heappop(timers)
                if waits is None:
                    due()
                elif due.is_blocked and due.waits == waits:
                    due.is_blocked = False
                    ready.append(due)
            if self._violation:
                raise self._violation
            if until and until():
                return True
            if clock.now_ns >= end_ns:
                return False
            if ready:
                self._give_turn(ready.pop(int(random() * len(ready))))
            else:
                clock.now_ns, self._turns = min(timers[0][0], end_ns) if timers else end_ns, 0

    def close(self):
        """Unwinds every thread, as their stacks would otherwise never be freed."""
        self.is_over = True
        while self.tasks:
            self.current, _ = self.tasks.popitem()
            self.current.greenlet.throw()
        self.current = self.driver

    def _give_turn(self, task):
        process = task.process
        if process.is_dead:
            return
        if process.is_frozen:
            process.parked.append(task)
            return
        self._turns += 1
        if self._turns > _MOST_TURNS_WITHOUT_REST:
            raise Violation(f"the threads never rest, such as {task.stack()}")
        self.clock.now_ns += _TURN_NS
        self.current, self._steps = task, 0
        task.greenlet.switch()
        self.current = self.driver
