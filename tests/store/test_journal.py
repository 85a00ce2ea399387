"""The journal on real files. `tests/fixtures/journal-1.tar.xz` came from `make_fixture`, and is never changed."""

import contextlib
import errno
import os
import shutil
import tarfile
from pathlib import Path
from random import Random

import pytest

from volrep.agent.store import formats
from volrep.agent.store.blocks import Blocks
from volrep.agent.store.copy_on_write import FALLBACK
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.store.journal_file import SLOT_BYTES
from volrep.agent.store.kept import KeptBlocks
from volrep.agent.store.keyvalue import Damaged, LmdbStore
from volrep.kernel_shim.patches import Extent, Patch, table_of

from support.machine import KIB, MIB, put

_FIXTURE = Path(__file__).parent.parent / "fixtures" / "journal-1.tar.xz"
_SECTOR_BYTES = 512


class PowerCut(BaseException):
    pass


@contextlib.contextmanager
def opened(path):
    with contextlib.closing(LmdbFolder(path)) as folder:
        yield folder.open("staged")


def content(store):
    return {key: store.get(key) for key in store.keys(b"")}


def part(number, value):
    return {b"replica": b"\1at %d" % number, b"staged/%04d" % number: value}


def stage(path, count, size_bytes=5000):
    """Returns what the store holds, and leaves it as a kill would."""
    model = {}
    with opened(path) as store:
        store.commit({b"replica": b"\1new"})
        for number in range(count):
            store.commit(change := part(number, Random(number).randbytes(size_bytes)))
            model |= change
    return model


def spoil(path, value, *, skip=0):
    journal = path / "staged.journal"
    at = journal.read_bytes().index(value[:32]) - skip
    put(journal, at, bytes([journal.read_bytes()[at] ^ 1]))


class FaultyDisk:
    """While there is a `fault`, a write of the journal keeps any of its sectors, and a commit of LMDB may or may not
    take effect. Then they raise it."""

    def __init__(self, monkeypatch, chance):
        self.fault, self._chance, self._pwritev, commit = None, chance, os.pwritev, LmdbStore.commit

        def failing_commit(store, *change):
            fails = self.fault and chance.random() < 0.6
            if not fails or chance.random() < 0.5:
                commit(store, *change)
            if fails:
                raise self.fault

        monkeypatch.setattr(os, "pwritev", self._write)
        monkeypatch.setattr(LmdbStore, "commit", failing_commit)

    def _write(self, fd, buffers, place, flags):
        if not self.fault or self._chance.random() < 0.4:
            return self._pwritev(fd, buffers, place, flags)
        share, data = self._chance.choice([0, 0.5, 0.99, 1]), buffers[0]
        with open(f"/proc/self/fd/{fd}", "r+b", buffering=0) as file:
            for at in range(0, len(data), _SECTOR_BYTES):
                if self._chance.random() < share:
                    os.pwrite(file.fileno(), data[at : at + _SECTOR_BYTES], place + at)
        raise self.fault


@pytest.mark.parametrize("seed", range(12))
def test_each_commit_is_all_or_nothing_through_errors_and_power_cuts(tmp_path, monkeypatch, seed):
    chance, number = Random(seed), 0
    disk, possible = FaultyDisk(monkeypatch, chance), [{}]
    for _ in range(12):
        disk.fault = None
        with opened(tmp_path) as store, contextlib.suppress(PowerCut):
            model = content(store)
            assert model in possible
            possible = [model]
            for _ in range(chance.randrange(30)):
                parts = sorted(key for key in model if key != b"replica")
                number += 1
                if chance.random() < 0.8:
                    size_bytes = chance.choice([0, 100, 4096, 4096, 70 * KIB, SLOT_BYTES, 600 * KIB])
                    change, doomed = part(number, chance.randbytes(size_bytes)), []
                else:
                    change, doomed = {b"replica": b"\1saved %d" % number}, parts[: chance.randint(0, len(parts))]
                changed = {key: value for key, value in model.items() if key not in doomed} | change
                disk.fault = chance.choice([None] * 8 + [PowerCut(), OSError(errno.EIO, "")])
                possible.append(changed)
                with contextlib.suppress(OSError):
                    store.commit(change, doomed)
                    model, possible = changed, [changed]
                assert store.get(b"replica") == model.get(b"replica")
            assert content(store) == model


def test_staging_takes_one_synced_write_and_no_commit_of_lmdb(tmp_path, monkeypatch):
    stage(tmp_path, 2)
    with opened(tmp_path) as store:
        writes, pwritev = [], os.pwritev
        monkeypatch.setattr(os, "pwritev", lambda *call: writes.append(call[-1]) or pwritev(*call))
        before = (tmp_path / "staged.mdb").read_bytes()
        store.commit(part(2, bytes(4096)))
        assert writes == [os.RWF_DSYNC]
        assert (tmp_path / "staged.mdb").read_bytes() == before


def test_space_is_used_again_while_some_parts_stay(tmp_path):
    with opened(tmp_path) as store:
        for number in range(200):
            store.commit(part(number, bytes([number]) * 100 * KIB))
            if number % 5 == 4:
                store.commit({b"replica": b"\1saved"}, store.keys(b"staged/")[:-3])
        assert [store.get(key)[-1] for key in store.keys(b"staged/")] == [197, 198, 199]
    assert (tmp_path / "staged.journal").stat().st_size <= 1.5 * MIB


@pytest.mark.parametrize("number", [0, 2, 4])
def test_a_rotten_part_costs_that_part(tmp_path, number):
    model = stage(tmp_path, 5)
    spoil(tmp_path, model.pop(key := b"staged/%04d" % number))
    with opened(tmp_path) as store:
        assert {other: store.get(other) for other in model} == model
        with pytest.raises(Damaged):
            store.get(key)


@pytest.mark.parametrize(("number", "has_receipt"), [(2, False), (2, True), (4, True)])
def test_a_rotten_header_is_not_taken_for_the_end(tmp_path, number, has_receipt):
    spoil(tmp_path, stage(tmp_path, 5)[b"staged/%04d" % number], skip=20)
    if not has_receipt:
        (tmp_path / "staged.journal-receipt").unlink()
    with pytest.raises(Damaged, match="an entry is lost"), opened(tmp_path):
        pass


@pytest.mark.parametrize("mishap", ["deleted", "cut short", "older"])
def test_a_journal_that_lacks_entries_is_damaged(tmp_path, mishap):
    stage(tmp_path, 2)
    older = (journal := tmp_path / "staged.journal").read_bytes()
    with opened(tmp_path) as store:
        store.commit(part(2, bytes(5000)))
    journal.unlink() if mishap == "deleted" else journal.write_bytes(older if mishap == "older" else older[:8192])
    with pytest.raises(Damaged), opened(tmp_path):
        pass


def test_a_release_without_journals_refuses_the_store_until_a_checkpoint(tmp_path):
    stage(tmp_path, 2)
    with contextlib.closing(LmdbStore(tmp_path / "staged.mdb")) as plain, pytest.raises(formats.NewerFormat):
        formats.load(plain, b"replica", str)
    with opened(tmp_path) as store:
        store.commit({b"replica": formats.encode("saved")}, [b"staged/0000"])
    with contextlib.closing(LmdbStore(tmp_path / "staged.mdb")) as plain:
        assert formats.load(plain, b"replica", str) == "saved"
        plain.commit(later := part(7, b"from that release"))
    with opened(tmp_path) as store:
        assert content(store) == later
        store.commit(latest := part(8, b"from this one"))
    with opened(tmp_path) as store:
        assert content(store) == later | latest


def test_a_resync_keeps_its_old_blocks_in_a_journal_that_no_earlier_release_overlooks(tmp_path, new_disks):
    disks = new_disks(MIB)
    disks.apply(Patch(table_of([Extent(0, MIB, 0)]), old := Random(0).randbytes(MIB)))
    with contextlib.closing(LmdbFolder(tmp_path)) as folder:
        kept = KeptBlocks(folder.open(FALLBACK))
        for first in range(0, 256, 64):
            kept.preserve(disks, Blocks(range(first, first + 64)))
    assert (tmp_path / "fallback.mdb").stat().st_size < 100 * KIB
    with contextlib.closing(LmdbFolder(tmp_path)) as folder:
        assert b"".join(patch.data for patch in KeptBlocks(folder.open(FALLBACK)).patches([MIB])) == old
    with contextlib.closing(LmdbStore(tmp_path / "fallback.mdb")) as plain, pytest.raises(Damaged):
        KeptBlocks(plain)


def test_a_deleted_store_leaves_nothing(tmp_path):
    stage(tmp_path, 2)
    LmdbFolder(tmp_path).delete("staged")
    assert not list(tmp_path.iterdir())


def make_fixture(folder):
    with opened(folder) as store:
        for number in range(6):
            store.commit(part(number, bytes([number]) * 100 * KIB))
            if number == 3:
                store.commit({b"replica": b"\1saved"}, store.keys(b"staged/")[:3])
    shutil.make_archive(str(_FIXTURE).removesuffix(".tar.xz"), "xztar", folder)


def test_the_first_format_opens(tmp_path):
    with tarfile.open(_FIXTURE) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    with opened(tmp_path) as store:
        assert content(store) == {b"replica": b"\1at 5"} | {
            b"staged/%04d" % n: bytes([n]) * 100 * KIB for n in (3, 4, 5)
        }
