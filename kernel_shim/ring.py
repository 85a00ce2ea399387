"""The agent's end of a volume's shared memory: the capture ring, the intent marks and the write gate."""

import errno
import mmap
import os
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from volrep.kernel_shim.native import ffi, lib, scratch
from volrep.kernel_shim.patches import Extent

_LAYOUT = int.from_bytes(b"\0vrring1", "little")
_NEVER = 2**64 - 1


@dataclass(frozen=True)
class Opening:
    """What the intent map and the last-write note held when a stream began. Times are wall clock; 0 is unknown."""

    serial: int
    written_ns: int
    file_changed_ns: int
    quiet_after_ns: int


class Ring:
    """Only the first page is mapped. Records are read with pread, so a full ring counts once in memory use."""

    def __init__(self, memory_fd: int, sweep: Callable[[bool], int], report_gap: Callable[[bool], None]) -> None:
        self.sweep, self._report_gap = sweep, report_gap
        self._fd = memory_fd
        self._page = ffi.from_buffer(mmap.mmap(memory_fd, lib.VR_SHARED_BYTES))
        shared = self._shared = ffi.cast("struct vr_shared *", self._page)
        if shared.layout != _LAYOUT:
            raise OSError(errno.EPROTO, "the running data path is of another release; stop and start the node")
        self._fields = {name: ffi.addressof(shared, name) for name, _ in ffi.typeof(shared[0]).fields}
        self._ring_offset: int = lib.vr_ring_offset(shared.disk_count)
        self.stream: int = shared.stream
        self.ring_bytes: int = shared.ring_bytes
        self.opening = Opening(
            shared.opening_serial, shared.opening_time_ns, shared.opening_change_ns, shared.opening_quiet_ns
        )

    @property
    def head(self) -> int:
        return self._load("head")

    @property
    def tail(self) -> int:
        return self._load("tail")

    @property
    def hole_end(self) -> int:
        return self._load("hole_end")

    @property
    def intent_serial(self) -> int:
        return self._load("intent_serial")

    @property
    def written_bytes(self) -> int:
        return self._load("written_bytes")

    @property
    def flush_wanted(self) -> int:
        """The position up to which a flush in sync mode last asked for the backups."""
        return self._load("flush_wanted")

    @property
    def sizes(self) -> list[int]:
        return list(self._shared.size_bytes[0 : self._shared.disk_count])

    def now_ns(self) -> int:
        """The clock of the records: steady, and near the wall time at which the stream began."""
        return time.clock_gettime_ns(time.CLOCK_BOOTTIME) + int(self._shared.clock_offset_ns)

    def settled_head(self) -> int:
        return int(lib.vr_settled_head(self._shared))

    def read(self, start: int, end: int) -> memoryview:
        """Valid only if the tail has not passed `start` by the time this returns."""
        records, at = scratch(end - start), start % self.ring_bytes
        first = min(end - start, self.ring_bytes - at)
        os.preadv(self._fd, [records[:first]], self._ring_offset + at)
        if first < len(records):
            os.preadv(self._fd, [records[first:]], self._ring_offset)
        return records

    def copy_to(self, fd: int, start: int, end: int) -> None:
        """Writes records at the descriptor's offset, within the kernel. Valid as `read` is."""
        while start < end:
            at = start % self.ring_bytes
            start += os.sendfile(fd, self._fd, self._ring_offset + at, min(end - start, self.ring_bytes - at))

    def release(self, position: int) -> None:
        self._store("tail", position)

    def report_gap(self, *, everywhere: bool = False) -> None:
        self._report_gap(everywhere)

    def intent_regions(self) -> Iterator[Extent]:
        region_bytes, marks = lib.VR_REGION_BYTES, self._intent_bits(0)
        for found in re.finditer(rb"[^\0]", marks):
            disk, byte = divmod(found.start(), lib.VR_INTENT_BYTES)
            size = self._shared.size_bytes[disk]
            for bit in range(8):
                if marks[found.start()] >> bit & 1:
                    for offset in range((byte * 8 + bit) * region_bytes, size, lib.VR_INTENT_BYTES * 8 * region_bytes):
                        yield Extent(offset, min(region_bytes, size - offset), disk)

    def has_intent_bits(self, *, idle_only: bool = False) -> bool:
        """With `idle_only`, whether a sweep would clear any."""
        recent = int.from_bytes(self._intent_bits(1), "little") if idle_only else 0
        return bool(int.from_bytes(self._intent_bits(0), "little") & ~recent)

    def bell(self) -> int:
        return int(self._shared.agent_bell)

    def wait(self, bell: int, position: int | None, timeout_seconds: float) -> None:
        """Until the head reaches `position`, or `poke` or a sync flush has come since `bell()` was read."""
        lib.vr_wait_for_writes(self._shared, bell, position or _NEVER, max(0, int(timeout_seconds * 1000)))

    def poke(self) -> None:
        lib.vr_ring_bell(self._fields["agent_bell"])

    def hold_flushes(self, held: int | None) -> None:
        """Lets flushes return only for writes before position `held`. None lifts the rule."""
        self._tell(held=held or 0, sync_flushes=int(held is not None))

    def grant_lease(self, until_ns: int | None) -> None:
        """Writes and flushes wait once CLOCK_BOOTTIME passes `until_ns`. None lifts the rule."""
        self._tell(lease_until_ns=0 if until_ns is None else max(until_ns, 1))

    def fence(self, fenced: bool = True) -> int:
        """Fails every later write, and returns the position after the last one that got in."""
        self._tell(fenced=int(fenced))
        return self.settled_head()

    def close(self) -> None:
        os.close(self._fd)
        self._fd = -1

    def _intent_bits(self, which: int) -> bytes:
        length = self._shared.disk_count * lib.VR_INTENT_BYTES
        return os.pread(self._fd, length, lib.VR_SHARED_BYTES + which * length)

    def _tell(self, **values: int) -> None:
        changed = {name: value for name, value in values.items() if self._load(name) != value}
        for name, value in changed.items():
            self._store(name, value)
        if changed:
            lib.vr_ring_bell(self._fields["shim_bell"])

    def _load(self, name: str) -> int:
        return int(lib.vr_load(self._fields[name]))

    def _store(self, name: str, value: int) -> None:
        lib.vr_store(self._fields[name], value)
