"""Doing work on other threads, a bounded amount ahead."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class Detached(Executor):
    """A thread for each job, which nobody waits for at exit. So Ctrl-C ends a command whose request hangs."""

    def submit(self, work: Callable[..., R], /, *arguments: Any, **named: Any) -> Future[R]:
        def run() -> None:
            try:
                future.set_result(work(*arguments, **named))
            except BaseException as error:
                future.set_exception(error)

        future = Future[R]()
        future.set_running_or_notify_cancel()
        threading.Thread(target=run, name="archive", daemon=True).start()
        return future


def interruptibly(work: Callable[[], R]) -> R:
    """Signals are handled on the main thread, and not while it is inside a library."""
    return Detached().submit(work).result() if threading.current_thread() is threading.main_thread() else work()


def in_order(pool: Executor, work: Callable[[T], R], items: Iterable[T], ahead: int) -> Iterator[R]:
    """Like `Executor.map`, which would take all the items at once."""
    running: deque[Future[R]] = deque()
    try:
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) >= ahead:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()
