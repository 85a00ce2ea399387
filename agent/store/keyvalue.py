"""Durable, checksummed key-value storage, and its implementation in LMDB.

LMDB has no checksums, and a large value needs a run of free pages. So a value is stored behind an
8-byte checksum and cut into pieces of a few fixed sizes, which freed pages always fit again:

    key | 0x00 | piece number (4 bytes, big-endian)   ->  piece
    key | 0x00 | a set bit, 31 bits of the checksum   ->  nothing: the tag

what is damaged                         what finds it
the structure of a tree or free list    `lmdb_pages`, before LMDB sees the file
a value                                 its checksum
a value's page, now an older version    its tag, which lies in the leaf
a leaf or branch, now an older version  the seal, a record of the commit's number and a digest of all keys;
                                          while the store is open, the `Inventory`
the newest meta page, likewise          the `Receipt`
anything that crashes LMDB              the `Receipt` again, in which the dying process condemns the store
"""

import contextlib
import errno
import os
import struct
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Protocol, TypeAlias

import lmdb
import xxhash

from volrep.agent.base.layout import sync_directory
from volrep.agent.base.reserve import Reserve
from volrep.agent.store import lmdb_pages, receipt
from volrep.agent.store.damage import Damaged as Damaged
from volrep.agent.store.inventory import SUFFIX_BYTES, Change, Entry, Inventory, directory_of, entries_of

_PAGE_HEADER_BYTES = 16
_PIECE_SIZES = ((256 << 10) - _PAGE_HEADER_BYTES, (16 << 10) - _PAGE_HEADER_BYTES)
_FIRST_MAP_BYTES = 256 << 20
_SEAL, _SEAL_PIECE = b"~seal", b"~seal" + bytes(SUFFIX_BYTES)
_SIGNS_OF_DAMAGE = (
    lmdb.BadTxnError, lmdb.BadValsizeError, lmdb.CorruptedError, lmdb.CursorFullError, lmdb.IncompatibleError,
    lmdb.InvalidError, lmdb.KeyExistsError, lmdb.MapResizedError, lmdb.NotFoundError, lmdb.PageFullError,
    lmdb.PageNotFoundError, lmdb.VersionMismatchError,
)  # fmt: skip

Value = bytes | bytearray | memoryview
_Transaction: TypeAlias = "lmdb.Transaction[memoryview]"


class Store(Protocol):
    def get(self, key: bytes) -> bytes | None:
        """Raises `Damaged` rather than return anything but what was committed."""

    def keys(self, prefix: bytes) -> list[bytes]:
        """In ascending order. No key may be a prefix of another followed by a zero byte."""

    def commit(self, put: Mapping[bytes, Value], delete: Iterable[bytes] = ()) -> None:
        """Deletes, then puts, all or nothing, and durable on return. Raises `OSError` if the disk fails."""

    def close(self) -> None: ...


class LmdbStore:
    """A `Store` in one file, safe to share between threads. Opening raises `Damaged`. A commit draws on `reserve`.

    A bad value costs that value. Any other damage condemns the store: it does not open again until it is deleted.
    Its users recover only when they open it, so `on_condemned` is there to restart the process.
    """

    on_condemned: Callable[[Damaged], None] = staticmethod(lambda _: None)

    def __init__(self, path: Path, reserve: Reserve | None = None) -> None:
        self._path, self._reserve = path, reserve
        self._writing = threading.Lock()
        self._reading = threading.Lock()
        self._is_open = False
        self._damage: Damaged | None = None
        self._in_doubt: Change | None = None
        # Only earlier releases make a lock file, and they keep neither the seal nor the receipt.
        self._is_inherited = _lock_of(path).exists()
        self._receipt = receipt.Receipt(path)
        with contextlib.ExitStack() as undo, self._using():
            undo.callback(self._receipt.close)
            self._inventory = self._check_file()
            self._map()
            undo.callback(self._env.close)
            self._inventory.commit = self._snapshot.id()
            self._check_seal()
            sync_directory(path.parent)
            undo.pop_all()
        self._is_open = True

    @property
    def commits(self) -> int:
        return self._inventory.commit

    def get(self, key: bytes) -> bytes | None:
        with self._reading, self._using():
            pieces = {stored: cursor.value() for stored, cursor in _scan(self._snapshot, key + b"\0")}
            if not pieces:
                self._list(directory_of(key))
                return None
            self._check_entry(pieces)
            first, *rest = pieces.values()
            checksum, value, last = bytes(first[:8]), b"".join([first[8:], *rest]), max(pieces)
        has_other_tag = last[-4] & 0x80 and last != _tag(key, checksum)
        if has_other_tag or checksum != _checksum(key, value):
            raise Damaged(f"a record in {self._path} fails its checksum")
        return value

    def keys(self, prefix: bytes) -> list[bytes]:
        with self._reading, self._using():
            return [key for key in self._list(directory_of(prefix)) if key.startswith(prefix)]

    def commit(self, put: Mapping[bytes, Value], delete: Iterable[bytes] = ()) -> None:
        doomed = [*delete, *put]
        with self._writing:
            if self._reserve:
                self._reserve.retrying(lambda: self._commit(put, doomed))
            else:
                self._commit(put, doomed)

    def close(self) -> None:
        with self._writing, self._reading:
            self._is_open = False
            self._env.close()
            self._receipt.close()

    def _check_file(self) -> Inventory:
        if self._receipt.is_condemned:
            raise Damaged("it failed while it was in use")
        if not self._path.exists() or not self._path.stat().st_size:
            if self._receipt.commit:
                raise Damaged("it is missing or empty")
            return Inventory(())
        with open(self._path, "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            leaves = lmdb_pages.read_keys(file.fileno())
            return Inventory(entries_of(key for keys in leaves for key in keys if key != _SEAL_PIECE))

    def _check_seal(self) -> None:
        if self._is_inherited:
            return
        if self._inventory.commit < self._receipt.commit:
            raise Damaged("its last commit is lost")
        seal = self._snapshot.get(_SEAL_PIECE)
        expected = _seal_of(self._inventory.commit, self._inventory.digest())
        if (seal is not None or self._receipt.commit) and bytes(seal or b"") != expected:
            raise Damaged("a page is not of its last commit")

    def _map(self) -> None:
        """Only LMDB's default sync flags are durable.

        Its lock file is written through a mapping, which is fatal when that is damaged or its disk is full. Instead,
        the node's own lock keeps other processes out, and all readers share a snapshot that each commit renews.
        """
        is_new = not self._path.exists() or not self._path.stat().st_size
        try:
            self._env = lmdb.open(
                str(self._path), subdir=False, map_size=_FIRST_MAP_BYTES, mode=0o600, readahead=False, lock=False,
                max_spare_txns=0, lib_version=0,
            )  # fmt: skip
        except lmdb.Error:
            if is_new:  # or the next try would take what a full disk left of it for damage
                self._path.unlink(missing_ok=True)
            raise
        self._snapshot = self._env.begin(buffers=True)

    def _list(self, directory: bytes) -> list[bytes]:
        found, digest = dict[bytes, None](), 0
        for stored, _ in _scan(self._snapshot, directory):
            if stored != _SEAL_PIECE:
                found[stored[:-SUFFIX_BYTES]] = None
                digest ^= xxhash.xxh3_64_intdigest(stored)
        if digest != self._inventory.digest(directory):
            raise Damaged("its keys are not those that were committed")
        return list(found)

    def _commit(self, put: Mapping[bytes, Value], doomed: list[bytes]) -> None:
        with self._using():
            try:
                try:
                    change = self._write(put, doomed)
                except lmdb.PanicError:  # LMDB refuses all work after a failed write of a meta page
                    self._map_again()
                    change = self._write(put, doomed)
            except lmdb.Error:
                self._give_back_space()
                raise
            with self._reading:
                self._snapshot.abort()
                self._inventory.apply(change)
                self._snapshot, self._in_doubt = self._env.begin(buffers=True), None
                self._check_commit(self._snapshot.id())
        self._receipt.note(self._inventory.commit)
        if self._is_inherited:
            with contextlib.suppress(OSError):
                self._receipt.sync()
                _lock_of(self._path).unlink(missing_ok=True)
                self._is_inherited = False

    def _write(self, put: Mapping[bytes, Value], doomed: list[bytes]) -> Change:
        while True:
            try:
                with self._env.begin(write=True, buffers=True) as transaction:
                    self._check_commit(transaction.id() - 1)
                    removed = [self._check_entry(pieces) for key in doomed if (pieces := _delete(transaction, key))]
                    added = entries_of(stored for key in put for stored in _put(transaction, key, put[key]))
                    self._in_doubt = change = Change(removed, list(added))
                    transaction.put(_SEAL_PIECE, _seal_of(transaction.id(), self._inventory.digest_after(change)))
                return change
            except lmdb.MapFullError:
                with self._reading:
                    self._snapshot.abort()
                    try:
                        self._env.set_mapsize(self._env.info()["map_size"] * 2)
                    finally:
                        self._snapshot = self._env.begin(buffers=True)

    def _map_again(self) -> None:
        """The commit that failed may have taken effect all the same. If this fails too, only a restart helps."""
        with self._reading:
            self._env.close()
            try:
                self._map()
            except lmdb.Error as error:
                LmdbStore.on_condemned(Damaged(f"{self._path} cannot be opened again ({error})"))
                raise
            if self._in_doubt and self._snapshot.id() == self._inventory.commit + 1:
                self._inventory.apply(self._in_doubt)

    def _give_back_space(self) -> None:
        """The pages that a failed commit appended would take the last room on a full disk."""
        with contextlib.suppress(lmdb.Error, OSError):
            self._env.begin().abort()  # raises if the commit got as far as its meta page
            used_bytes = (self._env.info()["last_pgno"] + 1) * self._env.stat()["psize"]
            if self._env.info()["last_txnid"] == self._inventory.commit and self._path.stat().st_size > used_bytes:
                os.truncate(self._path, used_bytes)

    def _check_entry(self, piece_keys: Iterable[bytes]) -> Entry:
        entry = next(entries_of(piece_keys))
        if entry not in self._inventory:
            raise Damaged("a record is not the one that was committed")
        return entry

    def _check_commit(self, found: int) -> None:
        if found != self._inventory.commit:
            raise Damaged("its last commit is lost")

    @contextlib.contextmanager
    def _using(self) -> Iterator[None]:
        if self._damage:
            raise Damaged(*self._damage.args)
        try:
            with self._receipt.blame:
                yield
        except (Damaged, *_SIGNS_OF_DAMAGE) as error:
            self._damage = Damaged(f"{self._path} is damaged ({error})")
            if self._is_open:
                self._receipt.blame.condemn()
                LmdbStore.on_condemned(self._damage)
            raise Damaged(*self._damage.args) from error
        except lmdb.Error as error:
            raise self._disk_error(error) from error

    def _disk_error(self, error: lmdb.Error) -> OSError:
        """LMDB reports a short write on a full disk as EIO."""
        space = os.statvfs(self._path.parent)
        is_full = space.f_bavail * space.f_frsize < 16 << 20 or isinstance(error, lmdb.DiskError)
        is_full = is_full or os.strerror(errno.EDQUOT) in str(error)
        code = errno.ENOSPC if is_full else errno.EIO
        return OSError(code, os.strerror(code) if is_full else str(error), str(self._path))


def delete_store(path: Path) -> None:
    """Durable on return. The receipt goes first, because one without its store says that the store was lost."""
    for files in ([receipt.path_of(path)], [path, _lock_of(path)]):
        if found := [file for file in files if file.exists()]:
            for file in found:
                file.unlink(missing_ok=True)
            sync_directory(path.parent)


def _lock_of(path: Path) -> Path:
    return path.with_name(path.name + "-lock")


def _checksum(key: bytes, value: Value) -> bytes:
    return xxhash.xxh3_64_digest(value, seed=xxhash.xxh3_64_intdigest(key))


def _tag(key: bytes, checksum: bytes) -> bytes:
    return key + bytes([0, 0x80 | int.from_bytes(checksum[:1])]) + checksum[1:4]


def _seal_of(commit: int, digest: int) -> bytes:
    content = struct.pack("<QQ", commit, digest)
    return _checksum(_SEAL, content) + content


def _cut(key: bytes, checksum: bytes, value: memoryview) -> Iterator[tuple[bytes, Value]]:
    at = _PIECE_SIZES[-1] - len(checksum)
    pieces: list[Value] = [checksum + value[:at]]
    for size in _PIECE_SIZES:
        while len(value) - at >= size:
            pieces.append(value[at : at + size])
            at += size
    if at < len(value):
        pieces.append(value[at:])
    for number, piece in enumerate(pieces):
        yield key + b"\0" + number.to_bytes(4, "big"), piece
    yield _tag(key, checksum), b""


def _scan(transaction: _Transaction, prefix: bytes) -> Iterator[tuple[bytes, "lmdb.Cursor[memoryview]"]]:
    """A damaged branch could lead the cursor in circles, so each key must be above the last."""
    with transaction.cursor() as cursor:
        more, last = cursor.set_range(prefix) if prefix else cursor.first(), b""
        while more and (stored := bytes(cursor.key())).startswith(prefix):
            if stored <= last or len(stored) < SUFFIX_BYTES:
                raise Damaged("its keys are out of order")
            yield stored, cursor
            more, last = cursor.next(), stored


def _put(transaction: _Transaction, key: bytes, value: Value) -> list[bytes]:
    pieces = dict(_cut(key, _checksum(key, value), memoryview(value)))
    if not all(transaction.put(stored, piece, overwrite=False) for stored, piece in pieces.items()):
        raise Damaged("its keys are out of order")
    return list(pieces)


def _delete(transaction: _Transaction, key: bytes) -> list[bytes]:
    pieces = [stored for stored, _ in _scan(transaction, key + b"\0")]
    if not all(transaction.delete(stored) for stored in pieces):
        raise Damaged("its keys are out of order")
    return pieces
