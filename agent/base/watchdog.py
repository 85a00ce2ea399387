"""Noticing a thread that has hung, so that status can say so."""

import time
from collections.abc import Callable

_PATIENCE_SECONDS = 15.0


class Watchdog:
    """`stalled_on` names the storage that overdue work is waiting for, or may be. It must not wait itself."""

    def __init__(self, stalled_on: Callable[[], str | None] = lambda: None) -> None:
        self._stalled_on = stalled_on
        self._began: dict[Watch, float] = {}

    def watch(self, activity: str) -> "Watch":
        """A context manager for work that should be brief. One thread may enter it again and again."""
        return Watch(activity, self._began)

    def overdue(self) -> list[tuple[str, float]]:
        """Each activity that has gone on for too long, with its age in seconds."""
        now = time.monotonic()
        ages = [(watch.activity, now - began) for watch, began in self._began.copy().items()]
        late = [(activity, age) for activity, age in ages if age > _PATIENCE_SECONDS]
        cause = self._stalled_on() if late else None
        return [(f"{activity} ({cause})" if cause else activity, age) for activity, age in late]


class Watch:
    def __init__(self, activity: str, began: "dict[Watch, float]") -> None:
        self.activity, self._began = activity, began

    def __enter__(self) -> None:
        self._began[self] = time.monotonic()

    def __exit__(self, *_: object) -> None:
        del self._began[self]
