"""The value that voters agree on: every record, together with the arrangement of voters that decides on them.

Within an era the committed states form one chain, and any state with a higher ballot than a committed
one descends from it. That is what lets a `Patch` carry only the entries newer than the receiver's version.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from volrep.agent.quorum.systems import QuorumSystem, system_for


class Era(NamedTuple):
    """Founding opens the first era and each forced quorum another. When two meet, the greater wins."""

    depth: int = 0
    name: str = ""


class Term(NamedTuple):
    """The period during which one arrangement of voters is in effect."""

    era: Era = Era()
    number: int = 0


class Ballot(NamedTuple):
    """The logical clock. `node` and `boot` keep two proposers, or two incarnations of one, from sharing a value."""

    term: Term = Term()
    round: int = 0
    node: str = ""
    boot: int = 0


class Seat(NamedTuple):
    """A vote belongs to one store, named by `token`: a node that lost its store has lost its promises too."""

    node: str
    site: str
    token: int


class Arrangement(Struct, frozen=True, array_like=True):
    number: int = 0
    seats: tuple[Seat, ...] = ()
    """Longest-serving first."""
    retired: tuple[int, ...] = ()
    """Tokens of members about to be removed, which are not to be seated again meanwhile."""

    @property
    def system(self) -> QuorumSystem:
        return _system(self.seats)

    @property
    def voters(self) -> set[str]:
        return {seat.node for seat in self.seats}


class Entry(Struct, frozen=True, array_like=True):
    value: bytes | None
    """None is a tombstone for a deleted record, so that patches and merges carry deletions."""
    version: int
    origin: tuple[str, int]
    """The era's name and the version in which the value was written."""
    adopted: bool = False
    """Taken unchanged from the losing side of a split."""


class State(Struct, frozen=True, array_like=True):
    ballot: Ballot = Ballot()
    version: int = 0
    arrangement: Arrangement = Arrangement()
    entries: dict[str, Entry] = {}
    applied: dict[str, int] = {}
    """Each node's latest change, by which a retry sees that it has already taken effect."""
    history: dict[str, int] = {}
    """For each era's name, the version up to which its writes are accounted for here."""

    @property
    def era(self) -> Era:
        return self.ballot.term.era

    @property
    def term(self) -> Term:
        """The term that follows this state. It is ahead of the ballot's if this state regroups."""
        return Term(self.ballot.term.era, self.arrangement.number)

    def value(self, key: str) -> bytes | None:
        entry = self.entries.get(key)
        return None if entry is None else entry.value

    def records(self) -> dict[str, bytes]:
        return {key: entry.value for key, entry in self.entries.items() if entry.value is not None}

    def newer_than(self, version: int) -> dict[str, Entry]:
        return {key: entry for key, entry in self.entries.items() if entry.version > version}

    def written(self, values: Mapping[str, bytes | None]) -> "State":
        """The next version."""
        version = self.version + 1
        entries = {key: Entry(value, version, (self.era.name, version)) for key, value in values.items()}
        history = self.history | {self.era.name: version}
        return replace(self, version=version, entries=self.entries | entries, history=history)

    def regrouped(self, seats: tuple[Seat, ...], retired: tuple[int, ...] = ()) -> "State":
        return replace(self.written({}), arrangement=Arrangement(self.arrangement.number + 1, seats, retired))


class Patch(Struct, frozen=True, array_like=True):
    """A state without the entries that it shares with every committed state from version `base` on."""

    base: int
    rest: State

    @staticmethod
    def of(state: State, base: int) -> "Patch":
        return Patch(base, replace(state, entries=state.newer_than(base)))

    def onto(self, committed: State) -> State | None:
        """None if `committed` is too old. The patch's ballot must not be below that of `committed`."""
        if self.base == 0:
            return self.rest
        if committed.era != self.rest.era or committed.version < self.base:
            return None
        return replace(self.rest, entries=committed.entries | self.rest.entries)


class Salvage(Struct, frozen=True, array_like=True):
    """What a node had committed in an era that lost, kept until the winning era has merged it."""

    history: dict[str, int]
    entries: dict[str, Entry]


@lru_cache(maxsize=64)
def _system(seats: tuple[Seat, ...]) -> QuorumSystem:
    return system_for({seat.node: seat.site for seat in seats})
