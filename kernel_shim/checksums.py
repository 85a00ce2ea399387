"""Checksums of 4 KiB blocks, in bulk. A short block counts as padded with zeros.

A *sum* is 0 for a block that has no checksum, and otherwise its checksum with the flag `KNOWN` and perhaps `CONFIRMED`.
"""

from array import array
from typing import Any, NamedTuple, TypeAlias

from volrep.kernel_shim.native import Buffer, ffi, lib, pointer
from volrep.kernel_shim.patches import BLOCK_BYTES, DISK_SHIFT, MAX_DISKS, ROW, Patch, fits

CONFIRMED, KNOWN = 1 << 32, 1 << 33
CHECKSUM_MASK = CONFIRMED - 1
WORD_BYTES = 8

_ANY_SIZES = [BLOCK_BYTES << DISK_SHIFT] * MAX_DISKS

Words: TypeAlias = "array[int]"


class PatchSums(NamedTuple):
    """The blocks that a patch writes whole: long `zero_runs` as (first, end), and other `blocks` with their `sums`."""

    blocks: Words
    sums: Words
    zero_runs: list[tuple[int, int]]


def words(count: int, value: int = 0) -> Words:
    return array("Q", [value]) * count


def checksum_of(block: Buffer) -> int:
    return sums_of(bytes(block).ljust(BLOCK_BYTES, b"\0"), 0)[0]


def sums_of(contents: Buffer, flags: int) -> Words:
    """For whole blocks that lie end to end."""
    sums = words(len(contents) // BLOCK_BYTES)
    lib.vr_sums_of_blocks(pointer(contents), len(sums), flags, _at(sums))
    return sums


def sums_of_patch(patch: Patch, flags: int) -> PatchSums:
    _check(patch)
    count = len(patch.table) // ROW.size
    room = len(patch.data) // BLOCK_BYTES + count * lib.VR_SUMS_SHORT_RUN
    blocks, sums, runs, counts = words(room), words(room), words(2 * count), words(2)
    lib.vr_sums_of_patch(
        pointer(patch.table, "struct vr_extent"), count, pointer(patch.data), flags,
        _at(blocks), _at(sums), _at(runs), _at(counts),
    )  # fmt: skip
    zero_runs = list(zip(runs[: counts[1] : 2], runs[1 : counts[1] : 2], strict=True))
    return PatchSums(blocks[: counts[0]], sums[: counts[0]], zero_runs)


def partial_blocks(table: bytes) -> Words:
    """The blocks that a row covers only in part, perhaps with repeats."""
    if len(table) == ROW.size and not ((row := ROW.unpack(table))[0] | row[1]) % BLOCK_BYTES:
        return array("Q")
    extents = pointer(table, "struct vr_extent")
    blocks = words(2 * len(extents))
    return blocks[: lib.vr_partial_blocks(extents, len(extents), _at(blocks))]


def patch_blocks(patch: Patch, blocks: Words, contents: memoryview) -> None:
    """Applies the patch to `contents`, which holds these ascending blocks end to end."""
    if len(contents) != len(blocks) * BLOCK_BYTES:
        raise ValueError("a buffer does not match its blocks")
    _check(patch)
    table = pointer(patch.table, "struct vr_extent")
    lib.vr_patch_blocks(table, len(table), pointer(patch.data), _at(blocks), len(blocks), pointer(contents))


def select(keys: Words, sums: Words, flags: int, unlike: "Words | None" = None) -> Words:
    """The keys whose sum has these flags and, if `unlike` is given, another checksum than it has there."""
    if len(sums) != len(keys) or (unlike is not None and len(unlike) != len(keys)):
        raise ValueError("each key needs one sum")
    selected, others = words(len(keys)), ffi.NULL if unlike is None else _at(unlike)
    return selected[: lib.vr_sums_select(_at(keys), _at(sums), others, len(keys), flags, _at(selected))]


def pages_of(keys: Words, shift: int) -> Words:
    """The pages of `1 << shift` sums that hold these keys, in their order and perhaps with repeats."""
    pages = words(len(keys))
    return pages[: lib.vr_sums_pages(_at(keys), len(keys), shift, _at(pages))]


def move(keys: Words, sums: Words, pages: Words, shift: int, content: Words, *, into_pages: bool) -> None:
    """Copies sums into the `content` of these ascending pages, or out of it. Keys of other pages are skipped."""
    if len(sums) != len(keys) or len(content) != len(pages) << shift:
        raise ValueError("a buffer does not match its keys or its pages")
    lib.vr_sums_move(_at(keys), _at(sums), len(keys), _at(pages), len(pages), shift, _at(content), into_pages)


def convert(content: Words, places: Words, shift: int, salt: int, *, to_stored: bool) -> None:
    """Between sums and their form in the pages at `places` of a file. One that fails its own check becomes 0."""
    if len(content) != len(places) << shift:
        raise ValueError("a buffer does not match its pages")
    lib.vr_sums_seal(_at(content), _at(places), len(places), shift, salt, to_stored)


def _check(patch: Patch) -> None:
    if not fits(patch.table, len(patch.data), _ANY_SIZES):
        raise ValueError("a table does not match its data")


def _at(numbers: Words) -> Any:
    return ffi.from_buffer("uint64_t[]", numbers)
