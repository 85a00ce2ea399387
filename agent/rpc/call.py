"""One running call: how it reports progress, and how it learns that its caller has given up."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence

import msgspec

from volrep.agent.base.errors import VolrepError

_PROGRESS_SECONDS = 0.1


class Cancelled(VolrepError):
    def __init__(self, message: str = "The command was interrupted.") -> None:
        super().__init__(message)


class Progress(msgspec.Struct, frozen=True):
    activity: str
    done_bytes: int = 0
    total_bytes: int = 0


class Call:
    """`report` must not block. `is_awaited` asks a caller on another node whether it still waits.

    `fds` came with the request. What a handler puts on `cleanup` is undone when the caller's connection ends.
    """

    def __init__(
        self,
        report: Callable[[Progress], None] = lambda _: None,
        is_awaited: Callable[[], bool] = lambda: True,
        fds: Sequence[int] = (),
    ) -> None:
        self.fds, self.cleanup = fds, contextlib.ExitStack()
        self.is_cancelled = False
        self._report, self._is_awaited = report, is_awaited
        self._lock = threading.Lock()
        self._listeners: list[Callable[[], None]] = []
        self._reported_at = 0.0

    def cancel(self) -> None:
        with self._lock:
            self.is_cancelled, listeners, self._listeners = True, self._listeners, []
        for listener in listeners:
            listener()

    def check(self) -> None:
        if self.is_cancelled:
            raise Cancelled

    def confirm(self) -> None:
        """For just before a step that cannot be undone. Unlike `check`, this also finds a caller that is cut off."""
        if not self.is_cancelled and not self._is_awaited():
            self.cancel()
        self.check()

    def progress(self, activity: str, done_bytes: int = 0, total_bytes: int = 0) -> None:
        """Raises `Cancelled` if the caller has given up."""
        self.check()
        if time.monotonic() - self._reported_at >= _PROGRESS_SECONDS:
            self._reported_at = time.monotonic()
            self._report(Progress(activity, done_bytes, total_bytes))

    @contextlib.contextmanager
    def on_cancel(self, listener: Callable[[], None]) -> Iterator[None]:
        """Calls `listener`, which must not block, if the call is cancelled already or during the `with` block."""
        with self._lock:
            was_cancelled, self._listeners = self.is_cancelled, [*self._listeners, listener]
        try:
            if was_cancelled:
                listener()
            yield
        finally:
            with self._lock:
                self._listeners = [other for other in self._listeners if other is not listener]
