"""What a store should hold, in a few bytes for each value, so that one that vanishes or comes back is noticed."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from pyroaring import BitMap
from xxhash import xxh3_64_intdigest

SUFFIX_BYTES = 5

_LOW_32_BITS = 0xFFFFFFFF


class Entry(NamedTuple):
    """One value. `digest` is the XOR of the hashes of its pieces' keys, so it changes with the value's tag."""

    key: bytes
    digest: int


class Change(NamedTuple):
    removed: list[Entry]
    added: list[Entry]


def entries_of(piece_keys: Iterable[bytes]) -> Iterator[Entry]:
    """The pieces of a value must follow each other."""
    key, digest = None, 0
    for stored in piece_keys:
        if (found := stored[:-SUFFIX_BYTES]) != key:
            if key is not None:
                yield Entry(key, digest)
            key, digest = found, 0
        digest ^= xxh3_64_intdigest(stored)
    if key is not None:
        yield Entry(key, digest)


def directory_of(key: bytes) -> bytes:
    return key[: key.rfind(b"/") + 1]


class Inventory:
    """The store as commit number `commit` left it: a digest of each directory of keys, and 32 bits of each entry."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self.commit = 0
        self._digests: dict[bytes, int] = {}
        self._present, self._repeats = BitMap(), Counter[int]()
        self._count(entries, self._add)

    def __contains__(self, entry: Entry) -> bool:
        return (entry.digest & _LOW_32_BITS) in self._present

    def digest(self, directory: bytes = b"") -> int:
        return self._digests.get(directory, 0)

    def digest_after(self, change: Change) -> int:
        digest = self.digest()
        for entry in (*change.removed, *change.added):
            digest ^= entry.digest
        return digest

    def apply(self, change: Change) -> None:
        self._count(change.removed, self._remove)
        self._count(change.added, self._add)
        self.commit += 1

    def _count(self, entries: Iterable[Entry], note: Callable[[int], None]) -> None:
        changes = defaultdict[bytes, int](int)
        for key, digest in entries:
            changes[directory_of(key)] ^= digest
            note(digest & _LOW_32_BITS)
        for directory, change in changes.items():
            while True:
                if digest := self._digests.pop(directory, 0) ^ change:
                    self._digests[directory] = digest
                if not directory:
                    break
                directory = directory_of(directory[:-1])

    def _add(self, bits: int) -> None:
        if bits in self._present:
            self._repeats[bits] += 1
        self._present.add(bits)

    def _remove(self, bits: int) -> None:
        if self._repeats[bits]:
            self._repeats[bits] -= 1
        else:
            self._present.discard(bits)
