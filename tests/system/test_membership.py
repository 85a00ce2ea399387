"""Quorums among real processes, in network namespaces that nftables partitions."""

import os
import shutil

import pytest
from quorum.clusters import EtcdServer

from support.machine import MIB, eventually, put, run
from support.network import Network
from support.nodes import assert_same

pytestmark = pytest.mark.root


def test_only_one_side_of_a_partition_writes(lab):
    network = Network(lab)
    a, b, *rest = nodes = [network.node(name) for name in "abcde"]
    a.add(MIB, "--backup", "b")
    network.cut([a, b], rest)
    rest[0].volrep("set", "v", "rpo=11s")
    refusal = a.volrep("set", "v", "rpo=12s", code=4).stderr
    assert "c, d, e" in refusal
    assert (b.status()["stale"], b.volume()["settings"]["rpo"]) == (True, "30s")
    put(a.frontend("file"), 0, b"replication needs no quorum")
    assert_same(a, b)
    network.heal()
    eventually(lambda: not any(node.status()["stale"] for node in nodes))
    assert {node.volume()["settings"]["rpo"] for node in nodes} == {"11s"}
    a.volrep("set", "v", "rpo=13s")
    assert {node.volume()["settings"]["rpo"] for node in nodes} == {"13s"}


def test_a_silent_link_is_noticed_and_a_returning_one_is_used(lab):
    network = Network(lab)
    a, b = network.node("a"), network.node("b")
    assert [node["address"] for node in b.status()["nodes"]] == ["192.0.2.1:7440", "192.0.2.2:7440"]
    a.add(4 * MIB)
    run(*a.prefix, "ip", "link", "set", "eth0", "down")
    put(a.frontend("file"), 0, os.urandom(MIB))
    eventually(lambda: a.backup()["state"] == "offline" and not b.status()["nodes"][0]["online"])
    run(
        *a.prefix, "ip", "-batch", "-", input="addr flush dev eth0\naddr add 192.0.2.77/24 dev eth0\nlink set eth0 up\n"
    )
    assert_same(a, b)
    eventually(lambda: b.status()["nodes"][0]["address"] == "192.0.2.77:7440")
    assert a.log.count("backup b is offline") == 1


def test_a_cluster_that_was_off_comes_back_in_any_order(lab):
    nodes = [lab.node(name) for name in "abcd"]
    nodes[0].add(MIB, "--backup", "b")
    for node in reversed(nodes):
        node.kill()
    for index in (3, 1, 2, 0):
        nodes[index].start()
    nodes[3].volrep("set", "v", "rpo=11s")
    assert_same(nodes[0], nodes[1])


def test_a_removed_node_gets_nothing_and_any_member_invites(lab):
    a, b, c = lab.node("a"), lab.node("b"), lab.node("c")
    b.add(MIB, "--backup", "a", "--backup", "c")
    c.volrep("node", "remove", "b", code=4)
    c.volrep("node", "remove", "a", "--force", code=4)
    a.volrep("node", "remove", "a", code=2)
    c.volrep("node", "remove", "a")
    assert [backup["node"] for backup in b.volume()["backups"]] == ["c"]
    eventually(lambda: not a.status()["quorum"])
    a.volrep("set", "v", "rpo=11s", code=4)
    a.kill()
    assert [node["name"] for node in lab.node("d").status()["nodes"]] == ["b", "c", "d"]


@pytest.mark.parametrize("burnt", [0, 1], ids=["primary", "backup"])
def test_the_survivor_of_two_enrols_a_replacement(lab, burnt):
    nodes = [lab.node("a"), lab.node("b")]
    put(nodes[0].add(MIB), 0, b"survives")
    nodes[0].wait()
    (gone := nodes.pop(burnt)).kill()
    (survivor,) = nodes
    if burnt == 0:
        survivor.volrep("failover", "v", "--force")
    with open(survivor.frontend("device"), "r+b", buffering=0) as held:
        survivor.volrep("node", "remove", gone.name, "--force")
        replacement = lab.node("c")
        held.seek(512)
        held.write(b"without a pause")
    assert_same(survivor, replacement)
    assert replacement.export().read_bytes().startswith(b"survives")


@pytest.mark.skipif(not shutil.which("etcd"), reason="needs etcd")
def test_a_cluster_on_etcd(lab):
    (folder := lab.new_path()).mkdir()
    server = EtcdServer(folder)
    server.start()
    lab.callback(server.stop)
    url = server.url
    a, b = lab.node("a", "--etcd", url), lab.node("b", "--etcd", url)
    put(a.add(MIB), 0, b"records in etcd")
    assert_same(a, b)
    a.kill()
    b.volrep("failover", "v")
    a.start()
    assert_same(b, a)
