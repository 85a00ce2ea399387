"""Objects, keys and URLs, and the archive that the first release with archives wrote."""

import hashlib
import json
import tarfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from volrep.agent.archive import sealing
from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.digests import digests_of
from volrep.agent.archive.errors import DamagedObject
from volrep.agent.archive.keys import make_key_file, read_key
from volrep.agent.archive.packs import compress, encode_pack
from volrep.agent.archive.records import PackId
from volrep.agent.archive.stores import open_store, read_url
from volrep.agent.base.errors import BadValue, Refused
from volrep.agent.store.blocks import Blocks, first_of
from volrep.kernel_shim.patches import DISK_SHIFT, ZERO, Extent, Patch, table_of

from archive.faulty_store import FaultyStore
from support.machine import run
from support.nodes import VOLREP

KEY, PACK = bytes(32), PackId("0" * 12 + "-" + "0" * 16, 0)
PATCHES = [Patch(table_of([Extent(5, 40, 0), Extent(4096, 4096, 1, ZERO)]), bytes([n]) * 40) for n in range(2)]
FIXTURE = Path(__file__).parents[1] / "fixtures" / "archive-1.tar.xz"


def stored_pack(pack=PACK):
    return encode_pack(KEY, pack.name, [compress(KEY, patch) for patch in PATCHES])


def read_pack(content):
    store = FaultyStore()
    store.create(PACK.name, content)
    pack = Catalog(store, KEY).pack(PACK)
    return [pack.patch(number, [8192, 8192]) for number in range(len(pack.entries))]


def test_no_change_to_an_object_goes_unnamed():
    sound = stored_pack()
    assert [(patch.table, bytes(patch.data)) for patch in read_pack(sound)] == [(p.table, p.data) for p in PATCHES]
    flipped = [sound[:at] + bytes([sound[at] ^ 2]) + sound[at + 1 :] for at in range(len(sound))]
    segment = len(compress(KEY, PATCHES[0]).data) + sealing.TAG_BYTES
    reordered = sound[: -2 * segment] + sound[-segment:] + sound[-2 * segment : -segment]
    others = [sound + b"\0", reordered, stored_pack(PackId(PACK.run, 1))]
    for content in (*flipped, *(sound[:length] for length in range(len(sound))), *others):
        with pytest.raises(DamagedObject, match=PACK.name):
            read_pack(content)


def test_a_newer_format_is_refused_by_name(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(sealing, "FORMAT", 2)
        newer = stored_pack()
    with pytest.raises(Refused, match="format 2"):
        read_pack(newer)


def test_the_archive_of_format_1_restores(tmp_path):
    with tarfile.open(FIXTURE) as packed:
        packed.extractall(tmp_path, filter="data")
    url, key = f"file://{tmp_path}/archive", ["--key-file", tmp_path / "key"]
    run(VOLREP, "archive", "check", url, *key)
    for at, digests in json.loads((tmp_path / "images.json").read_text()).items():
        files = [tmp_path / f"{at}.{disk}" for disk in range(len(digests))]
        run(VOLREP, "restore", url, *files, *key, *(["--at", at] if at != "last" else []))
        assert [hashlib.sha256(file.read_bytes()).hexdigest() for file in files] == digests
    catalog = Catalog(open_store(url, None), read_key(tmp_path / "key"))
    point = catalog.newest_sound()[1].point
    for pack in map(catalog.pack, point.chain.packs()):  # a writer compares with these when it goes on
        for number, entry in enumerate(pack.entries):
            assert digests_of(catalog.key, pack.patch(number, point.sizes)) == entry.digests


def test_a_key_file_is_private_and_survives_editors(tmp_path):
    make_key_file(path := tmp_path / "key")
    key, text = read_key(path), path.read_text()
    assert path.stat().st_mode & 0o777 == 0o600
    line = text.splitlines()[-1]
    for spelt in (line.encode(), text.replace("\n", "\r\n").encode("utf-8-sig"), text.upper().encode("utf-16")):
        path.write_bytes(spelt)
        assert read_key(path, must_be_strong=True) == key
    own = []
    for encoding in ("ascii", "utf-8-sig", "utf-16"):
        path.write_bytes(f"{key.hex()}\r\n".encode(encoding))
        own.append(read_key(path, must_be_strong=True))
    assert len(set(own)) == 1
    for broken in (line[:-1], f"{line}\n{line[:-2]}{'00' if line[-2:] != '00' else '11'}", "hunter2", ""):
        path.write_text(broken)
        with pytest.raises(BadValue):
            read_key(path, must_be_strong=True)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (" S3://bucket//db/ ", "s3://bucket/db"),
        ("s3://bucket", "s3://bucket"),
        ("file:///mnt/a%20b/", "file:///mnt/a b"),
        ("file://localhost/mnt/100%", "file:///mnt/100%25"),
        ("file:/mnt/db", "file:///mnt/db"),
        *((bad, None) for bad in ("/mnt/db", "file://mnt/db", "s3://", "s3://b/../c", "https://host/b", "")),
        ("s3://id:sec/ret@bucket/db", None),
        ("s3://id:secret@bucket/db", None),
    ],
)
def test_urls(typed, meant):
    if meant:
        assert read_url(typed) == meant == read_url(meant)
    else:
        with pytest.raises(BadValue) as refusal:
            read_url(typed)
        assert "id:sec" not in str(refusal.value)


BLOCKS = st.builds(lambda disk, block: disk << DISK_SHIFT | block, st.integers(0, 3), st.integers(0, 20))


@given(st.sets(BLOCKS), st.integers(1, 30), BLOCKS)
def test_the_first_blocks_of_a_set(blocks, count, start):
    later = sorted(block for block in blocks if block >= start) or sorted(blocks)
    assert list(first_of(Blocks(blocks), count, start)) == later[:count]
