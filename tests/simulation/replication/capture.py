"""The shim's ring and intent map, with regions small enough for a small volume to have many.

tests/replication/test_fake_capture.py holds this to the C code, byte for byte.
"""

import errno
from dataclasses import dataclass, field

from volrep.agent.store.log import LostRecords
from volrep.kernel_shim.native import lib
from volrep.kernel_shim.patches import DATA, ZERO, Extent
from volrep.kernel_shim.records import GAP, HEADER, STALE, span_of
from volrep.kernel_shim.ring import Opening

FAILED, DIVERTED = lib.VR_SUSPENSION_FAILED, lib.VR_SUSPENSION_DIVERTED


@dataclass
class IntentFile:
    """While it `is_void`, the other fields are only in memory."""

    marks: frozenset = frozenset()
    serial: int = 0
    written_ns: int = 0
    changed_ns: int = 0
    is_void: bool = False


@dataclass
class Geometry:
    ring_bytes: int
    region_bytes: int
    regions_ahead: int = 0
    sizes: list = field(default_factory=list)


class FakeCapture:
    def __init__(self, machine, intent, geometry, stream, start, earliest_ns=0, quiet_ns=0):
        self._machine, self._intent, self._geometry = machine, intent, geometry
        self.stream, self.ring_bytes, self.sizes = stream, geometry.ring_bytes, list(geometry.sizes)
        if intent.is_void:
            step, intent.serial, intent.is_void = geometry.region_bytes, 0, False
            intent.marks = frozenset((d, r) for d, size in enumerate(self.sizes) for r in range(-(-size // step)))
        self.opening = Opening(intent.serial, intent.written_ns, intent.changed_ns, quiet_ns)
        self.head = self.tail = self.sound_head = start
        self.suspension, self.suspension_limit_ns, self.on_suspension = 0, 0, lambda: None
        self.hole_end = self.flush_wanted = self._gap_end = self._lost_end = 0
        self.held = self.lease_until_ns = None
        self.is_fenced, self.on_gap = False, lambda: None
        self._ring, self._recent = bytearray(self.ring_bytes), set(intent.marks)
        self._clock_offset_ns = max(machine.wall_ns(), earliest_ns) - machine.boot_ns()
        if not intent.serial and not intent.marks:
            self._store_bits(frozenset())

    @property
    def intent_serial(self):
        return self._intent.serial

    @property
    def is_suspended(self):
        if self.suspension > DIVERTED and self._machine.boot_ns() >= self.suspension:
            self.suspension = FAILED
        return self.suspension > DIVERTED

    def suspend_after(self, error_number):
        if error_number == errno.EIO and self.suspension_limit_ns and not self.suspension:
            self.suspension = self._machine.boot_ns() + self.suspension_limit_ns
            self.on_suspension()

    def now_ns(self):
        return self._machine.boot_ns() + self._clock_offset_ns

    def settled_head(self):
        self._machine.step()
        return self.head

    def read(self, start, end):
        self._machine.step()
        if self._machine.failure("spool"):
            self.hole_end = self._lost_end = self.head
        if self.tail <= start < self._lost_end:
            raise LostRecords(self._lost_end)
        at = start % self.ring_bytes
        records = self._ring[at : at + end - start]
        return memoryview(records + self._ring[: end - start - len(records)])

    def release(self, position):
        self.tail = position

    def lose_spool(self, count):
        """The oldest records had moved to the agent's spool, which dies with it."""
        while count and self.hole_end <= self.tail < self.head:
            self.tail, count = self.tail + span_of(self._ring[self.tail % self.ring_bytes :]), count - 1

    def intent_regions(self):
        region_bytes = self._geometry.region_bytes
        for disk, region in sorted(self._intent.marks):
            if (offset := region * region_bytes) < self.sizes[disk]:
                yield Extent(offset, min(region_bytes, self.sizes[disk] - offset), disk)

    def has_intent_bits(self, *, idle_only=False):
        return bool(self._intent.marks - self._recent if idle_only else self._intent.marks)

    def sweep(self, clear):
        self._machine.step()
        if self._intent.is_void and self._machine.space.room is None:
            self._intent.is_void = False
            self._store_bits(self._intent.marks)
        if clear and self.has_intent_bits(idle_only=True) and not self._intent.is_void:
            self._store_bits(self._intent.marks & self._recent)
        self._recent, head = set(), self.head
        self._machine.step()
        return head

    def report_gap(self, *, everywhere=False):
        self._machine.step()
        for disk, size in enumerate(self.sizes if everywhere else ()):
            self.mark(disk, 0, size)
        self.append(GAP)
        self.on_gap()

    def permits(self, position=0):
        has_lease = self.lease_until_ns is None or self._machine.boot_ns() < self.lease_until_ns
        is_open = not self.is_fenced and not self.suspension
        return is_open and has_lease and (self.held is None or self.held >= position)

    def mark(self, disk, offset, length):
        region_bytes = self._geometry.region_bytes
        last = (offset + length - 1) // region_bytes
        for region in range(offset // region_bytes, last + 1):
            if (disk, region) not in self._intent.marks:
                walks_in = offset <= region * region_bytes and (disk, region - 1) in self._recent
                added = {(disk, ahead) for ahead in range(region, last + 1 + walks_in * self._geometry.regions_ahead)}
                self._recent |= added
                self._store_bits(self._intent.marks | added)
                return
            self._recent.add((disk, region))

    def append(self, kind, disk=0, offset=0, length=0, data=b""):
        room = self.ring_bytes - (self.head - self.tail)
        if self._gap_end == self.head > self.tail:
            return
        padded = data + bytes(-len(data) % HEADER.size)
        if kind == DATA and HEADER.size + len(padded) + self.ring_bytes // 16 > room:
            kind = STALE
        if room < 2 * HEADER.size or kind == GAP:
            kind, disk, offset, length = GAP, 0, 0, 0
        record = HEADER.pack(offset, length, self.now_ns(), disk, kind) + (padded if kind == DATA else b"")
        at = self.head % self.ring_bytes
        first = min(len(record), self.ring_bytes - at)
        self._ring[at : at + first], self._ring[: len(record) - first] = record[:first], record[first:]
        self.head += len(record)
        if kind == GAP:
            self._gap_end = self.head
        if kind not in (DATA, ZERO):
            self.hole_end = self.head

    def is_untouched(self, since, extent):
        is_in_gap = self._gap_end > since or self._gap_end == since > self.tail
        if not 0 <= self.head - since <= self.ring_bytes or is_in_gap:
            return False
        while since < self.head:
            offset, length, _, disk, _ = HEADER.unpack_from(self._ring, since % self.ring_bytes)
            if disk == extent.disk and offset < extent.offset + extent.length and extent.offset < offset + length:
                return False
            since += span_of(self._ring[since % self.ring_bytes :])
        return True

    def _store_bits(self, marks):
        intent = self._intent
        intent.is_void |= self._machine.space.room == 0
        intent.marks, intent.serial = marks, intent.serial + 1
        intent.written_ns = intent.changed_ns = self._machine.wall_ns()
