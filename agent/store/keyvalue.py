"""Durable, checksummed key-value storage, and its implementation in LMDB.

LMDB has no checksums, and a large value needs a run of free pages. So a value is stored behind an
8-byte checksum and cut into pieces of a few fixed sizes, which freed pages always fit again:

    key | 0x00 | piece number (4 bytes, big-endian)  ->  piece
"""

import errno
import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Protocol

import lmdb
import xxhash

from volrep.agent.base.layout import sync_directory

_PAGE_HEADER_BYTES = 16
_PIECE_SIZES = ((256 << 10) - _PAGE_HEADER_BYTES, (16 << 10) - _PAGE_HEADER_BYTES)
_SUFFIX_BYTES = 5
_FIRST_MAP_BYTES = 256 << 20

Value = bytes | bytearray | memoryview


class Damaged(Exception):
    """Stored data failed its checksum or cannot be parsed. It must not be used."""


class Store(Protocol):
    def get(self, key: bytes) -> bytes | None:
        """Raises `Damaged` rather than return anything but what was committed."""

    def keys(self, prefix: bytes) -> list[bytes]:
        """In ascending order. No key may be a prefix of another followed by a zero byte."""

    def commit(self, put: Mapping[bytes, Value], delete: Iterable[bytes] = ()) -> None:
        """Deletes, then puts, all or nothing, and durable on return. Raises `OSError` if the disk fails."""

    def close(self) -> None: ...


class LmdbStore:
    """A `Store` in one file, safe to share between threads."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._writing = threading.Lock()
        self._reading = threading.Lock()  # keeps readers out while the map moves
        try:
            # Only LMDB's default sync flags are durable. The node's own lock keeps other processes out.
            self._env = lmdb.open(
                str(path), subdir=False, map_size=_FIRST_MAP_BYTES, mode=0o600, readahead=False, lib_version=0
            )
        except lmdb.Error as error:
            raise self._translate(error) from error
        used_bytes = (self._env.info()["last_pgno"] + 1) * self._env.stat()["psize"]
        if self._env.stat()["entries"] and path.stat().st_size < used_bytes // 2:
            self._env.close()
            raise Damaged(f"{path} is cut short")
        sync_directory(path.parent)

    def get(self, key: bytes) -> bytes | None:
        try:
            with self._reading, self._env.begin(buffers=True) as transaction:
                pieces = [piece for _, piece in _pieces_of(transaction, key)]
                if not pieces:
                    return None
                checksum, value = bytes(pieces[0][:8]), b"".join([pieces[0][8:], *pieces[1:]])
        except lmdb.Error as error:
            raise self._translate(error) from error
        if checksum != _checksum(key, value):
            raise Damaged(f"a record in {self._path} fails its checksum")
        return value

    def keys(self, prefix: bytes) -> list[bytes]:
        found: dict[bytes, None] = {}
        try:
            with self._reading, self._env.begin() as transaction:
                cursor = transaction.cursor()
                more = cursor.set_range(prefix) if prefix else cursor.first()
                while more and (stored := bytes(cursor.key())).startswith(prefix):
                    found[stored[:-_SUFFIX_BYTES]] = None
                    more = cursor.next()
        except lmdb.Error as error:
            raise self._translate(error) from error
        return list(found)

    def commit(self, put: Mapping[bytes, Value], delete: Iterable[bytes] = ()) -> None:
        doomed = [*delete, *put]
        with self._writing:
            while True:
                try:
                    return self._write(put, doomed)
                except lmdb.MapFullError:
                    with self._reading:
                        self._env.set_mapsize(self._env.info()["map_size"] * 2)
                except lmdb.Error as error:
                    raise self._translate(error) from error

    def close(self) -> None:
        with self._writing, self._reading:
            self._env.close()

    def _write(self, put: Mapping[bytes, Value], doomed: list[bytes]) -> None:
        with self._env.begin(write=True, buffers=True) as transaction:
            for key in doomed:
                cursor = transaction.cursor()
                while cursor.set_range(key + b"\0") and bytes(cursor.key())[:-_SUFFIX_BYTES] == key:
                    cursor.delete()
            for key, value in put.items():
                for number, piece in enumerate(_cut(_checksum(key, value), memoryview(value))):
                    transaction.put(key + b"\0" + number.to_bytes(4, "big"), piece)

    def _translate(self, error: lmdb.Error) -> Exception:
        if isinstance(
            error, lmdb.CorruptedError | lmdb.InvalidError | lmdb.PageNotFoundError | lmdb.VersionMismatchError
        ):
            return Damaged(f"{self._path} is damaged ({error})")
        # LMDB reports a short write on a full disk as EIO.
        space = os.statvfs(self._path.parent)
        code = errno.ENOSPC if space.f_bavail * space.f_frsize < 16 << 20 else errno.EIO
        return OSError(code, os.strerror(code) if code == errno.ENOSPC else str(error), str(self._path))


def _checksum(key: bytes, value: Value) -> bytes:
    return xxhash.xxh3_64_digest(value, seed=xxhash.xxh3_64_intdigest(key))


def _cut(checksum: bytes, value: memoryview) -> Iterator[bytes | memoryview]:
    at = _PIECE_SIZES[-1] - len(checksum)
    yield checksum + value[:at]
    for size in _PIECE_SIZES:
        while len(value) - at >= size:
            yield value[at : at + size]
            at += size
    if at < len(value):
        yield value[at:]


def _pieces_of(transaction: "lmdb.Transaction[memoryview]", key: bytes) -> Iterator[tuple[bytes, memoryview]]:
    cursor = transaction.cursor()
    more = cursor.set_range(key + b"\0")
    while more and (stored := bytes(cursor.key()))[:-_SUFFIX_BYTES] == key:
        yield stored, cursor.value()
        more = cursor.next()
