"""Checks the structure of an LMDB 0.9 file before LMDB, which trusts every page, is allowed to map it.

Only the meta pages, the two trees and the free list are read, never the pages of a large value, and memory is a bit
for each page. `lmdb.verify` reads more, keeps a Python object for each page, and does not give the keys.
"""

import errno
import os
import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from pyroaring import BitMap

from volrep.agent.store.damage import Damaged

_MAGIC, _VERSION = 0xBEEFC0DE, 1
_BRANCH, _LEAF, _META = 0x01, 0x02, 0x08
_VALUE_HAS_OWN_PAGES, _KEY_ORDER_FLAGS, _INTEGER_KEYS = 0x01, 0x7E, 0x08
_DEEPEST = 32
_READ_ATTEMPTS = 3

_WORD = struct.Struct("N")
_HEADER = struct.Struct("N2xHHH")  # page number, flags, start and end of the unused space
_NODE = struct.Struct("IHH")  # size of the value or low bits of the child, flags or its high bits, size of the key
_META_START = struct.Struct("II2N")  # magic, version, address and size of the map
_TREE = struct.Struct("IHH5N")
_META_END = struct.Struct("2N")  # last page, commit number


class _Tree(NamedTuple):
    """Only the free list's `page_bytes` has a meaning."""

    page_bytes: int
    flags: int
    depth: int
    branch_pages: int
    leaf_pages: int
    value_pages: int
    entries: int
    root: int


class _Meta(NamedTuple):
    commit: int
    last_page: int
    free: _Tree
    main: _Tree


def read_keys(fd: int) -> Iterator[list[bytes]]:
    """The keys of each leaf, in order. Raises `Damaged`; the file is sound only if the iteration ends without that."""
    try:
        yield from _Walk(fd).keys()
    except (struct.error, OverflowError) as error:
        raise Damaged("a page is malformed") from error


class _Walk:
    """Claims each page that is in use or free. LMDB would overwrite a live page that is claimed twice."""

    def __init__(self, fd: int) -> None:
        self._fd, self._claimed = fd, BitMap([0, 1])
        first = self._read_meta(0, 0)
        self._page_bytes = first.free.page_bytes
        _require(self._page_bytes in (1 << shift for shift in range(12, 17)), "its page size is impossible")
        second = self._read_meta(1, self._page_bytes)
        is_new = first.commit == second.commit == 0
        _require(is_new or (abs(first.commit - second.commit), first.commit % 2) == (1, 0), "its meta pages disagree")
        self._meta = max(first, second)
        _require(self._meta.free.page_bytes == self._page_bytes, "its meta pages disagree")
        self._file_pages = os.fstat(fd).st_size // self._page_bytes

    def keys(self) -> Iterator[list[bytes]]:
        meta = self._meta
        _require(meta.free.flags & _KEY_ORDER_FLAGS == _INTEGER_KEYS and not meta.main.flags, "a meta page is wrong")
        for keys, _ in self._leaves(meta.main):
            yield keys
        for keys, values in self._leaves(meta.free):
            _require(int.from_bytes(keys[-1], "big") <= meta.commit, "the free list is newer than the last commit")
            for offset, length in values:
                self._claim_free(memoryview(self._read(offset, length)))
        # Pages that were freed in the commit that added them are never written, so a sound file can end early.
        _require(meta.last_page < self._file_pages or meta.last_page in self._claimed, "it is cut short")

    def _leaves(self, tree: _Tree) -> Iterator[tuple[list[bytes], list[tuple[int, int]]]]:
        _require(tree.depth <= _DEEPEST, "a meta page is wrong")
        entries = 0
        for keys, values in self._descend(tree, tree.root, tree.depth, b"", None) if tree.depth else ():
            entries += len(keys)
            yield keys, values
        is_empty = tree.root == 256**_WORD.size - 1
        _require(entries == tree.entries and is_empty == (entries == 0), "records are missing")

    def _descend(
        self, tree: _Tree, number: int, height: int, lowest: bytes, limit: bytes | None
    ) -> Iterator[tuple[list[bytes], list[tuple[int, int]]]]:
        """The keys under a page lie from `lowest` to before `limit`. A value is given as its place in the file."""
        keys, values, children = self._parse(number, is_leaf=height == 1)
        if tree.flags & _INTEGER_KEYS:
            keys = [_WORD.unpack(key)[0].to_bytes(8, "big") for key in keys]
        is_within = not keys or (lowest <= keys[0] and (limit is None or keys[-1] < limit))
        _require(is_within and all(a < b for a, b in pairwise(keys)), f"page {number} is out of order")
        if height == 1:
            yield keys, values
            return
        for child, low, high in zip(children, [lowest, *keys], [*keys, limit], strict=True):
            yield from self._descend(tree, child, height - 1, low, high)

    def _parse(self, number: int, *, is_leaf: bool) -> tuple[list[bytes], list[tuple[int, int]], list[int]]:
        """Gives keys, values and children. The key of a branch's first child has no meaning, and is left out."""
        page_bytes, malformed = self._page_bytes, f"page {number} is malformed"
        self._claim_live(number, 1)
        page = self._read(number * page_bytes, page_bytes)
        own_number, flags, lower, upper = _HEADER.unpack_from(page)
        _require((own_number, flags) == (number, _LEAF if is_leaf else _BRANCH), malformed)
        _require(_HEADER.size < lower <= upper <= page_bytes and lower % 2 == 0, malformed)
        keys, values, children, used_bytes = [], [], [], 0
        starts = memoryview(page)[_HEADER.size : lower].cast("H")
        for start in starts:
            size, flags, key_bytes = _NODE.unpack_from(page, start)
            end = start + _NODE.size + key_bytes
            keys.append(page[start + _NODE.size : end])
            if not is_leaf:
                children.append(size | flags << 32 if _WORD.size > 4 else size)
            elif flags == _VALUE_HAS_OWN_PAGES:
                (first,) = _WORD.unpack_from(page, end)
                self._claim_live(first, (_HEADER.size + size - 1) // page_bytes + 1)
                values.append((first * page_bytes + _HEADER.size, size))
                end += _WORD.size
            elif not flags:
                values.append((number * page_bytes + end, size))
                end += size
            else:
                raise Damaged(malformed)
            used_bytes += (end - start + 1) & ~1
        _require(min(starts) == upper and used_bytes == page_bytes - upper, malformed)
        return keys if is_leaf else keys[1:], values, children

    def _claim_live(self, first: int, count: int) -> None:
        end = first + count
        if end > self._file_pages:
            raise Damaged("it is cut short")
        if end > self._meta.last_page + 1 or self._claimed.range_cardinality(first, end):
            raise Damaged(f"page {first} is used twice, or is past the end")
        self._claimed.add_range(first, end)

    def _claim_free(self, record: memoryview) -> None:
        """A record of the free list is a count and that many page numbers, from the highest down."""
        _require(len(record) >= _WORD.size and len(record) % _WORD.size == 0, "the free list is malformed")
        words = record.cast("P")
        pages = words[1 : 1 + words[0]]
        _require(len(pages) == words[0] and all(a > b for a, b in pairwise(pages)), "the free list is malformed")
        free = BitMap(iter(pages))
        is_sound = not free or (free.max() <= self._meta.last_page and not free.intersect(self._claimed))
        _require(is_sound, "the free list names pages that are not free")
        self._claimed |= free

    def _read_meta(self, number: int, offset: int) -> _Meta:
        trees_at = _HEADER.size + _META_START.size
        page = self._read(offset, trees_at + 2 * _TREE.size + _META_END.size)
        found = (*_HEADER.unpack_from(page)[:2], *_META_START.unpack_from(page, _HEADER.size)[:2])
        _require(found == (number, _META, _MAGIC, _VERSION), f"meta page {number} is malformed")
        free, main = (_Tree(*_TREE.unpack_from(page, trees_at + at)) for at in (0, _TREE.size))
        last_page, commit = _META_END.unpack_from(page, trees_at + 2 * _TREE.size)
        return _Meta(commit, last_page, free, main)

    def _read(self, offset: int, length: int) -> bytes:
        for _ in range(_READ_ATTEMPTS):
            try:
                data = os.pread(self._fd, length, offset)
            except OSError as error:
                if error.errno not in (errno.EIO, errno.EBADMSG, errno.EUCLEAN):
                    raise
            else:
                _require(len(data) == length, "it is cut short")
                return data
        raise Damaged(f"it cannot be read at byte {offset}")


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise Damaged(otherwise)
