"""Damage to any page of a store is found or harmless, and what an earlier release stored still opens."""

import contextlib
import faulthandler
import fcntl
import os
import signal
import sys
from pathlib import Path
from random import Random

import lmdb
import pytest
import xxhash

from store.page_damage import PAGE, build, change, check, in_child
from volrep.agent.store.keyvalue import Damaged, LmdbStore, delete_store

from support.machine import put, run


def test_each_page_damaged_in_each_way():
    """In a process of its own, which has no threads to be lost in a fork."""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    assert "found" in run(sys.executable, "-m", "store.page_damage", "--first=2", "--seeds=1", env=environment).stdout


def test_the_swept_store_has_every_kind_of_page(tmp_path):
    build(tmp_path / "s", 2, 40)
    with lmdb.open(str(tmp_path / "s"), subdir=False, lock=False, lib_version=0) as env:
        shape, pages = env.stat(), env.info()["last_pgno"] + 1
    used = [shape[f"{kind}_pages"] for kind in ("branch", "leaf", "overflow")]
    assert all(used) and pages > 3 + sum(used)


def test_a_sound_store_is_never_taken_for_damaged(tmp_path):
    random, model = Random(0), {}
    for _ in range(15):
        with contextlib.closing(LmdbStore(tmp_path / "s")) as store:
            assert not model or not check(store, model)
            for _ in range(4):
                change(store, model, random, random.choice([1, 30, 600]))


def test_a_store_outgrows_its_first_map(tmp_path):
    with contextlib.closing(LmdbStore(tmp_path / "s")) as store:
        store.commit({b"early": b"value"})
        store.commit({b"large": bytes(257 << 20)})
        assert store.get(b"early") == b"value"
    with contextlib.closing(LmdbStore(tmp_path / "s")) as store:
        assert store.keys(b"") == [b"early", b"large"]
    delete_store(tmp_path / "s")


@pytest.mark.parametrize("loss", [os.unlink, lambda path: os.truncate(path, 0)])
def test_a_store_that_is_gone_does_not_pass_for_an_empty_one(tmp_path, loss):
    build(path := tmp_path / "s", 0, 1)
    loss(path)
    with pytest.raises(Damaged):
        LmdbStore(path)
    delete_store(path)
    with contextlib.closing(LmdbStore(path)) as store:
        assert not store.keys(b"")


@pytest.mark.parametrize("name", ["s-receipt", "s-lock"])
@pytest.mark.parametrize("content", [b"", bytes(PAGE), Random(0).randbytes(2 * PAGE)], ids=["cut", "zeroed", "random"])
def test_damage_beside_the_store_costs_nothing(tmp_path, name, content):
    model, _ = build(tmp_path / "s", 0, 3)
    for _ in range(2):
        (tmp_path / name).write_bytes(content)
        with contextlib.closing(LmdbStore(tmp_path / "s")) as store:
            (tmp_path / name).write_bytes(content)
            change(store, model, Random(1), 3)
            assert not check(store, model)


def test_a_store_passes_to_an_earlier_release_and_back(tmp_path):
    model, versions = build(path := tmp_path / "s", 0, 3)
    with lmdb.open(str(path), subdir=False, lib_version=0) as env, env.begin(write=True) as transaction:
        pieces = {key: value for key, value in transaction.cursor() if key[:-5] == b"state"}
        assert b"".join(pieces.values())[8:] == model[b"state"]
        for key in pieces:
            transaction.delete(key)
        model[b"state"] = value = b"from the earlier release"
        checksum = xxhash.xxh3_64_digest(value, seed=xxhash.xxh3_64_intdigest(b"state"))
        transaction.put(b"state" + bytes(5), checksum + value)
    with contextlib.closing(LmdbStore(path)) as store:
        assert not check(store, model)
        change(store, model, Random(1), 3)
    put(path, 0, versions[-1][: 2 * PAGE])
    with pytest.raises(Damaged):
        LmdbStore(path)


def test_a_store_goes_on_after_a_meta_page_could_not_be_written(tmp_path):
    """As on a full btrfs. LMDB writes those pages through a descriptor of their own, which has O_DSYNC."""
    model, _ = build(path := tmp_path / "s", 0, 3)
    with contextlib.closing(LmdbStore(path)) as store, open("/dev/full", "wb") as full:
        fds = [int(link.name) for link in Path("/proc/self/fd").iterdir() if link.resolve() == path]
        (fd,) = [fd for fd in fds if fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_DSYNC]
        os.dup2(full.fileno(), fd)
        with pytest.raises(OSError, match="space"):
            store.commit({b"state": b"refused"})
        assert not check(store, model)
        change(store, model, Random(1), 3)
    with contextlib.closing(LmdbStore(path)) as store:
        assert not check(store, model)


def test_a_crash_outside_a_store_does_not_condemn_it(tmp_path):
    model, _ = build(tmp_path / "s", 0, 3)

    def read_and_abort():
        check(store := LmdbStore(tmp_path / "s"), model)
        faulthandler.enable(os.open(os.devnull, os.O_WRONLY))  # pytest's would print a stack
        os.abort()
        return store

    assert in_child(read_and_abort) == -signal.SIGABRT
    with contextlib.closing(LmdbStore(tmp_path / "s")) as store:
        assert not check(store, model)
