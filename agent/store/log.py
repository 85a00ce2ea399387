"""The primary's log: the stream from `start` to the head, as one sequence.

    start            ring tail             head
      |--- chunks in LMDB ---|--- the ring ---|

The ring acts as the log's write-back cache. Records move to LMDB when they have waited or the ring
fills; those that every backup acknowledges before then never touch the disk. A chunk holds whole
DATA and ZERO records under the key `log/<start><end>`.

One thread at a time may change the log. Any thread may read it.
"""

import threading
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from volrep.agent.store.formats import number_of, numbered
from volrep.agent.store.keyvalue import Damaged, Store
from volrep.kernel_shim.patches import Extent
from volrep.kernel_shim.records import HEADER, scan, span_of, time_of
from volrep.kernel_shim.ring import Opening

PREFIX = b"log/"


class Capture(Protocol):
    """See `volrep.kernel_shim.ring.Ring`."""

    stream: int
    ring_bytes: int
    opening: Opening

    @property
    def head(self) -> int: ...
    @property
    def tail(self) -> int: ...
    @property
    def hole_end(self) -> int: ...
    @property
    def intent_serial(self) -> int: ...
    @property
    def flush_wanted(self) -> int: ...
    @property
    def is_suspended(self) -> bool: ...
    def suspend_after(self, error_number: int) -> None: ...
    def now_ns(self) -> int: ...
    def settled_head(self) -> int: ...
    def read(self, start: int, end: int) -> memoryview: ...
    def release(self, position: int) -> None: ...
    def intent_regions(self) -> Iterator[Extent]: ...
    def has_intent_bits(self, *, idle_only: bool = False) -> bool: ...
    def sweep(self, clear: bool, /) -> int: ...
    def report_gap(self, *, everywhere: bool = False) -> None: ...


class Trimmed(Exception):
    """The position has left the log."""


class DamagedChunk(Damaged):
    def __init__(self, end: int) -> None:
        super().__init__(f"the log is damaged before position {end}")
        self.end = end


class LostRecords(DamagedChunk):
    """Records that had not been stored yet, so the intent bits cover them. The capture's `hole_end` has passed them."""


class Chunk(NamedTuple):
    start: int
    end: int

    @property
    def key(self) -> bytes:
        return numbered(numbered(PREFIX, self.start), self.end)


def stored_chunks(store: Store) -> list[Chunk]:
    return [Chunk(number_of(key[:-16]), number_of(key)) for key in store.keys(PREFIX)]


class Log:
    def __init__(self, store: Store, capture: Capture, chunks: list[Chunk], slice_bytes: int) -> None:
        """`chunks` may have gaps, if the agent died after dropping records from the ring."""
        self._store, self._capture, self.slice_bytes = store, capture, slice_bytes
        self._lock = threading.Lock()
        self._chunks = chunks
        self._doomed: list[Chunk] = []
        if chunks and chunks[-1].end > capture.tail:
            capture.release(chunks[-1].end)
        self.start = chunks[0].start if chunks else capture.tail

    @property
    def stored_bytes(self) -> int:
        """What the chunks take, including those that are trimmed but not yet deleted."""
        with self._lock:
            return sum(end - start for start, end in self._chunks) + self.doomed_bytes

    @property
    def doomed_bytes(self) -> int:
        return sum(end - start for start, end in self._doomed)

    def gaps(self) -> list[Chunk]:
        ends = [chunk.end for chunk in self._chunks]
        starts = [*(chunk.start for chunk in self._chunks[1:]), self._capture.tail]
        return [Chunk(end, start) for end, start in zip(ends, starts, strict=False) if end < start]

    def read(self, position: int, limit: int) -> memoryview:
        """At least the record at `position`, which lies before `limit`. The last record may be cut short."""
        while True:
            with self._lock:
                if position < self.start:
                    raise Trimmed
                in_ring = position >= self._capture.tail
                index = bisect_right(self._chunks, position, key=lambda chunk: chunk.end)
                chunk = None if in_ring or index == len(self._chunks) else self._chunks[index]
            if in_ring:
                if (records := self._read_ring(position, limit)) is not None:
                    return records
            elif chunk is None or position < chunk.start:
                raise Trimmed
            else:
                return self._read_chunk(chunk)[position - chunk.start : limit - chunk.start]

    def time_at(self, position: int) -> int | None:
        """When the record at `position` was written, if there is one to be read."""
        try:
            return time_of(self.read(position, position + HEADER.size)) if position < self._capture.head else None
        except (Trimmed, Damaged, OSError):
            return None

    def next_chunks(self, limit: int, max_bytes: int) -> dict[Chunk, memoryview]:
        """About `max_bytes` from the ring's tail, stopping at `limit` or before a STALE or GAP record."""
        first = position = self._capture.tail
        chunks = {}
        while position < min(limit, first + max_bytes):
            records = self.read(position, self._capture.head)
            span = scan(records[: max(span_of(records), first + max_bytes - position)], position).span
            if not span:
                break
            chunks[Chunk(position, position + span)] = records[:span]
            position += span
        return chunks

    def store(self, chunks: dict[Chunk, memoryview]) -> None:
        """Makes chunks durable and frees their place in the ring. Those trimmed meanwhile are left out."""
        chunks = {chunk: records for chunk, records in chunks.items() if chunk.end > self._capture.tail}
        if chunks:
            self._store.commit({chunk.key: records for chunk, records in chunks.items()})
            with self._lock:
                self._chunks += chunks
                self._capture.release(self._chunks[-1].end)

    def trim(self, position: int) -> None:
        """Drops the records before `position`. Their chunks stay stored until the caller deletes `doomed_keys`."""
        with self._lock:
            count = bisect_right(self._chunks, position, key=lambda chunk: chunk.end)
            self._doomed += self._chunks[:count]
            del self._chunks[:count]
            self.start = max(self.start, position)
            if position > self._capture.tail:
                self._capture.release(position)

    def doomed_keys(self) -> list[bytes]:
        return [chunk.key for chunk in self._doomed]

    def forget_doomed(self) -> None:
        with self._lock:
            self._doomed = []

    def _read_ring(self, position: int, limit: int) -> memoryview | None:
        """None if the records left the ring while they were being read."""
        records = self._capture.read(position, min(limit, position + self._bytes_to_read(position, limit)))
        if self._capture.tail <= position and len(records) < span_of(records) <= limit - position:
            records = self._capture.read(position, position + span_of(records))
        return records if self._capture.tail <= position else None

    def _bytes_to_read(self, position: int, limit: int) -> int:
        """The records of a stream are alike, and one that is cut short would have to be read again."""
        if limit - position <= self.slice_bytes:
            return self.slice_bytes
        span = span_of(self._capture.read(position, position + HEADER.size))
        return self.slice_bytes // span * span if self.slice_bytes // 32 < span < self.slice_bytes else self.slice_bytes

    def _read_chunk(self, chunk: Chunk) -> memoryview:
        try:
            records = self._store.get(chunk.key)
        except (Damaged, OSError) as error:
            raise DamagedChunk(chunk.end) from error
        if records is None and chunk.end <= self.start:
            raise Trimmed
        if records is None or len(records) != chunk.end - chunk.start:
            raise DamagedChunk(chunk.end)
        return memoryview(records)
