from random import Random

import pytest
import zstandard
from msgspec.structs import replace

from volrep.agent.store.packing import MAX_PATCH_BYTES, Malformed, Packed, pack
from volrep.kernel_shim.patches import ZERO, Extent, Patch, table_of

from .images import patch_of

SIZES = [1 << 30]
TEXT = b"compressible " * 1000
PACKED = pack(patch_of(7, TEXT), 1)


@pytest.mark.parametrize("level", [None, 1, 9])
@pytest.mark.parametrize("data", [TEXT, Random(0).randbytes(len(TEXT))], ids=["text", "random"])
def test_a_patch_comes_back_and_never_grows(data, level):
    rows = [Extent(1000 * n, 13, 0) for n in range(1000)] + [Extent(1 << 29, 1 << 29, 0, ZERO)]
    packed = pack(Patch(table_of(rows), data), level)
    assert (len(packed.data) < len(data)) == (data is TEXT and level is not None)
    assert len(packed.data) <= len(data)
    patch = packed.unpack(SIZES)
    assert (patch.table, bytes(patch.data)) == (table_of(rows), data)


def with_data(data):
    return replace(PACKED, data=memoryview(data))


def with_rows(*rows):
    return replace(PACKED, table=table_of(rows), table_bytes=len(table_of(rows)))


BOMB = zstandard.compress(bytes(MAX_PATCH_BYTES + 1))
HUGE_ROW = table_of([Extent(0, MAX_PATCH_BYTES + 1, 0)])
BAD = {
    "a bomb that states a small size": with_data(BOMB),
    "a bomb that states its size": Packed(len(HUGE_ROW), MAX_PATCH_BYTES + 1, HUGE_ROW, memoryview(BOMB)),
    "a bomb for a table": replace(PACKED, table=BOMB, table_bytes=MAX_PATCH_BYTES + 1),
    "a frame that declares no size": with_data(zstandard.ZstdCompressor(write_content_size=False).compress(TEXT)),
    "a frame that is cut short": with_data(PACKED.data[:-3]),
    "a frame of too few bytes": with_data(zstandard.compress(TEXT[1:])),
    "no frame": with_data(b"garbage"),
    "no data": with_data(b""),
    "too much data": with_data(TEXT + b"!"),
    "a negative size": replace(PACKED, data_bytes=-1),
    "half a row": replace(PACKED, table=PACKED.table[:12], table_bytes=12),
    "a row past the end": with_rows(Extent(SIZES[0] - 1, len(TEXT), 0)),
    "a row that wraps around": with_rows(Extent(2**64 - 1, len(TEXT), 0)),
    "a row on another disk": with_rows(Extent(0, len(TEXT), 1)),
    "a row of an unknown kind": with_rows(Extent(0, len(TEXT), 0, 9)),
    "rows that leave data over": with_rows(Extent(0, 5, 0)),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_patch_is_refused(name):
    with pytest.raises(Malformed):
        BAD[name].unpack(SIZES)
