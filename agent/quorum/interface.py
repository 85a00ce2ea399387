"""What the node needs of a metadata store, whether embedded or etcd.

Records are opaque bytes under string keys. Nodes are known by id. Every method is thread-safe.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Protocol

from volrep.agent.base.watchdog import Watchdog

Records = Mapping[str, bytes]

Change = Callable[[bytes | None], bytes | None]
"""Maps a record's current value to its next one; None is absence. May run more than once, on any thread."""

Merge = Callable[[str, bytes, bytes], bytes]
"""Settles a key that two sides of a forced split both hold: (key, winning side's value, losing side's value)."""


class NoQuorum(Exception):
    """Too few voters answered in time. A swap that raises this may still take effect."""

    def __init__(self, missing: Collection[str], detail: str = "", step: str = "") -> None:
        super().__init__(detail or "no quorum")
        self.missing = sorted(missing)
        self.detail, self.step = detail, step

    def explain(self) -> str:
        return f"There is no quorum: {self}. {self.step}".rstrip()


class Denied(NoQuorum):
    """The store refuses this node, and will until an operator takes the `step`."""


def check_key(key: str) -> None:
    if not key:
        raise ValueError("a record's key must not be empty")


@dataclass(frozen=True)
class Voter:
    site: str = ""


class Transport(Protocol):
    def send(self, node: str, payload: bytes) -> None:
        """Never blocks. The message may be lost, delayed or reordered."""

    def reachable(self) -> frozenset[str]:
        """The other nodes heard from lately. A hint for liveness, never for safety."""


class Metadata(Protocol):
    watchdog: Watchdog
    """Tells whether the store's thread has hung."""

    def found(self, records: Records) -> None:
        """Makes this node the only voter of a new cluster. A node that joins never calls it."""

    def start(self, changed: Callable[[], None]) -> None:
        """Begins work. `changed` is called, and must not block, soon after `known()` or `has_quorum()` changes."""

    def stop(self) -> None: ...

    def deliver(self, node: str, payload: bytes) -> None:
        """Takes a message from another member's `Transport.send`. Never blocks."""

    def set_members(self, members: Mapping[str, Voter]) -> None:
        """Names every member, this node included. Voting follows as members are reachable."""

    def known(self) -> Records:
        """The latest committed records this node has seen. Durable, possibly stale, never waits."""

    def read(self, timeout_seconds: float) -> Records:
        """All records, reflecting every swap completed before the call. Raises `NoQuorum`."""

    def get(self, key: str, timeout_seconds: float) -> bytes | None:
        """One record, as fresh as from `read`, but not held up by writes to other records. Raises `NoQuorum`."""

    def swap(self, key: str, change: Change, timeout_seconds: float) -> bytes | None:
        """Applies `change` atomically and returns the new value. Raises `NoQuorum`, or what `change` raises."""

    def has_quorum(self) -> bool:
        """Whether a swap could succeed, as far as this node can tell without asking."""

    def trouble(self) -> NoQuorum | None:
        """Why a swap would fail although a read may succeed, if the cause lies outside the members."""

    def is_voting(self) -> bool:
        """Whether this node has been taken into the quorum system since it joined."""

    def retire(self, nodes: Collection[str], timeout_seconds: float) -> None:
        """Takes the votes of nodes about to be removed, while they can still help to agree on that.

        A node that is still a member 30 s later votes again. Raises `NoQuorum`, or `Refused` if no voter would be left.
        """

    def force(self, without: Collection[str], timeout_seconds: float) -> None:
        """Rebuilds a quorum from the reachable members, leaving out nodes that do not answer.

        If those nodes return as members, the forced side wins and their records are merged in.
        """
