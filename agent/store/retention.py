"""A node's own rule for how long it keeps history (`--keep-history`), and the clock that the rule runs on.

That clock counts the time for which the history has been open on this node. It resumes from its last saved reading, so
a crash or a stop can only hold it back, and neither a peer nor a wall clock has any part in it.
"""

from collections.abc import Callable
from typing import NamedTuple

_MILLISECOND_NS, _SECOND_NS = 1_000_000, 1_000_000_000
_LONGEST_UNSAVED_NS = 60 * _SECOND_NS


class Stamp(NamedTuple):
    """A moment on this node. `running_ns` decides what is kept. `wall_ns` is only shown, and typed back."""

    running_ns: int
    wall_ns: int


def save_interval_ns(keep_ns: int) -> int:
    """How much running time a crash may leave uncounted."""
    return min(_LONGEST_UNSAVED_NS, keep_ns // 10)


class Retention:
    """`is_full` means that a write was refused for lack of room, and that none has been taken since."""

    def __init__(self, keep_ns: int, steady_ns: Callable[[], int], wall_ns: Callable[[], int]) -> None:
        self.keep_ns, self.is_full = keep_ns, False
        self._steady_ns, self._wall_ns = steady_ns, wall_ns
        self._origin_ns = steady_ns()

    def running_ns(self) -> int:
        return self._steady_ns() - self._origin_ns

    def resume_from(self, running_ns: int) -> None:
        self._origin_ns = self._steady_ns() - running_ns

    def stamp(self, previous: Stamp | None) -> Stamp:
        """A point is chosen by its time, to the millisecond, so it never shares that with the one before."""
        wall_ns = self._wall_ns()
        if previous and previous.wall_ns - _SECOND_NS < wall_ns < previous.wall_ns + _MILLISECOND_NS:
            wall_ns = previous.wall_ns + _MILLISECOND_NS
        return Stamp(self.running_ns(), wall_ns)

    def has_expired(self, stamp: Stamp | None) -> bool:
        return stamp is not None and self.running_ns() - stamp.running_ns > self.keep_ns
