"""Checksums on real files, judged by a plain model of the disks and by the xxhash library."""

import contextlib
import itertools
import os
import random
import tracemalloc

import pytest
import xxhash

from volrep.agent.store.blocks import Blocks, all_blocks
from volrep.agent.store.checked_disks import CheckedDisks, ChecksumState
from volrep.agent.store.damage import DamagedBlocks
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.store.view import View
from volrep.kernel_shim.checksums import CHECKSUM_MASK, CONFIRMED, KNOWN, checksum_of
from volrep.kernel_shim.patches import BLOCK_BYTES, DATA, ZERO, Extent, Patch, table_of

from .images import content, patch_of

MIB = 1 << 20


@pytest.fixture
def checked(tmp_path, new_disks):
    """Opens disks of these sizes, which are blank, or the disks of an earlier one as after a restart."""

    def open_checked(*sizes, after=None):
        disks, saved = (after.raw, after.state()) if after else (new_disks(*sizes), ChecksumState())
        folder.close()
        made = CheckedDisks(disks, folder, saved, lambda: disks.sizes, lambda: None)
        if not after:
            made.note_holes([0] * len(sizes))
        return made

    with contextlib.closing(LmdbFolder(tmp_path)) as folder:
        yield open_checked


def sums_on(disks):
    return disks.table.get(all_blocks(disks.sizes).to_array())


def expected(block):
    return (
        xxhash.xxh64_intdigest(bytes(block).ljust(BLOCK_BYTES, b"\0")) ^ xxhash.xxh64_intdigest(bytes(BLOCK_BYTES))
    ) & CHECKSUM_MASK


def zeros(offset, length, disk=0):
    return Patch(table_of([Extent(offset, length, disk, ZERO)]), b"")


def settle(disks):
    disks.settle(disks.state())
    return disks


@pytest.mark.parametrize("seed", range(4))
def test_every_block_has_the_confirmed_checksum_of_its_bytes_after_any_patches(checked, seed):
    chance, sizes = random.Random(seed), [7 * MIB + 700, 5 * MIB]
    disks, model = checked(*sizes), [bytearray(size) for size in sizes]
    for _ in range(60):
        disk, unit, extents, data = chance.randrange(2), chance.choice([1, 512, 4096]), [], b""
        edges = sorted({min(chance.randrange(0, sizes[disk] + 9000, unit), sizes[disk]) for _ in range(5)})
        for start, end in itertools.pairwise(edges):
            kind = chance.choice([DATA, ZERO])
            end = min(end, start + chance.choice([3, 5000, 30_000, 6 * MIB if kind == ZERO else 100_000]))
            model[disk][start:end] = piece = chance.randbytes(end - start) if kind == DATA else bytes(end - start)
            extents.append(Extent(start, end - start, disk, kind))
            data += piece * (kind == DATA)
        disks.apply(Patch(table_of(extents), data))
        if chance.random() < 0.1:
            disks = checked(after=settle(disks))
    blocks = [image[at : at + BLOCK_BYTES] for image in model for at in range(0, len(image), BLOCK_BYTES)]
    assert list(sums_on(disks)) == [expected(block) | KNOWN | CONFIRMED for block in blocks]
    assert [content(disks, disk) for disk in range(2)] == model and checksum_of(blocks[0]) == expected(blocks[0])


def test_only_a_write_of_the_whole_block_ends_its_damage(checked):
    disks = checked(3 * BLOCK_BYTES - 100)
    for start, length in ((BLOCK_BYTES, BLOCK_BYTES), (2 * BLOCK_BYTES, BLOCK_BYTES - 100)):
        disks.raw.apply(patch_of(start + 5, b"rot"))
        disks.apply(patch_of(start + 512, b"small"))
        disks = checked(after=settle(disks))
        with pytest.raises(DamagedBlocks) as raised:
            content(disks)
        assert raised.value.blocks == Blocks([start // BLOCK_BYTES])
        disks.apply(patch_of(start, b"w" * length))
        assert content(disks)[start : start + length] == b"w" * length


def test_data_that_has_become_a_hole_is_not_passed_over(checked, new_disks):
    disks = checked(16 * MIB)
    disks.apply(patch_of(9 * MIB, b"data"))
    disks.raw.apply(zeros(0, 16 * MIB))
    with pytest.raises(DamagedBlocks):
        View(disks, new_disks(16 * MIB)).fill()
    disks.mark_sound(disks.damaged)
    view = View(disks, new_disks(16 * MIB))
    view.before_overwrite(all_blocks(disks.sizes))
    disks.apply(zeros(0, 16 * MIB))
    assert not any(content(disks))
    with pytest.raises(DamagedBlocks):
        view.fill()


@pytest.mark.parametrize("harm", ["zeros", "noise", "bits", "shifted", "cut", "gone", "older", "folder"])
def test_damage_to_the_table_never_blames_a_block(checked, tmp_path, harm):
    disks, chance, path = checked(8 * MIB), random.Random(1), tmp_path / "checksums.map"
    disks.apply(patch_of(0, chance.randbytes(3 * MIB)))
    older = settle(disks) and path.read_bytes()
    disks.apply(patch_of(MIB, chance.randbytes(4 * MIB)))
    image, stored = content(disks), settle(disks) and path.read_bytes()
    head, rest = stored[:8192], stored[8192:]
    path.write_bytes(
        {
            "zeros": head + bytes(len(rest)),
            "noise": head + chance.randbytes(len(rest)),
            "bits": head + bytes(byte ^ (chance.random() < 0.05) << chance.randrange(8) for byte in rest),
            "shifted": head + rest[4096:] + rest[:4096],
            "cut": stored[:10_001],
            "older": older,
        }.get(harm, b"")
    )
    if harm in ("gone", "folder"):
        path.unlink()
    if harm == "folder":
        path.mkdir()
    disks = checked(after=disks)
    assert content(disks) == image and not all(sums_on(disks))
    disks.apply(patch_of(100, b"more"))
    assert content(settle(disks)) == image[:100] + b"more" + image[104:]
    assert not sums_on(disks)[0] & CONFIRMED or harm in ("bits", "cut")


def test_the_table_is_small_and_sparse_and_takes_bounded_memory(checked, tmp_path):
    def used_bytes():
        return os.stat(tmp_path / "checksums.map").st_blocks * 512

    tracemalloc.start()
    disks = settle(checked(1 << 40))
    blank_bytes, (_, peak_bytes) = used_bytes(), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert blank_bytes < 5 * MIB and peak_bytes < 8 * MIB
    disks.apply(patch_of(1 << 39, os.urandom(32 * MIB)))
    assert settle(disks) and used_bytes() - blank_bytes < 0.005 * 32 * MIB
    assert disks.seek(0, 0, hole=False) == 1 << 39
