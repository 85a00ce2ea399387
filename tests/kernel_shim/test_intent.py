"""The intent map: no region is written before its bit is set on disk, and no damage clears a bit."""

import fcntl
import os

import pytest

from .rig import REGION, Rig
from support.machine import GIB, MIB, put, run, sparse

REGIONS_PER_SECTOR = 1920
WRAP_BYTES = 144 * REGIONS_PER_SECTOR * REGION


def bits_after_restart(folder, *sizes):
    with Rig(folder, *sizes) as rig:
        return rig.intent_regions()


def test_bits_outlive_the_process(folder):
    with Rig(folder, GIB, GIB) as rig:
        assert not rig.intent_regions()
        assert fcntl.fcntl(rig.files.intent, fcntl.F_GETFL) & os.O_DSYNC
        rig.write(20 * REGION + 5, b"x")
        rig.zero(100 * REGION + 1, 100, disk=1)
    assert bits_after_restart(folder, GIB, GIB) == {(0, 20), (1, 100)}


def test_a_write_whose_bit_cannot_be_set_is_not_made(make_rig):
    rig = make_rig(GIB)
    with rig.replaced(rig.files.intent, "/dev/full", os.O_WRONLY):
        assert rig.write(5, b"data") != 0
        assert rig.write(5, b"data") != 0
    assert (rig.image(5, 4), rig.take(), rig.intent_regions()) == (bytes(4), [], set())


def test_a_set_bit_costs_no_more_syncs_and_a_sequential_writer_few(make_rig):
    rig = make_rig(GIB)
    rig.write(0, b"x")
    serial = rig.ring.intent_serial
    rig.write(MIB, b"x")
    assert rig.ring.intent_serial == serial
    for region in range(1, 28):
        rig.write(region * REGION, b"x")
    assert rig.ring.intent_serial == serial + 3


def test_a_sweep_clears_only_what_was_idle_since_the_previous_one(folder):
    with Rig(folder, GIB) as rig:
        rig.write(10 * REGION + 1, b"idle")
        rig.write(50 * REGION + 1, b"busy")
        assert rig.capture.sweep(True) == rig.ring.head
        assert rig.intent_regions() == {(0, 10), (0, 50)}
        rig.write(50 * REGION + 1, b"busy")
        rig.capture.sweep(True)
    with Rig(folder, GIB) as rig:
        rig.capture.sweep(True)
        assert rig.intent_regions() == {(0, 50)}, "bits found at the start count as recent"
        rig.capture.sweep(True)
    assert not bits_after_restart(folder, GIB)


def test_a_range_across_pages_of_the_map_has_all_its_bits_set(folder):
    first = 8 * REGIONS_PER_SECTOR - 3
    with Rig(folder, 100 * GIB) as rig:
        assert rig.zero(first * REGION + 1, 6 * REGION) == 0
    assert bits_after_restart(folder, 100 * GIB) >= {(0, first + step) for step in range(7)}


def test_regions_past_the_last_bit_share_bits(folder):
    with Rig(folder, 2 * WRAP_BYTES) as rig:
        rig.write(WRAP_BYTES + 3 * REGION + 1, b"x")
    assert bits_after_restart(folder, 2 * WRAP_BYTES) == {(0, 3), (0, WRAP_BYTES // REGION + 3)}


@pytest.mark.parametrize(
    ("offset", "damage", "expected"),
    [
        pytest.param(32, b"\0", {2}, id="a bit is lost"),
        pytest.param(272, b"\xff", {2}, id="its inverse is lost"),
        pytest.param(33, b"\1", {2, 8}, id="a bit flips"),
        pytest.param(0, bytes(512), set(range(REGIONS_PER_SECTOR)), id="a sector is zeroed"),
        pytest.param(0, b"\xff" * 512, set(range(REGIONS_PER_SECTOR)), id="a sector is erased"),
        pytest.param(8, b"\x77", set(range(REGIONS_PER_SECTOR)), id="the serial rots"),
    ],
)
def test_damage_only_sets_bits(folder, offset, damage, expected):
    with Rig(folder, 10 * GIB) as rig:
        rig.write(2 * REGION + 1, b"x")
    put(rig.intent, offset, damage)
    assert bits_after_restart(folder, 10 * GIB) == {(0, region) for region in expected}


def test_what_is_cut_off_the_map_counts_as_set(folder):
    with Rig(folder, GIB, GIB) as rig:
        pass
    os.truncate(rig.intent, rig.intent.stat().st_size // 2)
    assert bits_after_restart(folder, GIB, GIB) == {(1, region) for region in range(GIB // REGION)}


@pytest.mark.root
def test_a_map_that_cannot_be_written_is_void_until_there_is_room(lab):
    (folder := lab.new_path()).mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=8M", "none", folder)
    with Rig(folder, GIB) as rig:
        rig.write(5, b"x")
        os.truncate(rig.intent, 0)  # its pages need space again, as under copy on write
        run("dd", "if=/dev/zero", f"of={folder / 'ballast'}", "bs=4k", check=False)
        assert rig.zero(100 * REGION + 4096, 4096) == 0
        for _ in range(2):
            rig.capture.sweep(True)
        assert rig.intent_regions() == {(0, 0), (0, 100)}
        assert len(bits_after_restart(folder, GIB)) == GIB // REGION
        (folder / "ballast").unlink()
        rig.capture.sweep(False)
        assert bits_after_restart(folder, GIB) == {(0, 0), (0, 100)}


@pytest.mark.root
def test_a_map_on_btrfs_comes_to_be_overwritten_in_place_once_it_is_clear(lab):
    def is_in_place():
        return "C" in run("lsattr", folder / "intent").stdout.split()[0]

    run("mkfs.btrfs", "-q", platter := sparse(lab.new_path(), 128 * MIB))
    with lab.mounted(platter, "-o", "loop") as folder:
        with Rig(folder, GIB) as rig:
            rig.write(5, b"x")
        assert is_in_place()
        content = rig.intent.read_bytes()
        rig.intent.unlink()
        rig.intent.write_bytes(content)
        with Rig(folder, GIB) as rig:
            assert (is_in_place(), rig.intent_regions()) == (False, {(0, 0)})
            for _ in range(2):
                rig.capture.sweep(True)
            serial = rig.ring.intent_serial
        with Rig(folder, GIB) as rig:
            assert (is_in_place(), rig.intent_regions(), rig.ring.opening.serial) == (True, set(), serial)
