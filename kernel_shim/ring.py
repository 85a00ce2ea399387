"""The agent's end of a volume's shared memory: the capture ring, the intent bits and the write gate."""

import errno
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from volrep.kernel_shim.native import check, ffi, lib, scratch
from volrep.kernel_shim.patches import Extent

_LAYOUT = int.from_bytes(b"\0vrring1", "little")
_NEVER = 2**64 - 1
_SMALL_BYTES = 64 << 10


@dataclass(frozen=True)
class Opening:
    """What the intent map and the last-write note held when a stream began. Times are wall clock; 0 is unknown."""

    serial: int
    written_ns: int
    file_changed_ns: int
    quiet_after_ns: int


class Unreadable(NamedTuple):
    """The range of a read that has failed, and the number to answer it by."""

    number: int
    extent: Extent


class Ring:
    """Only the first page is mapped. Records are read with pread, so a full ring counts once in memory use.

    Owns `memory_fd`. Other threads may go on calling a closed ring: it answers with the values it had at `close`,
    what they set no longer reaches the data path, and `read` and `sweep` raise EBADF.
    """

    def __init__(self, memory_fd: int, sweep: Callable[[bool], int], report_gap: Callable[[bool], None]) -> None:
        self._sweep, self._report_gap = sweep, report_gap
        self._fd, self._closing, self._last_intent_bits = memory_fd, threading.Lock(), [b"", b""]
        try:
            shared = self._shared = _map(memory_fd)
        except OSError:
            os.close(memory_fd)
            raise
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
    def healed_bytes(self) -> int:
        return self._load("healed_bytes")

    @property
    def flush_wanted(self) -> int:
        """The position up to which a flush in sync mode last asked for the backups."""
        return self._load("flush_wanted")

    @property
    def failed_io(self) -> int:
        """How many writes, zeroings, syncs and intent-map writes the disk has failed. A rise ends a `wait`."""
        return self._load("failed_io")

    @property
    def is_fenced(self) -> bool:
        return bool(self._load("fenced"))

    @property
    def suspended_until_ns(self) -> int | None:
        """While requests wait after a disk error, the CLOCK_BOOTTIME at which they fail."""
        suspension: int = lib.vr_suspension(self._shared)
        return suspension if suspension > lib.VR_SUSPENSION_DIVERTED else None

    @property
    def is_suspended(self) -> bool:
        return self.suspended_until_ns is not None

    @property
    def has_suspension(self) -> bool:
        """Also after its requests have failed or been diverted. No request reaches the images until `resume`."""
        return bool(self._load("suspension"))

    @property
    def sizes(self) -> list[int]:
        return list(self._shared.size_bytes[0 : self._shared.disk_count])

    def now_ns(self) -> int:
        """Stream time, which the records are stamped in. It is steady, so it does not follow the wall clock."""
        return time.clock_gettime_ns(time.CLOCK_BOOTTIME) + int(self._shared.clock_offset_ns)

    def settled_head(self) -> int:
        return int(lib.vr_settled_head(self._shared))

    def read(self, start: int, end: int) -> memoryview:
        """Valid only if the tail has not passed `start` by the time this returns."""
        length, at = end - start, start % self.ring_bytes
        records = memoryview(bytearray(length)) if length <= _SMALL_BYTES else scratch(length)
        first = min(length, self.ring_bytes - at)
        os.preadv(self._fd, [records[:first]], self._ring_offset + at)
        if first < len(records):
            os.preadv(self._fd, [records[first:]], self._ring_offset)
        self._require_open()
        return records

    def release(self, position: int) -> None:
        self._store("tail", position)

    def sweep(self, clear: bool) -> int:
        self._require_open()
        return self._sweep(clear)

    def report_gap(self, *, everywhere: bool = False) -> None:
        self._report_gap(everywhere)

    def intent_regions(self) -> Iterator[Extent]:
        region_bytes, bits = lib.VR_REGION_BYTES, self._intent_bits(0)
        for found in re.finditer(rb"[^\0]", bits):
            disk, byte = divmod(found.start(), lib.VR_INTENT_BYTES)
            size = self._shared.size_bytes[disk]
            for bit in range(8):
                if bits[found.start()] >> bit & 1:
                    for offset in range((byte * 8 + bit) * region_bytes, size, lib.VR_INTENT_BYTES * 8 * region_bytes):
                        yield Extent(offset, min(region_bytes, size - offset), disk)

    def has_intent_bits(self, *, idle_only: bool = False) -> bool:
        """With `idle_only`, whether a sweep would clear any."""
        recent = int.from_bytes(self._intent_bits(1), "little") if idle_only else 0
        return bool(int.from_bytes(self._intent_bits(0), "little") & ~recent)

    def bell(self) -> int:
        return int(self._shared.agent_bell)

    def wait(self, bell: int, position: int | None, timeout_seconds: float, *, is_sender: bool = False) -> None:
        """Until the head reaches `position`, or a `poke` has come since `bell()` was read.

        A sender is also woken by a sync flush, and by `wake_senders`.
        """
        lib.vr_wait_for_writes(self._shared, bell, position or _NEVER, max(0, int(timeout_seconds * 1000)), is_sender)

    def wake_senders(self) -> None:
        lib.vr_wake_senders(self._shared)

    def poke(self) -> None:
        lib.vr_ring_bell(self._fields["agent_bell"])

    def hold_flushes(self, held: int | None) -> None:
        """Lets flushes return only for writes before position `held`. None lifts the rule."""
        if held is not None and self._shared.sync_flushes:  # the usual case, for which a flush is waiting
            lib.vr_release_flushes(self._shared, held)
        else:
            self._tell(held=held or 0, sync_flushes=int(held is not None))

    def grant_lease(self, until_ns: int | None) -> None:
        """Writes and flushes wait once CLOCK_BOOTTIME passes `until_ns`. None lifts the rule."""
        self._tell(lease_until_ns=0 if until_ns is None else max(until_ns, 1))

    def limit_suspension(self, limit_ns: int) -> None:
        """With 0, a disk error fails its request at once, as it always does in a keeper of an earlier release."""
        self._store("suspension_limit_ns", limit_ns if self._load("can_suspend") else 0)

    def suspend_after(self, error_number: int) -> None:
        """For an error that the agent has met. A full disk suspends nothing."""
        lib.vr_suspend_after(self._shared, -error_number)

    def sound_head(self) -> int:
        """While it is suspended, the position after the last write that any application has seen."""
        self.settled_head()
        return self._load("sound_head")

    def fail_suspended(self) -> None:
        """The requests that wait fail, and so does every later one until `resume`."""
        lib.vr_end_suspension(self._shared, lib.VR_SUSPENSION_FAILED)

    def resume(self) -> None:
        self._tell(suspension=0)

    def limit_healing(self, limit_ns: int) -> None:
        """For how long a read that has failed waits for `answer_unreadable`."""
        self._store("healing_limit_ns", limit_ns)

    def unreadable(self) -> Unreadable | None:
        """The latest failed read, unless it has been answered. A new one ends a `wait`."""
        if (number := self._load("heals_asked")) == self._load("heals_answered"):
            return None
        offset, length, disk = (self._load(f"unreadable_{name}") for name in ("offset", "length", "disk"))
        return Unreadable(number, Extent(offset, length, disk))

    def answer_unreadable(self, number: int) -> None:
        """The read is made once more."""
        self._tell(heals_answered=number)

    def count_healed(self, length: int) -> None:
        self._store("healed_bytes", self.healed_bytes + length)

    def set_fence(self, fenced: bool) -> None:
        """Like `fence`, but does not wait for a write that has already begun, which a bad disk may never end."""
        self._tell(fenced=int(fenced))

    def fence(self, fenced: bool = True) -> int:
        """Fails every later write, and returns the position after the last one that got in."""
        self.set_fence(fenced)
        return self.settled_head()

    def close(self) -> None:
        """Lets go of the shared memory, and ends every `wait`."""
        with self._closing:
            if self._fd < 0:
                return
            self._last_intent_bits = [self._read_intent_bits(which) for which in (0, 1)]
            check(lib.vr_shared_detach(self._shared, self._fd))
            fd, self._fd = self._fd, -1
            os.close(fd)

    def _require_open(self) -> None:
        """Follows each read: during one, the descriptor may have been closed and its number given to another file."""
        if self._fd < 0:
            raise OSError(errno.EBADF, "the ring is closed")

    def _intent_bits(self, which: int) -> bytes:
        """0 is the intent map, and 1 the regions written since the last sweep."""
        with self._closing:
            return self._last_intent_bits[which] if self._fd < 0 else self._read_intent_bits(which)

    def _read_intent_bits(self, which: int) -> bytes:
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


def _map(memory_fd: int) -> Any:
    """The address stays valid for as long as the result is referred to."""
    mapped = ffi.new("struct vr_shared **")
    check(lib.vr_shared_map(mapped, memory_fd))
    shared = ffi.gc(mapped[0], lib.vr_shared_unmap)
    if shared.layout != _LAYOUT:
        raise OSError(errno.EPROTO, "the running data path is of another release; stop and start the node")
    return shared
