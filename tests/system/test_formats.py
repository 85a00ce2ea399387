"""State directories that earlier releases wrote must open, whole.

`tests/fixtures/format-N.tar.xz` holds two of them, and is never changed. A release with a new format adds one:
python -m system.test_formats
The other archives have what format 1 has gained since its first release. The same command makes any that is missing.
"""

import contextlib
import json
import os
import random
from pathlib import Path

import pytest

from volrep.agent.replication.backup.replica_state import ReplicaState
from volrep.agent.replication.primary.recovery import saved_state
from volrep.agent.store import formats
from volrep.agent.store.keyvalue import LmdbStore
from volrep.agent.store.log import stored_chunks
from volrep.agent.store.receipt import Receipt
from volrep.agent.volume.local import Home
from volrep.kernel_shim.records import Survivors, scan

from support.machine import KIB, MIB, eventually, put, run
from support.network import Network
from support.nodes import Lab, Node, assert_same
from support.platters import flip_bit

pytestmark = pytest.mark.root

_FIXTURES = Path(__file__).parent.parent / "fixtures"
_NOISE = random.Random(1).randbytes(8 * KIB)


def image_of(*words):
    """The disk after `write` has been called with each of these."""
    return b"".join(word.ljust(4 * KIB, b".") for word in words).ljust(MIB - len(_NOISE), b"\0") + _NOISE


def write(node, slot, word):
    put(node.frontend("file"), slot * 4 * KIB, word.ljust(4 * KIB, b"."))


def make_fixture(archive):
    """A backup that has writes set aside, history and a mark; and a primary whose log has a write for it."""
    with Lab() as lab:
        network = Network(lab)
        b, a = network.node("b"), network.node("a", "--site", "north", "--capacity", "2")
        a.volrep("add", "v", "--size", "1M", "--set", "history=500w", "--set", "rpo=45s")
        put(a.frontend("file"), MIB - len(_NOISE), _NOISE)
        write(a, 0, b"shared")
        a.wait()
        b.stop()
        write(a, 1, b"stranded")
        a.stop()
        b.start()
        b.volrep("failover", "v")
        a.start()
        write(b, 1, b"marked")
        b.wait()
        b.volrep("mark", "v", "kept")
        write(b, 2, b"replicated")
        b.wait()
        a.stop()
        write(b, 3, b"logged")
        b.stop()
        pack(lab, archive)


def make_heads_fixture(archive):
    """A backup with the image from before a resync; its primary; and a head without a copy, which has written."""
    with Lab() as lab:
        network = Network(lab)
        b, a, c = (network.node(name) for name in "bac")
        a.volrep("add", "v", "--size", "1M", "--backup", "b")
        put(a.frontend("file"), MIB - len(_NOISE), _NOISE)
        write(a, 0, b"original")
        a.wait()
        a.stop()
        put(a.folder() / "disk0.img", 0, b"bypassed")
        a.start()
        a.wait()
        c.volrep("attach", "v")
        write(c, 1, b"forwarded")
        a.wait()
        eventually(lambda: Home.load(b.folder()).local.clocks)
        for node in (c, a, b):
            node.stop()
        pack(lab, archive)


def make_checksums_fixture(archive):
    """A backup that knows of a damaged block in its image, and of another in the point before its last write."""
    with Lab() as lab:
        network = Network(lab)
        b, a = network.node("b"), network.node("a")
        a.volrep("add", "v", "--size", "1M", "--set", "history=500w")
        for slot, word in enumerate((b"overwritten", b"rotten", b"sound")):
            write(a, slot, word)
        a.volrep("mark", "v", "spoilt")
        flip_bit(b.folder() / "disk0.img", 0)
        write(a, 0, b"new")
        a.wait()
        a.stop()
        b.stop()
        times = (image := b.folder() / "disk0.img").stat()
        flip_bit(image, 4 * KIB)
        os.utime(image, ns=(times.st_atime_ns, times.st_mtime_ns))
        b.start()
        b.volrep("verify", "v", "--local", code=1)
        b.stop()
        pack(lab, archive)


def make_kept_fixture(archive):
    """A node with `--keep-history`: a kept copy from a switchover, and the history that it has had since."""
    with Lab() as lab:
        network = Network(lab)
        b, a = network.node("b", "--keep-history", "500w"), network.node("a")
        a.volrep("add", "v", "--size", "1M", "--set", "history=1h")
        put(a.frontend("file"), MIB - len(_NOISE), _NOISE)
        for label in ("promoted", "following"):
            write(a, 0, label.encode())
            a.volrep("mark", "v", label)
            write(a, 0, b"later")
            for target in "ba" if label == "promoted" else ():
                a.volrep("switchover", "v", "--to", target)
            a.wait()
        a.stop()
        b.stop()
        pack(lab, archive)


def pack(lab, archive):
    states = sorted(f"{node.name}/state" for node in lab.nodes)
    run("tar", "-cJSf", archive, "--format=posix", "--exclude=run", "--exclude=reserve", "-C", lab.root, *states)


def restore(lab, archive, names="ba"):
    """`names` are in the order in which the nodes got their addresses. The result is sorted by name."""
    network, nodes = Network(lab), {}
    for name in names:
        inside, address = network.host(name)
        nodes[name] = Node(lab, name, host=address, prefix=inside)
    run("tar", "-xpf", archive, "-C", lab.root)
    return [nodes[name] for name in sorted(names)]


def test_the_current_format_has_a_fixture():
    assert (_FIXTURES / f"format-{formats.FORMAT}.tar.xz").exists()


@pytest.mark.parametrize("archive", sorted(_FIXTURES.glob("format-*.tar.xz")), ids=lambda path: path.name)
def test_a_released_state_directory_opens_whole(lab, archive):
    a, b = restore(lab, archive)
    # A primary does not trust the log of images that were copied, so that is read here.
    store = LmdbStore(b.folder() / "log.mdb")
    (chunk,) = stored_chunks(store)
    records = store.get(chunk.key)
    assert bytes(Survivors(scan(records, chunk.start).entries).pack(records, chunk.start).data).startswith(b"logged")
    assert [record.replay_from for record in saved_state(store).backups.values()] == [chunk.start]
    store.close()

    a.start()
    assert a.export().read_bytes() == image_of(b"shared", b"marked", b"replicated")
    assert a.export("--at", "kept").read_bytes() == image_of(b"shared", b"marked")
    assert a.export("--diverged").read_bytes() == image_of(b"shared", b"stranded")
    b.start()
    assert_same(b, a)
    assert a.export().read_bytes() == image_of(b"shared", b"marked", b"replicated", b"logged")
    eventually(lambda: a.status()["quorum"])
    assert [(node["name"], node["site"]) for node in a.status()["nodes"]] == [("b", None), ("a", "north")]
    assert (a.volume()["generation"], a.volume()["settings"]["rpo"]) == (2, "45s")
    a.volrep("set", "v", "rpo=46s")
    assert "damaged" not in a.log + b.log


def test_state_directories_with_a_head_and_a_kept_point_open_whole(lab):
    a, b, c = restore(lab, _FIXTURES / "heads-1.tar.xz", "bac")
    primary, backup, head = (Home.load(node.folder()).local for node in (a, b, c))
    assert (head.role, head.images, list(head.descriptor.heads.values())) == ("head", [], [head.attachment])
    assert backup.clocks and all(local.identities[0].instance for local in (primary, backup))
    for path in lab.root.glob("*/state/**/*.mdb"):
        with contextlib.closing(Receipt(path)) as receipt:
            assert receipt.commit and not receipt.is_condemned, path
    with contextlib.closing(LmdbStore(a.folder() / "log.mdb")) as store:
        (counter,) = saved_state(store).counters
    with contextlib.closing(LmdbStore(b.folder() / "staged.mdb")) as store:
        assert formats.require(store, b"replica", ReplicaState).counters == [counter]
    assert [counter.node] == list(head.descriptor.heads) and counter.written

    b.start()
    assert b.export().read_bytes() == image_of(b"bypassed", b"forwarded")
    assert b.export("--at", "before-resync").read_bytes() == image_of(b"original")
    a.start()
    c.start()
    write(c, 2, b"again")
    a.wait()
    assert b.export().read_bytes() == image_of(b"bypassed", b"forwarded", b"again")
    assert a.volume()["heads"] == ["c"] and "damaged" not in a.log + b.log + c.log


def test_a_state_directory_with_checksums_keeps_them_and_what_they_had_found(lab):
    _, b = restore(lab, _FIXTURES / "checksums-1.tar.xz")
    b.start()
    eventually(lambda: b.backup()["damaged_bytes"] == 4 * KIB)
    flip_bit(image := b.folder() / "disk0.img", 4 * KIB)
    flip_bit(image, 8 * KIB)
    assert [
        (d["offset_bytes"], d["length_bytes"]) for d in b.json("verify", "v", "--local", code=1)["differences"]
    ] == [(8 * KIB, 4 * KIB)]
    flip_bit(image, 8 * KIB)
    found = b.json("verify", "v", "--local", code=1)
    assert not found["unchecked_bytes"] and ["spoilt"] in [point["labels"] for point in found["damaged_points"]]
    assert b.export().read_bytes()[: 12 * KIB] == image_of(b"new", b"rotten", b"sound")[: 12 * KIB]


def test_a_state_directory_with_kept_history_opens_whole(lab):
    _, b = restore(lab, _FIXTURES / "kept-1.tar.xz")
    b.start()
    eventually(lambda: [kept["state"] for kept in b.status()["kept"]] == ["promoted", "following"])
    for label in ("promoted", "following"):
        assert b.export("--at", label).read_bytes() == image_of(label.encode())


def test_a_newer_format_is_refused_by_name_and_left_alone(lab):
    a, _ = restore(lab, _FIXTURES / "format-1.tar.xz")
    store = LmdbStore(a.folder() / "staged.mdb")
    store.commit({b"replica": (newer := bytes([200]) + store.get(b"replica")[1:])})
    store.close()
    a.start()
    eventually(lambda: any("format 200" in text for text in a.volume()["attention"]))
    a.stop()
    assert LmdbStore(a.folder() / "staged.mdb").get(b"replica") == newer
    (a.directory / "node.json").write_text(json.dumps({"format": 200}))
    assert "format 200" in a.volrep("start", code=4).stderr


if __name__ == "__main__":
    later = {"heads-1": make_heads_fixture, "checksums-1": make_checksums_fixture, "kept-1": make_kept_fixture}
    for name, make in {f"format-{formats.FORMAT}": make_fixture, **later}.items():
        if not (path := _FIXTURES / f"{name}.tar.xz").exists():  # a released fixture is never replaced
            make(path)
