"""Makes the ring as large as the log, by moving its older records to a file that is never synced.

    tail            ring's tail             head
      |--- the spool ---|----- the ring -----|

A burst can outrun both the link and LMDB. Without the spool it would overflow into the dirty map, and each backup
would then pay for a resync. Records stay here for seconds, as a rule in the page cache alone. They are as volatile
as the ring: if they are lost, the intent marks cover them.
"""

import contextlib
import os
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from volrep.agent.store.log import DamagedChunk
from volrep.kernel_shim.native import scratch
from volrep.kernel_shim.patches import Extent
from volrep.kernel_shim.ring import Ring

_URGENT_NICENESS = -10


class SpooledRing:
    """A `Capture`. Position `p` lies in the file at `(p - base) % capacity`."""

    def __init__(self, ring: Ring, folder: Path, capacity_bytes: int) -> None:
        self.stream, self.opening, self.ring_bytes = ring.stream, ring.opening, ring.ring_bytes
        self.now_ns, self.settled_head, self.report_gap = ring.now_ns, ring.settled_head, ring.report_gap
        self._ring, self._folder, self._tail = ring, folder, ring.tail
        self._lock = threading.Lock()
        self._file: _File | None = None
        self._stopped = False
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
        return self._ring.hole_end

    @property
    def intent_serial(self) -> int:
        return self._ring.intent_serial

    @property
    def flush_wanted(self) -> int:
        return self._ring.flush_wanted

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
        records = scratch(end - start)
        if file and start >= self._tail:
            if not file.read(start, records[: split - start]) and start >= self._tail:
                raise DamagedChunk(boundary)
            if split < end:
                records[split - start :] = self.read(split, end)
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
            file.fill(self._ring, start, end)
        except OSError:
            return False
        with self._lock:
            self._file = file
            self._ring.release(max(end, self._ring.tail))
        return True


class _File:
    """Closed when its last reader lets go of it."""

    def __init__(self, folder: Path, base: int, capacity_bytes: int) -> None:
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._base, self.capacity_bytes = base, capacity_bytes

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def fill(self, ring: Ring, start: int, end: int) -> None:
        while start < end:
            offset = self._file.seek((start - self._base) % self.capacity_bytes)
            stop = min(end, start + self.capacity_bytes - offset)
            ring.copy_to(self._file.fileno(), start, stop)
            start = stop

    def read(self, position: int, records: memoryview) -> bool:
        pieces = self._pieces(position, records)
        try:
            return all(os.preadv(self._file.fileno(), [piece], offset) == len(piece) for offset, piece in pieces)
        except OSError:
            return False

    def _pieces(self, position: int, records: memoryview) -> list[tuple[int, memoryview]]:
        offset = (position - self._base) % self.capacity_bytes
        room = self.capacity_bytes - offset
        return [(offset, records[:room]), *([(0, records[room:])] if len(records) > room else [])]
