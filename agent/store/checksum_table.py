"""The file that holds a sum for each block of a backup's disks. See `kernel_shim.checksums` for what a sum is.

    page 0         the serial number of the last sync
    then groups    one page of markers, then a page of sums for each marker. The disks take turns

A page of sums covers a *span* of blocks. If the span's marker is set, it stands in for the sums that the page lacks,
so zeros take no space. It goes once the page is full and durable. Every word is checked by itself, against its place
and the table's salt. So a sum is one that was stored there, or is missing; and a new salt empties the table.

No method raises `OSError`. An error of the file empties the table, because it may have missed a change.
"""

import contextlib
import logging
import secrets
import threading
from array import array
from collections.abc import Callable, Iterator

from volrep.agent.base.errors import describe
from volrep.agent.store.blocks import Blocks
from volrep.agent.store.disks import Disks
from volrep.kernel_shim.checksums import (
    CHECKSUM_MASK,
    KNOWN,
    WORD_BYTES,
    Words,
    convert,
    move,
    pages_of,
    select,
    words,
)
from volrep.kernel_shim.patches import DATA, DISK_SHIFT, ZERO, Extent, Patch, table_of

_SHIFT = 9  # a page has 512 words
_PAGES_AT_ONCE, _MARKERS_AT_ONCE, _MOST_WAITING = 256, 1 << 14, 1 << 16
_log = logging.getLogger(__name__)


class ChecksumTable:
    """Safe to share between threads. New sums wait in memory, so that a page is written once for many of them."""

    def __init__(self, open_file: Callable[[], Disks], disk_count: int, salt: int, serial: int) -> None:
        """The table is empty unless the file was last synced with this `salt`, under `serial` or the next one."""
        self.lock = threading.RLock()
        self.salt, self.serial, self.is_synced = salt, serial, True
        self._open_file, self._disk_count = open_file, disk_count
        self._blocks, self._sums = words(0), words(0)
        self._trouble, self._filled = "", Blocks()
        with self._using():
            found = self._read(words(1))[0] if salt else 0
            if not found or (found - serial) & CHECKSUM_MASK > 1:
                self.clear()

    def get(self, blocks: Words) -> Words:
        with self._using():
            self._flush()
            sums = words(len(blocks))
            for spans in _pages(blocks):
                move(blocks, sums, spans, _SHIFT, self._read_spans(spans)[0], into_pages=False)
            return sums
        return words(len(blocks))

    def put(self, blocks: Words, sums: Words, *, at_once: bool = False) -> None:
        """With `at_once`, the sums outlive a kill of this process."""
        with self._using():
            self._blocks += blocks
            self._sums += sums
            self.is_synced &= not blocks
            if at_once or len(self._blocks) >= _MOST_WAITING:
                self._flush()

    def put_zeros(self, first: int, end: int, flags: int) -> None:
        first_span, end_span = -(-first >> _SHIFT), end >> _SHIFT
        edges = [*range(first, min(end, first_span << _SHIFT)), *range(max(first_span, end_span) << _SHIFT, end)]
        self.put(array("Q", edges), words(len(edges), flags))
        for start in range(first_span, end_span, _MARKERS_AT_ONCE):
            with self._using():
                self._flush()
                self._mark(start, min(end_span, start + _MARKERS_AT_ONCE), flags)

    def survey(self, first: int, end: int) -> Iterator[tuple[Blocks, Blocks]]:
        """A piece of the range at a time: the blocks that have no sum, and those whose sum is not that of zeros."""
        for start in range(first >> _SHIFT, -(-end >> _SHIFT), _MARKERS_AT_ONCE):
            spans = Blocks(range(start, min(-(-end >> _SHIFT), start + _MARKERS_AT_ONCE)))
            with self._using():
                self._flush()
                listed = spans.to_array()
                spans -= Blocks(select(listed, self._markers(listed), KNOWN)) - self._filled
            listed = spans.to_array()
            for at in range(0, len(listed), _PAGES_AT_ONCE):
                blocks = Blocks()
                for span in listed[at : at + _PAGES_AT_ONCE]:
                    blocks.add_range(max(first, span << _SHIFT), min(end, span + 1 << _SHIFT))
                sums = self.get(keys := blocks.to_array())
                yield blocks - Blocks(select(keys, sums, KNOWN)), Blocks(select(keys, sums, KNOWN, words(len(keys))))

    def sync(self, serial: int) -> None:
        """Makes every sum durable, under a number that tells this file from an older copy of it."""
        with self._using():
            if not self.is_synced:
                self._flush()
                self._write(words(1), array("Q", [serial & CHECKSUM_MASK | KNOWN]) + words((1 << _SHIFT) - 1))
                self._open_file().sync()
                if self._filled:
                    self._set_markers(self._filled.to_array(), 0)
                    self._open_file().sync()
                    self._filled = Blocks()
                self.serial, self.is_synced, self._trouble = serial, True, ""

    def write_back(self) -> None:
        """Leaves less for `sync` to do, and holds up no other thread meanwhile."""
        with self._using():
            self._flush()
            self._open_file().start_writeback()

    def clear(self) -> None:
        with self.lock:
            self.salt, self.is_synced = secrets.randbits(62) + 1, False
            self._blocks, self._sums, self._filled = words(0), words(0), Blocks()
            with contextlib.suppress(OSError):
                self._open_file().cut_back([0])

    @contextlib.contextmanager
    def _using(self) -> Iterator[None]:
        with self.lock:
            try:
                yield
            except OSError as error:
                if describe(error) != self._trouble:
                    _log.warning("the checksums of a copy are lost, and will be built again: %s", describe(error))
                self._trouble = describe(error)
                self.clear()

    def _flush(self) -> None:
        blocks, sums, self._blocks, self._sums = self._blocks, self._sums, words(0), words(0)
        for spans in _pages(blocks):
            content, marked = self._read_spans(spans)
            move(blocks, sums, spans, _SHIFT, content, into_pages=True)
            self._write(self._places_of_spans(spans), content)
            self._filled |= Blocks(marked)

    def _mark(self, first: int, end: int, flags: int) -> None:
        """Gives these spans a marker, and empties their pages."""
        self.is_synced, file, page_bytes = False, self._open_file(), WORD_BYTES << _SHIFT
        starts = array("Q", [first, *range((first >> _SHIFT) + 1 << _SHIFT, end, 1 << _SHIFT)])
        runs = zip(self._places_of_spans(starts), starts, [*starts[1:], end], strict=True)
        pages = [Extent(place * page_bytes, (stop - start) * page_bytes, 0, ZERO) for place, start, stop in runs]
        self._filled -= (spans := Blocks(range(first, end)))
        self._set_markers(spans.to_array(), flags)
        file.apply(Patch(table_of(pages), b"").within(file.sizes))

    def _read_spans(self, spans: Words) -> tuple[Words, Words]:
        """Their sums, and those of them that have a marker."""
        content, markers = self._read(self._places_of_spans(spans)), self._markers(spans)
        for index in select(array("Q", range(len(spans))), markers, KNOWN):
            if spans[index] not in self._filled:
                page, marker = slice(index << _SHIFT, index + 1 << _SHIFT), markers[index]
                is_empty = content[page] == words(1 << _SHIFT)
                content[page] = (
                    words(1 << _SHIFT, marker) if is_empty else array("Q", (s or marker for s in content[page]))
                )
        return content, select(spans, markers, KNOWN)

    def _markers(self, spans: Words) -> Words:
        markers = words(len(spans))
        for groups in _pages(spans):
            move(spans, markers, groups, _SHIFT, self._read(self._places_of_groups(groups)), into_pages=False)
        return markers

    def _set_markers(self, spans: Words, marker: int) -> None:
        for groups in _pages(spans):
            content = self._read(places := self._places_of_groups(groups))
            move(spans, words(len(spans), marker), groups, _SHIFT, content, into_pages=True)
            self._write(places, content)

    def _places_of_groups(self, groups: Words) -> Words:
        per_disk, pages = 1 << DISK_SHIFT - 2 * _SHIFT, (1 << _SHIFT) + 1
        return array("Q", [1 + (group % per_disk * self._disk_count + group // per_disk) * pages for group in groups])

    def _places_of_spans(self, spans: Words) -> Words:
        groups, mask = pages_of(spans, _SHIFT), (1 << _SHIFT) - 1
        starts = dict(zip(groups, self._places_of_groups(groups), strict=True))
        return array("Q", [starts[span >> _SHIFT] + 1 + (span & mask) for span in spans])

    def _read(self, places: Words) -> Words:
        file, content = self._open_file(), words(0)
        size_bytes, extents = file.sizes[0], _extents(places)
        present = [row._replace(length=max(0, min(row.length, size_bytes - row.offset))) for row in extents]
        data, at = file.read(table_of(row for row in present if row.length)), 0
        for wanted, found in zip(extents, present, strict=True):
            piece, at = data[at : at + found.length], at + found.length
            content.frombytes(piece if found == wanted else bytes(piece).ljust(wanted.length, b"\0"))
        convert(content, places, _SHIFT, self.salt, to_stored=False)
        return content

    def _write(self, places: Words, content: Words) -> None:
        file = self._open_file()
        convert(content, places, _SHIFT, self.salt, to_stored=True)
        file.grow([(max(places) + 1) * (WORD_BYTES << _SHIFT)])
        file.apply(Patch(table_of(_extents(places)), memoryview(content).cast("B")))


def _pages(keys: Words) -> Iterator[Words]:
    """The pages that hold these keys, ascending, and a bounded number at a time."""
    pages = Blocks(pages_of(keys, _SHIFT)).to_array() if keys else words(0)
    return (pages[at : at + _PAGES_AT_ONCE] for at in range(0, len(pages), _PAGES_AT_ONCE))


def _extents(places: Words) -> list[Extent]:
    page_bytes, runs = WORD_BYTES << _SHIFT, list[list[int]]()
    for place in places:
        if runs and runs[-1][1] == place:
            runs[-1][1] += 1
        else:
            runs.append([place, place + 1])
    return [Extent(first * page_bytes, (end - first) * page_bytes, 0, DATA) for first, end in runs]
