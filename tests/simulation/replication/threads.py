"""What the agent uses of `threading`, `queue` and `concurrent.futures`, on the simulator's scheduler."""

import concurrent.futures
import queue
from collections import deque
from types import GenericAlias

from simulation.replication.machine import SECOND
from simulation.replication.scheduler import Scheduler


def _deadline(seconds):
    """A function that gives what is left of a time limit, on the clock of the current thread."""
    if seconds is None:
        return lambda: None
    boot_ns = Scheduler.active.current.process.machine.boot_ns
    end_ns = boot_ns() + seconds * SECOND
    return lambda: max(0, end_ns - boot_ns()) / SECOND


class Thread:
    def __init__(self, target, args=(), kwargs=None, name="thread", daemon=None):
        self.name, self._task = name, None
        self._run = lambda: target(*args, **(kwargs or {}))

    def start(self):
        scheduler = Scheduler.active
        self._task = scheduler.spawn(scheduler.current.process, self.name, self._run)
        self._task.thread = self

    def is_alive(self):
        return self._task is not None and not self._task.is_done

    def join(self, timeout=None):
        task, scheduler = self._task, Scheduler.active
        if task is None or task is scheduler.current:
            raise RuntimeError("cannot join this thread")
        if not task.is_done and timeout is None:
            scheduler.wait_for_owner(task, task.joiners)
        elif not task.is_done:
            scheduler.wait_in(task.joiners, timeout)


def current_thread():
    return Scheduler.active.current.thread


class Lock:
    __slots__ = ("_waiters", "depth", "owner")

    def __init__(self):
        self.owner, self.depth, self._waiters = None, 0, []

    def acquire(self, blocking=True, timeout=-1):
        if self.owner and not (blocking and self._wait(timeout)):
            return False
        self.owner, self.depth = Scheduler.active.current, 1
        return True

    def release(self, *_):
        if not self.owner and not Scheduler.active.is_over:
            raise RuntimeError("release of a lock that is not held")
        self.depth -= 1
        if self.depth <= 0:
            self.owner = None
            if self._waiters:
                Scheduler.active.wake_all(self._waiters)

    def locked(self):
        return self.owner is not None

    __enter__, __exit__ = acquire, release

    def _wait(self, timeout):
        scheduler = Scheduler.active
        if scheduler.is_over:
            return True
        left = _deadline(None if timeout < 0 else timeout)
        while self.owner:
            if (seconds := left()) is None:
                scheduler.wait_for_owner(self, self._waiters)
            elif not seconds or not scheduler.wait_in(self._waiters, seconds):
                break
        return not self.owner


class RLock(Lock):
    __slots__ = ()

    def acquire(self, blocking=True, timeout=-1):
        task = Scheduler.active.current
        if self.owner is task:
            self.depth += 1
            return True
        if self.owner and not (blocking and self._wait(timeout)):
            return False
        self.owner, self.depth = task, 1
        return True

    __enter__ = acquire


class Condition:
    def __init__(self, lock=None):
        self._lock, self._waiters = lock or RLock(), []
        self.acquire, self.release = self._lock.acquire, self._lock.release

    def __enter__(self):
        return self.acquire()

    def __exit__(self, *_):
        self.release()

    def wait(self, timeout=None):
        lock, scheduler = self._lock, Scheduler.active
        if lock.owner is not scheduler.current and not scheduler.is_over:
            raise RuntimeError("wait on a condition that is not held")
        depth, lock.depth = lock.depth, 1
        lock.release()
        was_notified = scheduler.wait_in(self._waiters, timeout)
        lock.acquire()
        lock.depth = depth
        return was_notified

    def wait_for(self, predicate, timeout=None):
        if result := predicate():
            return result
        left = _deadline(timeout)
        while not result and (seconds := left()) != 0:
            self.wait(seconds)
            result = predicate()
        return result

    def notify_all(self):
        if self._waiters:
            Scheduler.active.wake_all(self._waiters)

    def notify(self):
        first, self._waiters[:1] = self._waiters[:1], []
        Scheduler.active.wake_all(first)


class Event:
    def __init__(self):
        self._is_set, self._waiters = False, []

    def is_set(self):
        return self._is_set

    def set(self):
        self._is_set = True
        if self._waiters:
            Scheduler.active.wake_all(self._waiters)

    def clear(self):
        self._is_set = False

    def wait(self, timeout=None):
        Scheduler.active.count_step()
        return self._is_set or Scheduler.active.wait_in(self._waiters, timeout)


class SimpleQueue:
    __class_getitem__ = classmethod(GenericAlias)

    def __init__(self):
        self._items, self._waiters = deque(), []

    def qsize(self):
        return len(self._items)

    def empty(self):
        return not self._items

    def put(self, item):
        self._items.append(item)
        if self._waiters:
            Scheduler.active.wake_all(self._waiters)

    def get(self, block=True, timeout=None):
        while not self._items:
            if not block or (not Scheduler.active.wait_in(self._waiters, timeout) and not self._items):
                raise queue.Empty
        return self._items.popleft()

    def get_nowait(self):
        return self.get(block=False)


class Future(concurrent.futures.Future):
    def __init__(self):
        super().__init__()
        self._condition = Condition()
