"""Patches as they are sent and stored: compressed with zstd where that makes them smaller."""

import threading
from collections.abc import Sequence

import msgspec
import zstandard

from volrep.kernel_shim.native import Buffer
from volrep.kernel_shim.patches import Patch, fits

MAX_PATCH_BYTES = 33 << 20

_PLAIN_TABLE_BYTES = 240
_KEPT_COMPRESSORS = 3
_per_thread = threading.local()


class Malformed(ValueError):
    """A patch is oversized, garbled or reaches outside the disks."""


class Packed(msgspec.Struct, frozen=True, array_like=True):
    """A field is compressed exactly when it is shorter than its stated size."""

    table_bytes: int
    data_bytes: int
    table: bytes
    data: memoryview

    def checked_table(self, sizes: Sequence[int]) -> bytes:
        table = bytes(_expand(self.table, self.table_bytes))
        if not 0 <= self.data_bytes <= MAX_PATCH_BYTES or not fits(table, self.data_bytes, sizes):
            raise Malformed("a patch reaches outside the disks or does not match its data")
        return table

    def unpack(self, sizes: Sequence[int]) -> Patch:
        return Patch(self.checked_table(sizes), _expand(self.data, self.data_bytes))


def pack(patch: Patch, level: int | None) -> Packed:
    """`level` None leaves the data as it is."""
    table = shrink(patch.table, 1) if len(patch.table) > _PLAIN_TABLE_BYTES else patch.table
    data = patch.data if level is None else shrink(patch.data, level)
    return Packed(len(patch.table), len(patch.data), bytes(table), memoryview(data))


def shrink(data: Buffer, level: int) -> Buffer:
    compressors = _per_thread.__dict__.setdefault("compressors", {})
    if level not in compressors:
        if len(compressors) == _KEPT_COMPRESSORS:
            compressors.clear()
        compressors[level] = zstandard.ZstdCompressor(level=level)
    compressed: bytes = compressors[level].compress(data)
    return compressed if len(compressed) < len(data) else data


def _expand(data: Buffer, size: int) -> Buffer:
    if not len(data) <= size <= MAX_PATCH_BYTES:
        raise Malformed(f"a patch states an impossible size of {size} bytes")
    if len(data) == size:
        return data
    if not hasattr(_per_thread, "decompressor"):
        _per_thread.decompressor = zstandard.ZstdDecompressor()
    try:
        # zstd allocates whatever the frame declares, whatever limit it is given.
        if zstandard.frame_content_size(data) != size:
            raise Malformed("a compressed patch declares another size than its message")
        expanded: bytes = _per_thread.decompressor.decompress(data)
    except zstandard.ZstdError as error:
        raise Malformed(f"a patch does not decompress: {error}") from error
    return expanded
