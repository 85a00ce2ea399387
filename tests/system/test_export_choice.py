"""Which image `export` gives."""

import datetime

import pytest

from support.machine import MIB, eventually, get
from support.nbd import Export

pytestmark = pytest.mark.root


def test_a_node_without_a_copy_exports_the_freshest_that_is_online(lab):
    w, a, stale, fresh = lab.node("w", "--witness"), lab.node("a"), lab.node("stale"), lab.node("fresh")
    names = ["v", "db", "mail", "web"]  # the order in which holders are asked depends on the volume
    for name in names:
        a.add(MIB, "--copies", "2", name=name)
    stale.stop()
    for name in names:
        Export(a, name).put(0, b"fresh")
    eventually(lambda: all(Export(fresh, name).get(0, 5) == b"fresh" for name in names))
    a.stop()
    stale.start()
    eventually(lambda: {node["name"] for node in w.status()["nodes"] if node["online"]} == {"w", "stale", "fresh"})
    eventually(lambda: all(stale.volume(name)["copy_time"] for name in names))
    assert [get(w.export(name=name), 0, 5) for name in names] == [b"fresh"] * len(names)


def test_a_time_in_the_future_is_no_recovery_point(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(MIB, "--set", "history=1h")
    a.volrep("mark", "v", "now")
    soon = (datetime.datetime.now(datetime.UTC) + datetime.timedelta(hours=1)).isoformat(timespec="seconds")
    for node in (b, a):
        node.volrep("export", "v", copy := lab.new_path(), "--at", soon, code=2)
        assert not copy.exists()
