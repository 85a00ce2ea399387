"""Records and tables that come from a disk or a peer are checked before any memory is touched."""

import os
from array import array

import pytest

from volrep.kernel_shim.images import Images
from volrep.kernel_shim.patches import DATA, DISK_SHIFT, ZERO, Extent, fits, rows, table_from_blocks, table_of
from volrep.kernel_shim.records import HEADER, BadRecord, Survivors, scan

from support.machine import MIB, sparse


@pytest.mark.parametrize(
    ("extent", "data_bytes", "sizes"),
    [
        (Extent(MIB - 1, 2, 0), 2, [MIB]),
        (Extent(2**64 - 1, 2, 0), 2, [MIB]),
        (Extent(0, 1, 1), 1, [MIB]),
        (Extent(0, 0, 0), 0, [MIB]),
        (Extent(0, 2, 0), 1, [MIB]),
        (Extent(0, 2, 0), 3, [MIB]),
        (Extent(0, 2, 0, 3), 0, [MIB]),
        (Extent(0, 2, 0), 2, [-1]),
        (Extent(0, 2, 0), 2**64, [MIB]),
        (Extent(0, 2, 16), 2, [MIB] * 17),
    ],
)
def test_a_bad_table_does_not_fit(extent, data_bytes, sizes):
    assert fits(table_of([Extent(MIB - 2, 2, 0), Extent(0, 9, 0, ZERO)]), 2, [MIB])
    assert not fits(table_of([extent]), data_bytes, sizes)


@pytest.mark.parametrize("table", [table_of([Extent(0, 2**62, 0)]), b"short"])
def test_reading_a_bad_table_is_refused_before_memory_is_taken(folder, table):
    images = Images([os.open(sparse(folder / "image", MIB), os.O_RDWR)], [MIB])
    with pytest.raises(ValueError, match="outside the disks"):
        images.read(table)
    images.close()


def test_a_block_past_the_end_of_one_disk_does_not_join_the_next():
    blocks = array("Q", [0, (1 << DISK_SHIFT) - 1, 1 << DISK_SHIFT])
    assert list(rows(table_from_blocks(blocks, [MIB, 100]))) == [Extent(0, 4096, 0), Extent(0, 100, 1)]


def test_packing_a_slice_that_ends_within_a_write_is_refused():
    records = HEADER.pack(0, 64, 0, 0, DATA) + b"x" * 64
    survivors = Survivors(scan(records, 0).entries)
    assert bytes(survivors.pack(records, 0).data) == b"x" * 64
    with pytest.raises(BadRecord):
        survivors.pack(records[:-32], 0)
