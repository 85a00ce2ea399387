"""Tables of extents, and patches: a table with the bytes of its DATA rows laid end to end."""

import struct
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from volrep.kernel_shim.native import Buffer, ffi, lib, pointer, scratch

BLOCK_BYTES: int = lib.VR_BLOCK_BYTES
DISK_SHIFT: int = lib.VR_DISK_SHIFT
MAX_DISKS: int = lib.VR_MAX_DISKS
DATA: int = lib.VR_DATA
ZERO: int = lib.VR_ZERO

ROW = struct.Struct("<QQII")


class Extent(NamedTuple):
    offset: int
    length: int
    disk: int
    kind: int = DATA


@dataclass(frozen=True, slots=True)
class Patch:
    table: bytes
    data: Buffer

    def pieces(self) -> Iterator[tuple[Extent, memoryview | None]]:
        """Each row with its bytes, or None for zeros."""
        data, at = memoryview(self.data), 0
        for extent in rows(self.table):
            if extent.kind == DATA:
                yield extent, data[at : at + extent.length]
                at += extent.length
            else:
                yield extent, None

    def within(self, sizes: Sequence[int]) -> "Patch":
        """Without whatever lies past the given ends of the disks."""
        if fits(self.table, len(self.data), sizes):
            return self
        kept, pieces = [], []
        for extent, data in self.pieces():
            if (length := min(extent.length, sizes[extent.disk] - extent.offset)) > 0:
                kept.append(extent._replace(length=length))
                pieces.append(b"" if data is None else data[:length])
        return Patch(table_of(kept), b"".join(pieces))


def table_of(extents: Iterable[Extent]) -> bytes:
    return b"".join([ROW.pack(*extent) for extent in extents])


def rows(table: bytes) -> Iterator[Extent]:
    return map(Extent._make, ROW.iter_unpack(table))


def data_bytes_of(table: bytes) -> int:
    return sum(length for _, length, _, kind in ROW.iter_unpack(table) if kind == DATA)


def fits(table: bytes, data_bytes: int, sizes: Sequence[int]) -> bool:
    """Whether the table is well formed, lies within the disks and accounts for exactly `data_bytes`."""
    numbers = [*sizes, data_bytes]
    if len(table) % ROW.size or len(sizes) > MAX_DISKS or min(numbers) < 0 or max(numbers) >= 1 << 63:
        return False
    extents = pointer(table, "struct vr_extent")
    return bool(lib.vr_table_check(extents, len(extents), data_bytes, numbers, len(sizes)) == 0)


def squeeze(ranges: bytes, data: memoryview) -> Patch:
    """The patch for `ranges` and the bytes read from them, with blocks of zeros left out. Reuses `data`."""
    count = len(ranges) // ROW.size
    table, data_bytes = scratch((2 * count + len(data) // BLOCK_BYTES) * ROW.size), ffi.new("uint64_t *")
    made = lib.vr_squeeze(
        pointer(ranges, "struct vr_extent"), count, pointer(table, "struct vr_extent"), pointer(data), data_bytes
    )
    return Patch(bytes(table[: made * ROW.size]), data[: data_bytes[0]])


def table_from_blocks(blocks: "array[int]", sizes: Sequence[int]) -> bytes:
    table = scratch(len(blocks) * ROW.size)
    all_sizes = [*sizes, *[0] * (MAX_DISKS - len(sizes))]
    made = lib.vr_table_from_blocks(
        ffi.from_buffer("uint64_t[]", blocks), len(blocks), all_sizes, pointer(table, "struct vr_extent")
    )
    return bytes(table[: made * ROW.size])


def table_to_blocks(table: Buffer, stride: int = ROW.size) -> tuple["array[int]", list[tuple[int, int]]]:
    """The blocks that a table touches: single ones, and (first, end) runs."""
    count = len(table) // stride
    blocks, runs, run_count = scratch(count * 32), scratch(count * 16), ffi.new("uint64_t *")
    made = lib.vr_table_to_blocks(
        pointer(table), count, stride, pointer(blocks, "uint64_t"), count * 4, pointer(runs, "uint64_t"), run_count
    )
    singles = array("Q")
    singles.frombytes(blocks[: made * 8])
    return singles, list(struct.iter_unpack("<QQ", runs[: run_count[0] * 16]))
