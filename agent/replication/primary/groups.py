"""Cutting the log into atomic block groups.

A group covers a contiguous run of whole records and holds the last write to each byte of that run.
A window wider than memory is indexed first and then read again, one part for each slice of the log.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from msgspec import Struct
from msgspec.structs import replace

from volrep.agent.replication.messages import Group, Origin
from volrep.agent.replication.primary.source import Source
from volrep.agent.store.log import DamagedChunk, Log
from volrep.agent.store.packing import Packed
from volrep.kernel_shim.patches import Patch
from volrep.kernel_shim.records import HEADER, BadRecord, Scan, Survivors, lone_write, scan, span_of, time_of

_MAX_WRITES = 1 << 17
_MAX_AUTO_SLICES = 64
_SLICES_IN_MEMORY, _MOST_MISSES = 2, 3
_WORTHWHILE_SHARE = 0.9
_LONE_WRITE_BYTES = 64 << 10


class Part(Struct, frozen=True):
    start: int
    end: int
    index: int
    last: bool
    time_ns: int
    patch: Patch
    written_bytes: int
    data_bytes: int

    def without_data(self) -> "Part":
        return replace(self, patch=Patch(b"", b""))


@dataclass
class _Slice:
    start: int
    found: Scan
    records: memoryview | None


def group_of(source: Source, part: Part, sizes: list[int], patch: Packed, origin: Origin | None = None) -> Group:
    version, counters = source.intent_version(), source.counters.at(part.end) if part.last else []
    return Group(part.start, part.end, part.index, part.last, part.time_ns, version, sizes, patch, origin, counters)


def due_at_ns(source: Source, cursor: int, head: int) -> int | None:
    """When to cut the next group, or None for now. A short wait lets rewrites coalesce and gives zstd more to use."""
    hurried = max(source.hurry_until, source.capture.flush_wanted) > cursor
    if hurried or source.policy.window == 1 or head - cursor >= source.policy.slice_bytes:
        return None
    due_ns = (source.log.time_at(cursor) or 0) + source.policy.linger_ns
    return due_ns if due_ns > source.capture.now_ns() else None


def is_backlog(source: Source, behind_bytes: int) -> bool:
    return behind_bytes >= 8 * source.policy.slice_bytes


class Cutter:
    """Cuts groups from the log, and passes on its `Trimmed` and `DamagedChunk` errors."""

    def __init__(self, log: Log, part_bytes: int | None = None) -> None:
        """A part is a slice of the log, or about `part_bytes` of one."""
        self._log, self._part_bytes = log, part_bytes
        self._left_over = (0, memoryview(b""))
        self._narrow_until = self._misses = 0

    def cut(self, start: int, limit: int, window: int | None, *, hasty: bool = False) -> Iterator[Part]:
        """Yields the parts of the next group, or nothing if a STALE or GAP record comes first.

        `window` counts writes. None takes the whole backlog, unless a recent attempt showed that coalescing it saves
        little. Set `hasty` if the processor is the bottleneck: each such attempt then makes the next one come later.
        """
        if limit - start <= _LONE_WRITE_BYTES and (
            patch := lone_write(records := self._read(start, limit), limit - start)
        ):
            self._narrow_until = self._misses = 0
            yield Part(start, limit, 0, True, time_of(records), patch, len(patch.data), len(patch.data))
            return
        max_slices = _MAX_WRITES if window else 1 if start < self._narrow_until else _MAX_AUTO_SLICES
        slices = self._index(start, limit, min(window or _MAX_WRITES, _MAX_WRITES), max_slices)
        if not slices:
            return
        survivors = Survivors(b"".join(piece.found.entries for piece in slices))
        written_bytes = sum(piece.found.data_bytes for piece in slices)
        if not window and len(slices) > 1 and survivors.data_bytes > written_bytes * _WORTHWHILE_SHARE:
            # Few rewrites: a wide group would only delay the moment at which the backup can commit.
            self._misses = min(self._misses + 1, _MOST_MISSES) if hasty else 0
            self._narrow_until = start + (slices[-1].start + slices[-1].found.span - start << self._misses)
            slices = slices[:1]
            survivors, written_bytes = Survivors(slices[0].found.entries), slices[0].found.data_bytes
        elif len(slices) > 1 or slices[0].start + slices[0].found.span == limit:
            self._narrow_until = self._misses = 0
        end, time_ns, index = slices[-1].start + slices[-1].found.span, slices[-1].found.last_time_ns, 0
        for piece in slices:
            patch = survivors.pack(self._records_of(piece), piece.start)
            if patch.table or piece is slices[-1]:
                yield Part(start, end, index, piece is slices[-1], time_ns, patch, written_bytes, len(patch.data))
                index += 1

    def _index(self, position: int, limit: int, max_writes: int, max_slices: int) -> list[_Slice]:
        slices: list[_Slice] = []
        while position < limit and max_writes and len(slices) < max_slices:
            records = self._read(position, limit)
            try:
                wanted_bytes = max(self._part_bytes, span_of(records)) if self._part_bytes else None
                found = scan(records[:wanted_bytes], position, max_writes)
            except BadRecord as error:
                raise DamagedChunk(limit) from error
            if not found.count:
                break
            slices.append(_Slice(position, found, records[: found.span] if len(slices) < _SLICES_IN_MEMORY else None))
            position, max_writes = position + found.span, max_writes - found.count
            self._left_over = (position, records[found.span :] if found.span < len(records) else memoryview(b""))
        return slices

    def _read(self, position: int, limit: int) -> memoryview:
        """Reuses the rest of the previous read if it can, because a narrow window cuts many groups from one read."""
        at, records = self._left_over
        if at == position and len(records) >= HEADER.size and span_of(records) <= len(records):
            return records[: limit - position]
        return self._log.read(position, limit)

    def _records_of(self, piece: _Slice) -> memoryview:
        records, piece.records = piece.records, None
        if records is not None:
            return records
        # The slice may have moved from the ring into chunks with other boundaries.
        position, end, pieces = piece.start, piece.start + piece.found.span, []
        while position < end:
            records = self._log.read(position, end)
            pieces.append(records if len(records) == end - position else records[: scan(records, position).span])
            if not pieces[-1]:
                raise DamagedChunk(end)
            position += len(pieces[-1])
        return pieces[0] if len(pieces) == 1 else memoryview(b"".join(pieces))
