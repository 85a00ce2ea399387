import contextlib
import os
from random import Random

import pytest

from volrep.agent.store import formats
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.store.keyvalue import Damaged, LmdbStore
from volrep.agent.store.staging import Staging

from support.machine import put
from support.memory_store import MemoryStore


def opened(path):
    return contextlib.closing(LmdbStore(path))


def test_values_of_any_size_survive_reopening(tmp_path):
    edges = [0, 1, 16359, 16360, 16361, 32728, (256 << 10) + 16344, 1 << 20]
    values = {b"k%08d" % size: Random(size).randbytes(size) for size in edges}
    with opened(tmp_path / "s") as store:
        store.commit(values)
    with opened(tmp_path / "s") as store:
        assert {key: store.get(key) for key in store.keys(b"k")} == values


def test_a_shorter_value_replaces_a_longer_one_and_neighbours_stay(tmp_path):
    with opened(tmp_path / "s") as store:
        store.commit({b"a": bytes(600_000), b"ab": b"neighbour", b"b": b"doomed"})
        store.commit({b"a": b"short"}, [b"b", b"absent"])
        assert [(key, store.get(key)) for key in store.keys(b"")] == [(b"a", b"short"), (b"ab", b"neighbour")]
        assert store.get(b"b") is None


@pytest.mark.parametrize("at", [0, 100_000, 399_980])
def test_a_flipped_bit_is_never_returned(tmp_path, at):
    path, value = tmp_path / "s", Random(0).randbytes(400_000)
    with opened(path) as store:
        store.commit({b"hurt": value, b"sound": b"fine"})
    stored = bytearray(path.read_bytes())
    stored[stored.index(value[at : at + 16])] ^= 1
    path.write_bytes(stored)
    with opened(path) as store:
        assert store.get(b"sound") == b"fine"
        with pytest.raises(Damaged):
            store.get(b"hurt")


def test_a_value_under_another_key_is_damage(tmp_path):
    path = tmp_path / "s"
    with opened(path) as store:
        store.commit({b"key-one": b"value"})
        put(path, 0, path.read_bytes().replace(b"key-one", b"key-two"))
        with pytest.raises(Damaged):
            store.get(b"key-two")
    with pytest.raises(Damaged):
        LmdbStore(path)


def test_a_file_that_is_cut_short_or_is_no_store_is_damage(tmp_path):
    with opened(tmp_path / "cut") as store:
        store.commit({b"key": bytes(1 << 20)})
    os.truncate(tmp_path / "cut", 64 << 10)
    (tmp_path / "other").write_bytes(b"not a store" * 4096)
    for name in ("cut", "other"):
        with pytest.raises(Damaged):
            LmdbStore(tmp_path / name)


def test_deleting_a_store_leaves_no_file(tmp_path):
    with contextlib.closing(LmdbFolder(tmp_path)) as folder:
        folder.open("log").commit({b"key": b"value"})
        folder.delete("log")
        assert not list(tmp_path.iterdir())
        assert folder.open("log").get(b"key") is None


def test_a_newer_format_is_refused_by_its_number_and_not_taken_for_damage():
    newer = bytes([formats.FORMAT + 6]) + formats.encode([1])[1:]
    with pytest.raises(formats.NewerFormat, match=rf"the thing .*\b{formats.FORMAT + 6}\b") as raised:
        formats.decode(newer, list[int], "the thing")
    assert not isinstance(raised.value, Damaged)


@pytest.mark.parametrize("stored", [b"", formats.encode([1, 2])[:-1], formats.encode("text")])
def test_a_record_that_does_not_parse_is_damage(stored):
    with pytest.raises(Damaged):
        formats.decode(stored, list[int], "the thing")


def test_staged_parts_are_retained_across_a_restart_within_both_bounds():
    Staging(store := MemoryStore()).commit({}, dict.fromkeys(range(6), bytes(100)))
    assert Staging(store).beyond(250, 10) == [0, 1, 2, 3]
    assert Staging(store).beyond(10_000, 5) == [0]
    assert Staging(store).beyond(0, 10) == list(range(6))
