"""Where a backup puts the parts of groups before it applies them, numbered in order of arrival."""

from collections.abc import Iterable, Mapping

from volrep.agent.store import formats
from volrep.agent.store.keyvalue import Damaged, Store, Value

_PREFIX = b"staged/"


class Staging:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._sizes: dict[int, int | None] = dict.fromkeys(map(formats.number_of, store.keys(_PREFIX)))

    def numbers(self) -> list[int]:
        return sorted(self._sizes)

    def get(self, number: int) -> bytes:
        stored = self._store.get(formats.numbered(_PREFIX, number))
        if stored is None:
            raise Damaged("a staged group is missing")
        return stored

    def commit(
        self, others: Mapping[bytes, bytes], added: Mapping[int, Value] | None = None, dropped: Iterable[int] = ()
    ) -> None:
        """Adds and drops parts, and writes the records in `others`, in one transaction."""
        put: dict[bytes, Value] = dict(others)
        sizes, gone = {}, set(dropped)
        for number, part in added.items() if added else ():
            put[formats.numbered(_PREFIX, number)], sizes[number] = part, len(part)
            gone.discard(number)
        self._store.commit(put, [formats.numbered(_PREFIX, number) for number in gone] if gone else ())
        for number in gone:
            self._sizes.pop(number, None)
        self._sizes.update(sizes)

    def beyond(self, retained_bytes: int, retained_count: int) -> list[int]:
        """The oldest parts, which must be dropped to bring the rest within both limits."""
        numbers = self.numbers()
        for _ in range(min(retained_count, len(numbers)) if retained_bytes else 0):
            try:
                retained_bytes -= self._size_of(numbers[-1])
            except Damaged:
                break
            if retained_bytes < 0:
                break
            numbers.pop()
        return numbers

    def _size_of(self, number: int) -> int:
        """Sizes are found lazily, so a part from before a restart is read only if it may be retained."""
        size_bytes = self._sizes[number] = self._sizes[number] or len(self.get(number))
        return size_bytes
