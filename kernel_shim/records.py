"""Records as they lie in the ring and the log, and coalescing them into patches."""

import struct
from dataclasses import dataclass

from volrep.kernel_shim.native import Buffer, check, ffi, lib, pointer, scratch
from volrep.kernel_shim.patches import BLOCK_BYTES, DATA, DISK_SHIFT, MAX_DISKS, ROW, Patch

STALE: int = lib.VR_STALE
GAP: int = lib.VR_GAP

HEADER = struct.Struct("<QQQII")  # offset, length, time_ns, disk, kind
ENTRY_BYTES: int = ffi.sizeof("struct vr_entry")
_MAX_RECORDS_PER_SCAN = 16384
_ZERO_BLOCK, _LARGEST_OFFSET = bytes(BLOCK_BYTES), BLOCK_BYTES << DISK_SHIFT - 1


class BadRecord(ValueError):
    pass


@dataclass(frozen=True, slots=True)
class Scan:
    """The whole records at the start of a buffer."""

    span: int
    count: int
    data_bytes: int
    last_time_ns: int
    stopped_by: int
    entries: bytes


def span_of(header: Buffer) -> int:
    _, length, _, _, kind = HEADER.unpack_from(header)
    return HEADER.size + (-(-int(length) // HEADER.size) * HEADER.size if kind == DATA else 0)


def time_of(header: Buffer) -> int:
    return int(HEADER.unpack_from(header)[2])


def scan(records: Buffer, position: int, max_count: int = _MAX_RECORDS_PER_SCAN, *, pass_stale: bool = False) -> Scan:
    """Stops before a GAP record, and before a STALE one unless told to pass it."""
    max_count = min(max_count, _MAX_RECORDS_PER_SCAN, len(records) // HEADER.size)
    entries, result = scratch(max_count * ENTRY_BYTES), ffi.new("struct vr_scan *")
    listed = pointer(entries, "struct vr_entry")
    if lib.vr_scan(pointer(records), len(records), position, max_count, pass_stale, listed, result):
        raise BadRecord(f"the record at position {position + result.span} is malformed")
    found = bytes(entries[: result.count * ENTRY_BYTES])
    return Scan(result.span, result.count, result.data_bytes, result.last_time_ns, result.stopped_by, found)


def lone_write(records: memoryview, span: int) -> Patch | None:
    """The patch, if the first `span` bytes are one write that needs no coalescing, as before a log's flush."""
    if not HEADER.size < span == len(records):
        return None
    offset, length, _, disk, kind = HEADER.unpack_from(records)
    data = bytes(records[HEADER.size :])
    if kind != DATA or length != len(data) or disk >= MAX_DISKS or offset >= _LARGEST_OFFSET:
        return None
    for at in range(-offset % BLOCK_BYTES, length, BLOCK_BYTES):
        if data.startswith(_ZERO_BLOCK, at):
            return None
    return Patch(ROW.pack(offset, length, disk, DATA), data)


class Survivors:
    """What is left of a run of writes when only the last to each byte counts."""

    def __init__(self, entries: bytes) -> None:
        given = pointer(entries, "struct vr_entry")
        self._entries, data_bytes = pointer(scratch(2 * len(entries)), "struct vr_entry"), ffi.new("uint64_t *")
        self._count = check(lib.vr_resolve(given, len(given), self._entries, data_bytes))
        self.data_bytes: int = data_bytes[0]

    def pack(self, records: Buffer, position: int) -> Patch:
        """The survivors among these whole records. The patches of different slices do not overlap."""
        table = scratch((2 * self._count + len(records) // BLOCK_BYTES) * ROW.size)
        data, data_bytes = scratch(min(len(records), self.data_bytes)), ffi.new("uint64_t *")
        extents = pointer(table, "struct vr_extent")
        made = lib.vr_pack(
            self._entries, self._count, pointer(records), position, len(records), extents, pointer(data), data_bytes
        )
        if made < 0:
            raise BadRecord(f"the records from position {position} end within a write")
        return Patch(bytes(table[: made * ROW.size]), data[: data_bytes[0]])
