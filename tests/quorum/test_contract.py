"""What the node may rely on, whichever store it uses."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from quorum.clusters import PATIENCE_SECONDS as WAIT
from quorum.clusters import EmbeddedCluster, EtcdCluster, EtcdServer, eventually, increment

from volrep.agent.quorum.interface import NoQuorum


@pytest.fixture(params=["embedded", "etcd", "etcd-tls"])
def cluster(request, tmp_path):
    with ExitStack() as cleanup:
        if request.param == "embedded":
            cluster = EmbeddedCluster(tmp_path)
        else:
            server = EtcdServer(tmp_path, tls=request.param == "etcd-tls")
            cleanup.callback(server.stop)
            cluster = EtcdCluster(tmp_path, server.start())
        cleanup.callback(cluster.close)
        yield cluster


def test_a_completed_swap_is_read_on_every_node(cluster):
    nodes = cluster.form()
    for turn in range(1, 7):
        value = b"%d" % turn
        assert nodes[turn % 3].swap("volume/v", increment, WAIT) == value
        assert nodes[turn % 3].known()["volume/v"] == value
        assert [node.get("volume/v", WAIT) for node in nodes] == [value] * 3
        assert [node.read(WAIT) for node in nodes] == [{"members": b"all", "volume/v": value}] * 3


def test_empty_absent_and_odd_records_are_told_apart(cluster):
    a, b, _ = cluster.form()
    odd = "volume/\0é" + "x" * 600
    a.swap("empty", lambda old: b"", WAIT)
    a.swap(odd, lambda old: bytes(range(256)), WAIT)
    assert a.swap("members", lambda old: None, WAIT) is None
    assert b.read(WAIT) == {"empty": b"", odd: bytes(range(256))}
    assert (b.get("empty", WAIT), b.get("members", WAIT)) == (b"", None)
    assert b.swap("members", lambda old: repr(old).encode(), WAIT) == b"None"
    with pytest.raises(ValueError, match="empty"):
        a.swap("", increment, WAIT)


def test_concurrent_swaps_each_apply_once(cluster):
    nodes = cluster.form()
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda turn: nodes[turn % 3].swap("count", increment, WAIT), range(60)))
    assert sorted(map(int, results)) == list(range(1, 61))


def test_a_change_that_raises_changes_nothing(cluster):
    a, b, _ = cluster.form()
    a.swap("count", increment, WAIT)

    def refuse(value):
        raise LookupError(value)

    with pytest.raises(LookupError) as raised:
        b.swap("count", refuse, WAIT)
    assert raised.value.args == (b"1",)
    assert b.swap("count", increment, WAIT) == b"2"


def test_other_nodes_hear_of_a_change_without_asking(cluster):
    a, b, _ = cluster.form()
    for value in (b"new", None):
        eventually(b.has_quorum)
        cluster.changed["b"].clear()
        a.swap("volume/v", lambda old, value=value: value, WAIT)
        assert cluster.changed["b"].wait(WAIT)
        eventually(lambda value=value: b.known().get("volume/v") == value)


def test_without_a_quorum_only_stale_records_are_offered(cluster):
    *_, c = cluster.form()
    c.swap("count", increment, WAIT)
    cluster.lose_quorum()
    eventually(lambda: not c.has_quorum())
    with pytest.raises(NoQuorum):
        c.swap("count", lambda unchanged: unchanged, 0.3)
    with pytest.raises(NoQuorum):
        c.read(0.3)
    cluster.stop("c")
    c = cluster.start("c")
    assert c.known() == {"members": b"all", "count": b"1"}
    assert c.is_voting()
    cluster.regain_quorum()
    assert c.swap("count", increment, WAIT) == b"2"
    eventually(c.has_quorum)


def test_a_node_that_was_away_catches_up(cluster):
    a, _, c = cluster.form()
    c.swap("old", increment, WAIT)
    cluster.stop("c")
    a.swap("old", lambda old: None, WAIT)
    a.swap("new", increment, WAIT)
    c = cluster.start("c")
    eventually(lambda: c.known() == {"members": b"all", "new": b"1"})


def test_a_cluster_stopped_whole_comes_back(cluster):
    cluster.form()[0].swap("count", increment, WAIT)
    for name in "abc":
        cluster.stop(name)
    c, *_ = [cluster.start(name) for name in "cba"]
    assert c.swap("count", increment, WAIT) == b"2"


def test_the_founder_can_be_retired_from_a_pair(cluster):
    _, b = cluster.form("ab")
    b.retire(["a"], WAIT)
    cluster.stop("a")
    assert b.swap("count", increment, WAIT) == b"1"
