"""A store with a journal in front, for values that are written once and soon deleted.

An LMDB commit takes two syncs, and copies each byte twice. An *entry* of the journal takes one write, straight to the
disk. Its values stay where they are until they are deleted, and never enter LMDB.

    entry    checksum (8) | length of the directory (4) | directory | values | zeros up to a multiple of 4 KiB

Each LMDB commit saves an `Index` of the values that are in the journal, and draws a new salt for the entries that
follow it. Opening reads that, and then those entries. An entry is begun only when the one before is durable, so only
the last can be torn, and one that is unreadable before a sound one is damage.
"""

import contextlib
import errno
import secrets
import struct
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path

import msgspec
from xxhash import xxh3_64_intdigest

from volrep.agent.base.errors import describe
from volrep.agent.store import formats
from volrep.agent.store.damage import Damaged
from volrep.agent.store.journal_file import JournalFile
from volrep.agent.store.keyvalue import LmdbStore, Value
from volrep.agent.store.receipt import Receipt
from volrep.kernel_shim.native import scratch

# Stands in LMDB for a value that the journal has replaced. A release without journals takes it for a record of format 2
# and refuses the store, where it would otherwise go on from an old value.
_STUB = b"\2journal"
_HEADER = struct.Struct("<QI")
_ALIGNMENT, _SMALL_BYTES, _LARGEST_ENTRY_BYTES = 4096, 64 << 10, 64 << 20
_ZEROS = memoryview(bytes(_ALIGNMENT))

_Directory = list[tuple[bytes, int, int]]
"""The key, the length and the checksum of each value."""
_DIRECTORY = msgspec.msgpack.Decoder(_Directory)


class Place(msgspec.Struct, array_like=True, gc=False):
    offset: int
    length: int
    checksum: int


class Index(msgspec.Struct):
    """`commit` is the number of the LMDB commit that saved it. `slots` are runs of (first, count).

    Entries may follow from `end` on, but only if there is a `salt`.
    """

    commit: int = 0
    salt: int = 0
    start: int = 0
    end: int = 0
    slots: list[tuple[int, int]] = []
    places: dict[bytes, Place] = {}


class JournaledStore:
    """A `Store` that owns `base`. A commit goes to the journal if it deletes nothing and has a key with `prefix`.

    The index is kept in `base` under `index_key`. Opening raises `Damaged`.
    """

    def __init__(self, base: LmdbStore, path: Path, prefix: bytes, index_key: bytes) -> None:
        self._base, self._path, self._prefix, self._index_key = base, path, prefix, index_key
        self._lock, self._small, self._is_closed = threading.Lock(), scratch(_SMALL_BYTES), False
        self._in_doubt: dict[bytes, bytes] = {}
        with contextlib.ExitStack() as undo:
            undo.callback(base.close)
            index = formats.load(base, index_key, Index)
            self._receipt = undo.enter_context(contextlib.closing(Receipt(path)))
            # A release without journals may have written a store that has no stubs.
            if index is None or (not index.salt and index.commit != base.commits):
                index = Index(start=self._receipt.commit, end=self._receipt.commit)
            self._salt: int | None = index.salt
            self._end, self._places = index.end, index.places
            self._in_base = set(base.keys(b"")) - {index_key}
            self._stubs = self._in_base & self._places.keys()
            slots = [slot for first, count in index.slots for slot in range(first, first + count)]
            self._file = undo.enter_context(contextlib.closing(JournalFile(path, index.start, slots)))
            if self._salt:
                self._replay()
            undo.pop_all()

    def get(self, key: bytes) -> bytes | None:
        with self._lock:
            if place := self._places.get(key):
                return self._value_at(place)
            if (value := self._in_doubt.get(key) or self._base.get(key)) == _STUB:
                raise Damaged(f"a record in {self._path} is lost")
            return value

    def keys(self, prefix: bytes) -> list[bytes]:
        with self._lock:
            return sorted(key for key in self._in_base | self._places.keys() if key.startswith(prefix))

    def commit(self, put: Mapping[bytes, Value], delete: Iterable[bytes] = ()) -> None:
        doomed = list(delete)
        with self._lock:
            if self._is_closed:
                raise OSError(errno.EBADF, "the store is closed")
            if doomed or not self._is_entry(put):
                self._commit_to_base(put, doomed, {}, self._end)
            elif self._salt and self._in_base.intersection(put) <= self._stubs:
                places, self._end = self._append(put, self._salt)
                self._places.update(places)
                self._receipt.note(self._end)
            else:
                self._commit_with_stubs(put)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._file.close()
            self._receipt.close()
            self._base.close()

    def _is_entry(self, put: Mapping[bytes, Value]) -> bool:
        has_prefix, directory_bytes, values_bytes = False, 0, 0
        for key, value in put.items():
            has_prefix |= key.startswith(self._prefix)
            directory_bytes, values_bytes = directory_bytes + len(key) + 32, values_bytes + len(value)
        return has_prefix and directory_bytes < _SMALL_BYTES and values_bytes < _LARGEST_ENTRY_BYTES - 2 * _SMALL_BYTES

    def _commit_with_stubs(self, put: Mapping[bytes, Value]) -> None:
        """No salt vouches for this entry, so it takes effect with the commit that lists it."""
        if self._salt is None:
            self._commit_to_base({}, [], {}, self._end)
        self._commit_to_base({}, [], *self._append(put, 0))

    def _commit_to_base(
        self, put: Mapping[bytes, Value], doomed: list[bytes], added: dict[bytes, Place], end: int
    ) -> None:
        gone = {*doomed, *put}
        places = {key: place for key, place in self._places.items() if key not in gone} | added
        stubs = (self._in_base - gone) & places.keys()
        start, slots = self._file.without(min((place.offset for place in places.values()), default=end), end)
        salt = secrets.randbits(63) + 1 if added or stubs else 0
        index = Index(self._base.commits + 1, salt, start, end, _runs_of(slots), places)
        restored = {key: value for key, value in self._in_doubt.items() if key not in gone}
        written = {**restored, **put, **dict.fromkeys(stubs, _STUB), self._index_key: formats.encode(index)}
        # A commit that fails may still take effect. So no entry is written until another has put everything back.
        for key in (self._in_base & written.keys()) - self._stubs - self._in_doubt.keys():
            with contextlib.suppress(Damaged):
                self._in_doubt[key] = self._base.get(key) or b""
        self._salt = None
        self._base.commit(written, [key for key in doomed if key in self._in_base])
        self._in_base = self._in_base.difference(doomed).union(put)
        self._salt, self._end, self._places, self._stubs = salt, end, places, stubs
        self._file.start, self._file.slots, self._in_doubt = start, slots, {}

    def _append(self, put: Mapping[bytes, Value], salt: int) -> tuple[dict[bytes, Place], int]:
        """Returns where the values lie, and where the entry ends."""
        listed = [(key, len(value), xxh3_64_intdigest(value)) for key, value in put.items()]
        directory = msgspec.msgpack.encode(listed)
        places, end = _places_of(listed, self._end, len(directory))
        size_bytes, at = end - self._end, _HEADER.size + len(directory)
        entry = self._small[:size_bytes] if size_bytes <= _SMALL_BYTES else scratch(size_bytes)
        entry[:at] = _HEADER.pack(xxh3_64_intdigest(directory, salt ^ self._end), len(directory)) + directory
        for value in put.values():
            entry[at : at + len(value)] = value
            at += len(value)
        entry[at:] = _ZEROS[: size_bytes - at]
        self._file.write(self._end, entry)
        return places, end

    def _replay(self) -> None:
        last = self._entry_at(self._end)
        while last:
            following = self._entry_at(last[1])
            if not following and last[1] > self._receipt.commit and not self._is_whole(last[0]):
                break
            self._places.update(last[0])
            self._end, last = last[1], following
        later = range(self._end + _ALIGNMENT, self._end + _LARGEST_ENTRY_BYTES + 1, _ALIGNMENT)
        if self._end < self._receipt.commit or any(map(self._entry_at, later)):
            raise Damaged(f"{self._path} is damaged (an entry is lost)")
        self._file.sync()  # the last process may have died between a write and its sync

    def _entry_at(self, offset: int) -> tuple[dict[bytes, Place], int] | None:
        if len(header := self._read(offset, _HEADER.size)) < _HEADER.size:
            return None
        checksum, length = _HEADER.unpack(header)
        if not 0 < length <= _SMALL_BYTES:
            return None
        directory = self._read(offset + _HEADER.size, length)
        if xxh3_64_intdigest(directory, (self._salt or 0) ^ offset) != checksum:
            return None
        return _places_of(_DIRECTORY.decode(directory), offset, length)

    def _is_whole(self, places: dict[bytes, Place]) -> bool:
        return all(xxh3_64_intdigest(self._read(at.offset, at.length)) == at.checksum for at in places.values())

    def _value_at(self, place: Place) -> bytes:
        if xxh3_64_intdigest(value := self._read(place.offset, place.length)) != place.checksum:
            raise Damaged(f"a record in {self._path} fails its checksum")
        return value

    def _read(self, offset: int, length: int) -> bytes:
        try:
            return self._file.read(offset, length)
        except OSError as error:
            raise Damaged(f"{self._path} cannot be read ({describe(error)})") from error


def _places_of(listed: _Directory, offset: int, directory_bytes: int) -> tuple[dict[bytes, Place], int]:
    places, offset = {}, offset + _HEADER.size + directory_bytes
    for key, length, checksum in listed:
        places[key] = Place(offset, length, checksum)
        offset += length
    return places, offset + -offset % _ALIGNMENT


def _runs_of(slots: list[int]) -> list[tuple[int, int]]:
    runs: list[tuple[int, int]] = []
    for slot in slots:
        if runs and sum(runs[-1]) == slot:
            runs[-1] = runs[-1][0], runs[-1][1] + 1
        else:
            runs.append((slot, 1))
    return runs
