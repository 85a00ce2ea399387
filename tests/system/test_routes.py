"""Several backups: what the primary pays for them, and what the loss of one costs the rest."""

import os
import signal

import pytest

from support.machine import MIB, eventually, get, put
from support.network import Network
from support.nodes import assert_same
from support.writer import Writer

pytestmark = pytest.mark.root


def copies_sent(primary, write_bytes, *backups):
    before = sum(backup["sent_bytes"] for backup in primary.volume()["backups"])
    put(primary.frontend("file"), 0, os.urandom(write_bytes))
    assert_same(primary, *backups)
    return (sum(backup["sent_bytes"] for backup in primary.volume()["backups"]) - before) / write_bytes


def routes(node):
    return {backup["node"]: backup["via"] for backup in node.volume()["backups"]}


def tail(node):
    return next((backup["node"] for backup in node.volume()["backups"] if backup["tail"]), None)


def test_each_topology_costs_the_primary_what_it_should(lab):
    a, *backups = (lab.node(name, "--site", site) for name, site in zip("abcd", "xyzy", strict=True))
    a.add(8 * MIB, "--set", "backups=b,c,d")
    for topology, copies, via, last in (
        ("chain", 1, [None, "d", "b"], "c"),
        ("sites", 2, [None, None, "b"], "d"),
        ("star", 3, [None] * 3, None),
    ):
        a.volrep("set", "v", f"topology={topology}")
        assert copies_sent(a, 8 * MIB, *backups) == pytest.approx(copies, abs=0.05)
        assert routes(backups[0]) == dict(zip("bcd", via, strict=True))
        assert tail(a) == last


def test_auto_spares_a_limited_uplink(lab):
    network = Network(lab)
    a, *backups = (network.node(name) for name in "abcd")
    a.add(24 * MIB, "--copies", "3")
    network.limit(a, 80)
    assert copies_sent(a, 24 * MIB, *backups) < 1.5


@pytest.mark.parametrize("fault", ["killed", "frozen", "cut from the next"])
def test_a_chain_goes_on_without_a_relay(lab, fault):
    network = Network(lab)
    a, b, c, d = (network.node(name) for name in "abcd")
    a.add(8 * MIB, "--set", "backups=b,c,d", "--set", "topology=chain", "--set", "history=1h")
    writer = Writer(8 * MIB)
    with writer.running(a.frontend("file")):
        eventually(lambda: routes(a) == {"b": None, "c": "b", "d": "c"})
        a.volrep("mark", "v", "under-load")
        assert a.json("verify", "v")["passed"]
        eventually(lambda: routes(a) == {"b": None, "c": "b", "d": "c"})
        {"killed": c.kill, "frozen": lambda: c.signal(signal.SIGSTOP)}.get(fault, lambda: network.cut([c], [d]))()
        writer.await_more()
    eventually(lambda: a.backup(b)["lag_bytes"] == a.backup(d)["lag_bytes"] == 0)
    assert writer.moment_of(b.export()) == writer.moment_of(d.export()) == len(writer.writes)
    assert writer.moment_of(b.export("--at", "under-load")) == writer.moment_of(d.export("--at", "under-load"))
    {"killed": c.start, "frozen": lambda: c.signal(signal.SIGCONT)}.get(fault, network.heal)()
    assert_same(a, c)


@pytest.mark.parametrize("fault", ["killed", "frozen", "cut from the first"])
def test_sync_flushes_go_on_without_the_tail(lab, fault):
    network = Network(lab)
    a, b, c, d = (network.node(name) for name in "abcd")
    a.add(8 * MIB, "--set", "backups=b,c,d", "--set", "topology=chain", "--set", "mode=sync")
    frontend, block = a.frontend("file"), os.urandom(4096)
    eventually(lambda: put(frontend, 0, block) or tail(a) == "d")
    assert "commits as tail" in a.volrep("status").stdout
    {"killed": d.kill, "frozen": lambda: d.signal(signal.SIGSTOP)}.get(fault, lambda: network.cut([b], [d]))()
    put(frontend, 4096, block)
    eventually(lambda: put(frontend, 0, block) or tail(a) != "d")
    a.kill()
    assert get(b.export(), 0, 8192) == get(c.export(), 0, 8192) == block * 2


def test_copies_follow_capacity_and_plan_shows_it(lab):
    a, *_ = (lab.node(name, "--capacity", capacity) for name, capacity in zip("abcd", "1013", strict=True))
    for number in range(4):
        a.volrep("add", f"v{number}", "--size", "1M", "--copies", "1")
    assert {node["name"]: node["backup_count"] for node in a.json("plan")["nodes"]} == {"a": 0, "b": 0, "c": 1, "d": 3}
    assert "1 node missing" in a.volrep("add", "x", "--size", "1M", "--copies", "3", code=2).stderr
    a.volrep("plan")
