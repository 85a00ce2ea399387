"""Makes the ring as large as the log, by moving its older records to a file that is never synced.

    tail            ring's tail             head
      |--- the spool ---|----- the ring -----|

A burst can outrun both the link and LMDB. Without the spool it would overflow into the dirty map, and each backup
would then pay for a resync. Records stay here for seconds, as a rule in the page cache alone. They are as volatile
as the ring: if they are lost or fail their checksums, the intent bits cover them.
"""

import contextlib
import errno
import logging
import os
import tempfile
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from volrep.agent.store.log import LostRecords
from volrep.kernel_shim.native import scratch
from volrep.kernel_shim.patches import Extent
from volrep.kernel_shim.ring import Ring

_URGENT_NICENESS = -10
_PIECE_BYTES, _STEP_BYTES = 64 << 10, 1 << 20
_END = attrgetter("end")
_log = logging.getLogger(__name__)


class SpooledRing:
    """A `Capture`. The file is a ring too."""

    def __init__(self, ring: Ring, folder: Path, capacity_bytes: int) -> None:
        self.stream, self.opening, self.ring_bytes = ring.stream, ring.opening, ring.ring_bytes
        self.now_ns, self.settled_head, self.report_gap = ring.now_ns, ring.settled_head, ring.report_gap
        self.suspend_after = ring.suspend_after
        self._ring, self._folder, self._tail = ring, folder, ring.tail
        self._lock = threading.Lock()
        self._file: _File | None = None
        self._stopped, self._lost_end = False, 0
        self.resize(capacity_bytes)
        self._drainer = threading.Thread(target=self._drain, name="spool", daemon=True)
        self._drainer.start()

    @property
    def head(self) -> int:
        return self._ring.head

    @property
    def tail(self) -> int:
        return self._tail

    @property
    def hole_end(self) -> int:
        return max(self._ring.hole_end, self._lost_end)

    @property
    def intent_serial(self) -> int:
        return self._ring.intent_serial

    @property
    def flush_wanted(self) -> int:
        return self._ring.flush_wanted

    @property
    def is_suspended(self) -> bool:
        return self._ring.is_suspended

    def intent_regions(self) -> Iterator[Extent]:
        return self._ring.intent_regions()

    def has_intent_bits(self, *, idle_only: bool = False) -> bool:
        return self._ring.has_intent_bits(idle_only=idle_only)

    def sweep(self, clear: bool, /) -> int:
        return self._ring.sweep(clear)

    def resize(self, capacity_bytes: int) -> None:
        self._capacity_bytes, self.ring_bytes = capacity_bytes, self._ring.ring_bytes + capacity_bytes

    def read(self, start: int, end: int) -> memoryview:
        """Valid only if the tail has not passed `start` by the time this returns."""
        ring = self._ring
        while start >= ring.tail:
            records = ring.read(start, end)
            if start >= ring.tail:
                return records
        with self._lock:
            file, boundary = self._file, ring.tail
        split = min(end, boundary)
        spooled = file.read(start, split) if file and start >= max(self._tail, self._lost_end) else None
        if start < self._tail:
            return scratch(end - start)
        if spooled is None:
            raise self._lose(start, boundary)
        if split == end:
            return spooled
        records = scratch(end - start)
        records[: split - start], records[split - start :] = spooled, self.read(split, end)
        return records

    def release(self, position: int) -> None:
        with self._lock:
            self._tail = position
            if position >= self._ring.tail:
                self._ring.release(position)

    def close(self) -> None:
        self._stopped = True
        self._ring.poke()
        self._drainer.join()
        self._file = None

    def _lose(self, start: int, end: int) -> LostRecords:
        """Gives up all that is spooled, because the records after a bad piece cannot be told apart."""
        with self._lock:
            is_news = start >= self._lost_end
            if is_news:
                self._lost_end = end
        if is_news:
            _log.warning("the spool in %s is damaged, so the regions written lately will be compared", self._folder)
            self._ring.poke()
        return LostRecords(self._lost_end)

    def _drain(self) -> None:
        ring, mark_bytes = self._ring, self._ring.ring_bytes // 4
        with contextlib.suppress(PermissionError):  # it must keep pace with the writer, and costs far less
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _URGENT_NICENESS)
        while True:
            bell = ring.bell()
            if self._stopped:
                return
            start, end = ring.tail, ring.head
            if self._tail >= start:
                self._file = None  # which drops its pages unwritten
            # A GAP stands for every later write until it leaves the ring, so only the log's own release may pass it.
            if end - start >= mark_bytes and ring.hole_end <= start and self._move(start, end):
                continue
            # While nothing can be moved, the log must make room as if there were no spool.
            self.ring_bytes = ring.ring_bytes + (self._capacity_bytes if end - start < mark_bytes else 0)
            ring.wait(
                bell, start + mark_bytes if end - start < mark_bytes else None, 1 if self._file or end > start else 60
            )

    def _move(self, start: int, end: int) -> bool:
        """False if there is no room, here or on the disk."""
        if end - self._tail > min(self._capacity_bytes, self._file.capacity_bytes if self._file else end):
            return False
        try:
            file = self._file or _File(self._folder, start, self._capacity_bytes)
            file.fill(self._ring, start, end, self._tail)
        except OSError:
            return False
        with self._lock:
            self._file = file
            self._ring.release(max(end, self._ring.tail))
        return True


class _Piece(NamedTuple):
    start: int
    end: int
    checksum: int


class _File:
    """Closed when its last reader lets go of it. The checksums stay in memory, as the file dies with the process."""

    def __init__(self, folder: Path, base: int, capacity_bytes: int) -> None:
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._base, self.capacity_bytes = base, capacity_bytes
        # One piece more, so that the piece in which the tail lies is not overwritten before it.
        self._size_bytes = capacity_bytes + _PIECE_BYTES
        self._pieces: list[_Piece] = []

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def fill(self, ring: Ring, start: int, end: int, tail: int) -> None:
        pieces = self._pieces[bisect_right(self._pieces, tail, key=_END) :]
        while start < end:
            offset = (start - self._base) % self._size_bytes
            records = ring.read(start, min(end, start + _STEP_BYTES, start + self._size_bytes - offset))
            for at in range(0, len(records), _PIECE_BYTES):
                piece = records[at : at + _PIECE_BYTES]
                pieces.append(_Piece(start + at, start + at + len(piece), xxh3_64_intdigest(piece)))
            if os.pwrite(self._file.fileno(), records, offset) < len(records):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            start += len(records)
        self._pieces = pieces

    def read(self, start: int, end: int) -> memoryview | None:
        """None unless the records are as they were written."""
        known = self._pieces
        pieces = known[bisect_right(known, start, key=_END) : bisect_left(known, end, key=_END) + 1]
        if not pieces or pieces[0].start > start or pieces[-1].end < end:
            return None
        first = pieces[0].start
        records, offset = scratch(pieces[-1].end - first), (first - self._base) % self._size_bytes
        room = self._size_bytes - offset
        try:
            for part, at in ((records[:room], offset), (records[room:], 0)):
                if part and os.preadv(self._file.fileno(), [part], at) < len(part):
                    return None
        except OSError:
            return None
        is_sound = all(xxh3_64_intdigest(records[p.start - first : p.end - first]) == p.checksum for p in pieces)
        return records[start - first : end - first] if is_sound else None
