"""A copy of a node's machine is started beside it."""

import pytest

from support.clones import clone_of, warns
from support.machine import MIB, eventually, put
from support.nodes import assert_same

pytestmark = pytest.mark.root


def addresses(node):
    return {member["name"]: member["address"] for member in node.status()["nodes"]}


def test_a_clone_stands_aside_until_the_operator_gives_it_the_place(lab):
    a, b = lab.node("a"), lab.node("b")  # the first node has the only vote, and so has its clone
    a.volrep("add", "v", "--size", MIB)
    put(a.frontend("file"), 0, b"both")
    a.wait()
    a.stop()
    clone = clone_of(a)
    a.start()
    a.wait()
    clone.start(*clone.options)
    eventually(lambda: all(map(warns, (a, b, clone))))
    assert clone.volume()["disks"][0]["file"] is None
    assert "clone" in clone.volrep("remove", "v", code=4).stderr
    assert addresses(clone) == addresses(b) == {"a": a.address, "b": b.address}
    assert_same(a, b)

    a.kill()
    clone.kill()
    clone.start()
    assert warns(clone) and not clone.volume()["serving"]
    (clone.directory / "clone.json").unlink()
    clone.volrep("reload")
    put(clone.frontend("file"), 4096, b"heir")
    assert_same(clone, b)
    eventually(lambda: addresses(b)["a"] == clone.address)


def test_a_clone_that_announces_the_address_of_its_node_is_told_by_a_peer(lab):
    a, b = lab.node("a"), lab.node("b")
    b.stop()
    clone = clone_of(b)
    b.start()
    eventually(lambda: all(member["online"] for member in a.status()["nodes"]))
    clone.start(*clone.options, "--advertise", b.address)
    eventually(lambda: all(map(warns, (a, b, clone))))
    clone.stop()
    assert all(member["online"] for member in a.status()["nodes"]) and not (b.directory / "clone.json").exists()
