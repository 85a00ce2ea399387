"""Work that may never return, as it waits for a disk, kept apart so that it holds up only its own volume."""

import collections
import errno
import queue
import threading
import time
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Future, wait
from typing import Any, TypeVar

K = TypeVar("K")
R = TypeVar("R")

_TICK_SECONDS = 1.0


class Lanes:
    """Each lane does its work in order. It has a thread only while it has work, so an idle volume costs no memory."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queues: dict[Hashable, collections.deque[tuple[Callable[[], Any], Future[Any]]]] = {}
        self._handed: queue.SimpleQueue[Hashable] = queue.SimpleQueue()
        self._kept_threads = self._idle_threads = 0

    def keep_threads(self, count: int) -> None:
        """From now on that many threads stand by, and a lane starts its own only if all of them are busy."""
        with self._lock:
            while self._kept_threads < count:
                threading.Thread(target=self._stand_by, name="lane", daemon=True).start()
                self._kept_threads += 1
                self._idle_threads += 1

    def submit(self, lane: Hashable, work: Callable[[], R]) -> Future[R]:
        """Never blocks or raises. If no thread can be started, the result is an `OSError`."""
        result: Future[R] = Future()
        with self._lock:
            if lane not in self._queues and self._idle_threads:
                self._idle_threads -= 1
                self._handed.put(lane)
            elif lane not in self._queues:
                try:
                    threading.Thread(target=self._run, args=(lane,), name="lane", daemon=True).start()
                except RuntimeError as error:
                    result.set_exception(OSError(errno.EAGAIN, str(error)))
                    return result
            self._queues.setdefault(lane, collections.deque()).append((work, result))
        return result

    def busy(self) -> list[Hashable]:
        with self._lock:
            return list(self._queues)

    def _stand_by(self) -> None:
        while True:
            self._run(self._handed.get())
            with self._lock:
                self._idle_threads += 1

    def _run(self, lane: Hashable) -> None:
        while True:
            with self._lock:
                if not self._queues[lane]:
                    del self._queues[lane]
                    return
                work, result = self._queues[lane].popleft()
            try:
                result.set_result(work())
            except Exception as error:
                result.set_exception(error)


def unfinished(results: Mapping[K, Future[Any]], seconds: float, tick: Callable[[], object] = lambda: None) -> list[K]:
    """Waits that long for all the results, and returns the keys of those still missing. Calls `tick` every second."""
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0 and wait(results.values(), min(left, _TICK_SECONDS)).not_done:
        tick()
    return [key for key, result in results.items() if not result.done()]
