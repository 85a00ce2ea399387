"""Damaged pages in the stores of real nodes cost a comparison, at most one restart, and no other volume."""

import os
from random import Random

import pytest
from store.page_damage import PAGE

from support.machine import MIB, eventually, put
from support.nodes import assert_same

pytestmark = pytest.mark.root


def ruin(path, kind):
    """All but the meta pages, which is what LMDB itself would notice."""
    length = path.stat().st_size - 2 * PAGE
    if kind == "cut short":
        os.truncate(path, 2 * PAGE)
    else:
        put(path, 2 * PAGE, bytes(length) if kind == "zeroed" else Random(0).randbytes(length))


def restarts(node):
    return node.log.count("starting it again")


def test_stores_that_are_ruined_while_running_and_at_rest(lab):
    a, b, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    for name in ("v", "other"):
        a.add(4 * MIB, name=name)
        put(a.frontend("file", name), 0, os.urandom(MIB))
    a.volrep("set", "v", "history=1h")
    for node, store, kind in [(b, "staged", "cut short"), (b, "history", "zeroed"), (a, "log", "random")]:
        a.volrep("mark", "v", f"before-{store}")
        a.wait()
        before = restarts(node)
        ruin(node.folder() / f"{store}.mdb", kind)
        put(a.frontend("file"), MIB, os.urandom(MIB))
        eventually(lambda node=node, store=store: f"{store}.mdb is damaged" in node.log)
        node.await_agent()
        eventually(lambda: a.volrep("wait", "v", code=None).returncode == 0)
        assert restarts(node) - before <= 1
    assert_same(a, b)

    ruin(b.directory / "cluster.mdb", "zeroed")
    a.volrep("set", "v", "rpo=1m")
    eventually(lambda: "learn the cluster's records again" in b.log)
    b.await_agent()
    b.stop()
    before = restarts(b)
    for path in b.folder().glob("*.mdb"):
        ruin(path, "zeroed")
    b.start()
    assert_same(a, b)
    assert_same(a, b, name="other")
    assert restarts(b) == before
    assert not [line for line in (a.log + b.log).splitlines() if "other:" in line and "compared" in line]
