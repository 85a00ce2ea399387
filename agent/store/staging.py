"""Where a backup puts the parts of groups before it applies them, numbered in order of arrival."""

from collections import deque
from collections.abc import Iterable, Mapping

from volrep.agent.store import formats
from volrep.agent.store.keyvalue import Damaged, Store

_PREFIX = b"staged/"


class Staging:
    def __init__(self, store: Store) -> None:
        self._store = store
        # Sizes only bound what is retained, so those of an earlier run need not be read.
        self._held = deque((formats.number_of(key), 0) for key in store.keys(_PREFIX))

    def numbers(self) -> list[int]:
        return [number for number, _ in self._held]

    def get(self, number: int) -> bytes:
        stored = self._store.get(formats.numbered(_PREFIX, number))
        if stored is None:
            raise Damaged("a staged group is missing")
        return stored

    def commit(
        self, others: Mapping[bytes, bytes], added: Mapping[int, bytes] | None = None, dropped: Iterable[int] = ()
    ) -> None:
        """One transaction, together with `others`. Numbers that are added lie above those that stay."""
        added = added or {}
        gone = {*dropped, *added}
        put = {**others, **{formats.numbered(_PREFIX, number): part for number, part in added.items()}}
        self._store.commit(put, [formats.numbered(_PREFIX, number) for number in gone - added.keys()])
        if len(gone) > len(added) or (added and self._held and self._held[-1][0] >= min(added)):
            self._held = deque(held for held in self._held if held[0] not in gone)
        self._held += ((number, len(part)) for number, part in added.items())

    def beyond(self, retained_bytes: int, retained_count: int) -> list[int]:
        """The oldest parts, without which the rest is within both bounds."""
        excess_bytes, surplus = sum(size for _, size in self._held) - retained_bytes, list[int]()
        for number, size in self._held:
            if size and excess_bytes <= 0 and len(self._held) - len(surplus) <= retained_count:
                break
            surplus.append(number)
            excess_bytes -= size
        return surplus
