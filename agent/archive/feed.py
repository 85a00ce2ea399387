"""Where an archive's changes come from: a primary's stream, or a backup's copy.

Between two points a feed only notes which blocks were written, so a store that is slow or absent costs no log. Each
point is then one **round**, which is a resync: parts, and at last the moment at which they add up to a whole image.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from volrep.agent.cluster.positions import IntentVersion, Position, ReplicaStatus
from volrep.agent.store.blocks import Blocks
from volrep.agent.store.disks import Readable
from volrep.kernel_shim.patches import Patch


class FeedClosed(Exception):
    """The volume has left the role, or its archive was removed."""


@dataclass(frozen=True)
class Change:
    patch: Patch
    sizes: list[int]
    seen: IntentVersion | None


@dataclass(frozen=True)
class Question:
    """Blocks that the archive may have already, out of `suspect_bytes` in all. `Round.answer` must come next."""

    patch: Patch
    suspect_bytes: int


@dataclass(frozen=True)
class Moment:
    """With every change applied, the archive has the image at `position`. `time_ns` is wall time."""

    position: Position
    time_ns: int
    sizes: list[int]
    seen: IntentVersion | None
    labels: list[str] = field(default_factory=list)


class Round(Protocol):
    """Whatever has not been acknowledged when it is closed comes again in the next round."""

    def rewrite(self, choose: Callable[[Readable], Blocks]) -> bool:
        """Before `next`: has these blocks sent although they have not changed. False if this round is for a mark."""

    def next(self) -> Change | Question | Moment | None:
        """None means to ask again shortly."""

    def answer(self, differing: Blocks) -> None: ...

    def acknowledge(self, parts: int) -> None:
        """The archive durably has this many changes, counted on from its `ReplicaStatus.parts`."""

    def commit(self, parts: int) -> None:
        """The archive durably has the moment."""

    def close(self) -> None: ...


class Feed(Protocol):
    """One thread runs the rounds, and any may ask the rest. Reading raises `OSError`, and all work `FeedClosed`."""

    @property
    def sizes(self) -> Sequence[int]: ...

    def lag_seconds(self) -> float | None:
        """The age of the oldest write that the archive lacks, or None if no round is needed."""

    def obstacle(self, archived: Position | None) -> str | None:
        """Why no round can begin now, for an archive whose last point is at that position."""

    def rest(self) -> None:
        """Call a few times a second between rounds."""

    def begin(self, status: ReplicaStatus) -> Round: ...

    def allocated_bytes(self) -> int: ...

    def expecting_mark(self) -> contextlib.AbstractContextManager[None]:
        """A mark that is made meanwhile, and once the feed `can_mark`, gets a round of its own."""

    def can_mark(self) -> bool: ...

    def has_recorded(self, label: str, offset: int) -> bool: ...

    def forget(self) -> None:
        """Stops noting changes. If there is another round, it compares every block."""

    def close(self) -> None:
        """On return the feed has let go of the volume. It never waits for the store."""


class Gate:
    """Lets a role close between two steps of the archive's thread, which may then be stuck in a request for long."""

    def __init__(self) -> None:
        self._lock, self._is_closed = threading.RLock(), False

    @contextlib.contextmanager
    def passing(self) -> Iterator[None]:
        with self._lock:
            if self._is_closed:
                raise FeedClosed
            yield

    def close(self) -> None:
        self._is_closed = True
        with self._lock:
            pass
