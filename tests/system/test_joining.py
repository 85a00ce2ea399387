"""What a token does for a node that was removed or has moved, and what a full disk does to a token."""

import os
import signal

import pytest

from support.machine import MIB, eventually, get, put, run, unused_port
from support.network import Network
from support.nodes import Node, assert_same


def invite(node):
    return node.volrep("invite").stdout.strip()


def names(node):
    return sorted(member["name"] for member in node.status()["nodes"])


def are_together(*nodes):
    """Each has a quorum, reaches all the others, and has their present addresses on record."""
    wanted = {(node.name, node.address, True) for node in nodes}
    return all(
        status["quorum"] and {(found["name"], found["address"], found["online"]) for found in status["nodes"]} == wanted
        for status in (node.status() for node in nodes)
    )


def move(node, *arguments):
    node.address = f"127.0.0.1:{unused_port()}"
    node.start(*node.options, *arguments)


def fill_disk(node, *, has_reserve=False):
    """Unless it `has_reserve`, that is spent too, and cannot be built again."""
    if not has_reserve:
        (reserve := node.directory / "reserve").mkdir(exist_ok=True)
        run("mount", "-t", "tmpfs", "-o", "ro", "none", reserve)
    run("dd", "if=/dev/zero", f"of={node.home}/ballast", "bs=1k", check=False)
    run("sync", "-f", node.home)
    run("dd", "if=/dev/zero", f"of={node.home}/ballast", "bs=1k", "oflag=append", "conv=notrunc", check=False)
    return node.home / "ballast"


@pytest.mark.parametrize("used_as", ["newcomer", "member"])
def test_a_spent_token_does_not_undo_a_removal(lab, used_as):
    a = lab.node("a")
    b = lab.node("b") if used_as == "member" else Node(lab, "b")
    b.kill()
    b.start(*b.options, "--join", token := invite(a))
    a.volrep("node", "remove", "b")
    b.stop()
    a.kill_agent()
    (b.directory / "node.json").unlink()
    assert "volrep invite" in b.volrep("start", *b.options, "--join", token, code=4).stderr
    assert names(a) == ["a"]
    b.start(*b.options, "--join", invite(a))
    assert are_together(a, b)


def test_a_token_outlives_an_inviter_without_a_quorum(lab):
    a, b, c, d = lab.node("a"), lab.node("b"), Node(lab, "c"), Node(lab, "d")
    token = invite(b)
    a.kill()
    assert "quorum" in c.volrep("start", *c.options, "--join", token, code=4).stderr
    a.start()
    d.start(*d.options, "--join", token)
    assert names(a) == ["a", "b", "d"]


@pytest.mark.root
@pytest.mark.parametrize("inviter", ["known", "newer"])
def test_a_backup_removed_while_away_rejoins_with_its_image(lab, inviter):
    b, a = lab.node("b"), lab.node("a")
    put(a.add(4 * MIB), 0, old := os.urandom(MIB))
    a.wait()
    image = b.frontend("image")
    inode = os.stat(image).st_ino
    b.kill()
    a.volrep("node", "remove", "b", "--force")
    put(a.frontend("file"), MIB, b"while b was away")
    others = [lab.node("w", "--witness")] if inviter == "newer" else []
    b.start("--join", invite([a, *others][-1]))
    eventually(lambda: are_together(a, b, *others) and a.volume()["backups"])
    assert_same(a, b)
    assert os.stat(image).st_ino == inode
    a.kill()
    b.volrep("failover", "v", "--force")
    assert get(b.frontend("file"), 0, MIB + 16) == old + b"while b was away"


def test_a_removed_node_is_told_that_its_name_is_taken(lab):
    a, b = lab.node("a"), lab.node("b")
    b.kill()
    a.volrep("node", "remove", "b", "--force")
    lab.node("replacement", "--name", "b")
    token = invite(a)
    assert "--name" in b.volrep("start", "--name", "b", "--join", token, code=2).stderr
    b.start("--name", "old", "--join", token)
    assert names(a) == ["a", "b", "old"]


def test_a_token_of_another_cluster_changes_neither(lab):
    a, b, other = lab.node("a"), lab.node("b"), Node(lab, "other")
    other.start(*other.options)
    b.stop()
    b.volrep("start", "--join", token := invite(other), code=4)
    assert names(other) == ["other"]
    b.start()
    eventually(lambda: are_together(a, b))
    (c := Node(lab, "c")).start(*c.options, "--join", token)


@pytest.mark.parametrize("count", [2, 5])
def test_nodes_that_have_all_moved_meet_through_an_inviter_without_a_quorum(lab, count):
    nodes = [lab.node(name) for name in "abcde"[:count]]
    for node in nodes:
        node.signal(signal.SIGSTOP)  # so that none regroups without the others
    for node in nodes:
        node.kill()
    move(inviter := nodes[-1])
    assert not inviter.status()["quorum"]
    for node in nodes[:-1]:
        move(node, "--join", invite(inviter))
    eventually(lambda: are_together(*nodes))
    for node in nodes:
        node.kill()
    for node in nodes:
        node.start()
    eventually(lambda: are_together(*nodes))


def test_a_member_finds_the_moved_cluster_through_a_node_that_it_has_never_met(lab):
    a, b = lab.node("a"), lab.node("b")
    b.kill()
    c = lab.node("c")
    a.kill()
    move(a)
    eventually(lambda: a.address in [member["address"] for member in c.status()["nodes"]])
    move(b, "--join", invite(c))
    eventually(lambda: are_together(a, b, c))


@pytest.mark.root
def test_hosts_that_find_their_own_addresses_meet_after_renumbering(lab):
    network = Network(lab)
    nodes = a, b = network.node("a"), network.node("b")
    a.add(MIB)
    for node in nodes:
        node.kill()
    for number, node in enumerate(nodes, 101):
        run(*node.prefix, "ip", "-batch", "-", input=f"addr flush dev eth0\naddr add 192.0.2.{number}/24 dev eth0\n")
        node.address = f"192.0.2.{number}:7440"
    b.start()
    a.start("--join", invite(b))
    eventually(lambda: are_together(a, b))
    put(a.frontend("file"), 0, b"after the move")
    assert_same(a, b)


def test_a_member_starts_with_any_token_of_its_cluster(lab):
    a, b = lab.node("a"), Node(lab, "b")
    b.start(*b.options, "--join", own := invite(a))
    (c := Node(lab, "c")).start(*c.options, "--join", spent := invite(a))
    expired, unused, from_itself = a.volrep("invite", "--expires", "1ms").stdout, invite(a), invite(b)
    for token in (own, spent, expired, from_itself):
        b.stop()
        b.start("--join", token)
        eventually(lambda: are_together(a, b, c))
    a.kill()
    for token in (own, unused):
        b.stop()
        b.start("--join", token)
        assert names(b) == ["a", "b", "c"]


@pytest.mark.root
def test_a_full_disk_costs_neither_the_inviter_nor_the_token(lab):
    a, b, c = lab.node("a", disk_bytes=32 * MIB), Node(lab, "b"), Node(lab, "c")
    token, agent = invite(a), a.status()["agent_pid"]
    ballast = fill_disk(a)
    assert "space" in a.volrep("invite", code=1).stderr
    refusal = b.volrep("start", *b.options, "--join", token, code=None)
    assert refusal.returncode != 0 and "space" in refusal.stderr
    ballast.unlink()
    eventually(lambda: a.status()["quorum"])
    c.start(*c.options, "--join", token)
    assert (names(a), a.status()["agent_pid"]) == (["a", "c"], agent)


@pytest.mark.root
def test_a_new_member_is_not_paid_for_from_the_reserve(lab):
    a, b = lab.node("a", disk_bytes=32 * MIB), Node(lab, "b")
    token, reserve = invite(a), sorted((a.directory / "reserve").iterdir())
    fill_disk(a, has_reserve=True)
    assert "space" in b.volrep("start", *b.options, "--join", token, code=1).stderr
    assert reserve and sorted((a.directory / "reserve").iterdir()) == reserve


@pytest.mark.root
def test_a_member_starts_although_its_inviters_disk_is_full(lab):
    a, b = lab.node("a", disk_bytes=32 * MIB), lab.node("b")
    token = invite(a)
    b.stop()
    fill_disk(a)
    b.start("--join", token)
    eventually(lambda: all(member["online"] for member in b.status()["nodes"]))
