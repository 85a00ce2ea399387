"""A node's durable part of the metadata, and its layout in the store.

    quorum/voter         promises, and what must survive with them
    quorum/committed     the latest committed state, without its entries
    quorum/entry/<hash>  one entry of that state, with its key

Changes gather in memory. The driver must commit `take_writes()` before anything that followed them leaves the node.
"""

from hashlib import blake2b
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from volrep.agent.quorum.state import Ballot, Entry, Patch, Salvage, State
from volrep.agent.store import formats
from volrep.agent.store.keyvalue import Damaged, Store

_VOTER = b"quorum/voter"
_COMMITTED = b"quorum/committed"
_ENTRY = b"quorum/entry/"


class Sighting(NamedTuple):
    """The latest state of a peer's store that this node has seen, kept to detect a rollback of that store."""

    token: int
    boot: int
    saves: int


class VoterRecord(Struct):
    token: int
    saves: int = 0
    promised: Ballot = Ballot()
    accepted: Patch | None = None
    has_voted: bool = False
    has_granted: bool = False
    salvage: list[Salvage] = []
    sightings: dict[str, Sighting] = {}


class VoterStore:
    def __init__(self, node: str, store: Store, fresh_token: int) -> None:
        self._node = node
        self.record = formats.load(store, _VOTER, VoterRecord) or VoterRecord(fresh_token)
        self.saves_at_boot = self.record.saves
        entries = dict(formats.require(store, key, tuple[str, Entry]) for key in store.keys(_ENTRY))
        self.committed = replace(formats.load(store, _COMMITTED, State) or State(), entries=entries)
        self.accepted: State | None = None
        if self.record.accepted is not None:
            self.accepted = self.record.accepted.onto(self.committed)
            if self.accepted is None:
                raise Damaged("the metadata's accepted state does not follow from its committed state")
        self._saved = self.committed
        self._dirty = True

    @property
    def latest(self) -> State:
        return self.accepted or self.committed

    @property
    def seated(self) -> bool:
        token = self.record.token
        return any(seat.token == token and seat.node == self._node for seat in self.committed.arrangement.seats)

    def accepted_patch(self) -> Patch | None:
        return None if self.accepted is None else Patch.of(self.accepted, self.committed.version)

    def touch(self) -> None:
        """Notes that `record` has changed."""
        self._dirty = True

    def promise(self, ballot: Ballot) -> None:
        if ballot > self.record.promised:
            self.record.promised = ballot
            self.touch()

    def accept(self, state: State) -> None:
        self.promise(state.ballot)
        self.accepted = state
        self.touch()

    def commit(self, state: State) -> None:
        self.committed = state
        if self.accepted and (self.accepted.ballot <= state.ballot or self.accepted.ballot.term != state.term):
            self.accepted = None
        self.record.has_voted |= self.seated
        self.touch()

    def disown(self, token: int) -> None:
        """Gives up the vote, promises and version of a store that cannot be trusted.

        Its records stay visible until they are replaced.
        """
        self.record = VoterRecord(token, self.record.saves, has_voted=self.record.has_voted)
        self.accepted = None
        self.commit(State(entries=self.committed.entries))

    def take_writes(self) -> dict[bytes, bytes | None]:
        """None deletes a key."""
        if not self._dirty:
            return {}
        self._dirty = False
        self.record.saves += 1
        self.record.accepted = self.accepted_patch()
        writes: dict[bytes, bytes | None] = {_VOTER: formats.encode(self.record)}
        if self.committed is not self._saved:
            old, new = self._saved.entries, self.committed.entries
            writes[_COMMITTED] = formats.encode(replace(self.committed, entries={}))
            writes |= {_entry_key(key): None for key in old.keys() - new.keys()}
            writes |= {_entry_key(key): formats.encode((key, new[key])) for key in new if old.get(key) != new[key]}
            self._saved = self.committed
        return writes


def _entry_key(key: str) -> bytes:
    # The store limits the length of a key and the bytes in it; a record's name is free of both limits.
    return _ENTRY + blake2b(key.encode(), digest_size=16).hexdigest().encode()
