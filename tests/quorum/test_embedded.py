"""The driver: what the simulator, which replaces it, cannot check."""

import errno
import threading
import time

import pytest
from quorum.clusters import PATIENCE_SECONDS as WAIT
from quorum.clusters import EmbeddedCluster, eventually, increment

from volrep.agent.base.errors import Refused
from volrep.agent.quorum.embedded import EmbeddedMetadata
from volrep.agent.quorum.interface import NoQuorum

from support.memory_store import MemoryStore


class FillableStore(MemoryStore):
    full = False

    def commit(self, put, delete=()):
        if self.full:
            raise OSError(errno.ENOSPC, "No space left on device")
        super().commit(put, delete)


@pytest.fixture
def cluster(tmp_path):
    cluster = EmbeddedCluster(tmp_path)
    yield cluster
    cluster.close()


def test_a_vote_that_cannot_be_saved_is_not_cast(cluster):
    disk = cluster.stores["a"] = FillableStore()
    a, b = cluster.form("ab")
    disk.full = True
    with pytest.raises(NoQuorum) as raised:
        b.swap("count", increment, 1)
    assert raised.value.missing == ["a"]
    with pytest.raises(NoQuorum):
        a.swap("own", increment, 1)
    assert "own" not in a.known()
    disk.full = False
    eventually(a.has_quorum)
    assert b.swap("count", increment, WAIT) == b"1"


def test_others_take_over_from_a_founder_whose_disk_is_full(cluster):
    disk = cluster.stores["a"] = FillableStore()
    _, b, _ = cluster.form()
    disk.full = True
    b.swap("count", increment, WAIT)
    cluster.members["d"] = cluster.members["a"]
    for node in cluster.nodes.values():
        node.set_members(cluster.members)
    eventually(cluster.start("d").is_voting)


def test_messages_that_cannot_be_read_are_dropped(cluster):
    a, _ = cluster.form("ab")
    for payload in (b"", b"\x01", b"\x01\x92\x01\x02", b"\x02newer format"):
        a.deliver("b", payload)
    assert a.swap("count", increment, WAIT) == b"1"


def test_a_change_that_returns_no_bytes_fails_alone(cluster):
    (a,) = cluster.form("a")
    with pytest.raises(TypeError):
        a.swap("count", lambda old: "text", WAIT)
    assert a.swap("count", increment, WAIT) == b"1"


def test_a_member_cannot_found_another_cluster(cluster):
    cluster.form("a")
    cluster.stop("a")
    with pytest.raises(Refused):
        cluster.start("a", {"members": b"other"})


def test_a_stopped_store_refuses_work(cluster):
    (a,) = cluster.form("a")
    cluster.stop("a")
    with pytest.raises(NoQuorum):
        a.read(WAIT)


def test_leases_follow_the_boot_clock(cluster, monkeypatch):
    """After a suspend only CLOCK_BOOTTIME has moved, and the lease must be over."""
    *_, c = cluster.form()
    c.read(WAIT)
    cluster.lose_quorum()
    real = time.clock_gettime_ns
    slept = 60 * 10**9
    monkeypatch.setattr(time, "clock_gettime_ns", lambda clock: real(clock) + slept * (clock == time.CLOCK_BOOTTIME))
    with pytest.raises(NoQuorum):
        c.read(0.2)


def test_the_forced_side_wins_when_the_other_returns(cluster):
    a, b = cluster.form("ab")
    cluster.lose_quorum()
    a.swap("volume/v", lambda old: b"a", WAIT)
    a.swap("volume/new", lambda old: b"a", WAIT)
    b.force(["a"], WAIT)
    b.swap("volume/v", lambda old: b"b", WAIT)
    cluster.stop("a")
    cluster.regain_quorum()
    expected = {"members": b"all", "volume/v": b"b+a", "volume/new": b"a"}
    assert cluster.start("a").read(WAIT) == expected
    assert b.read(WAIT) == expected


def test_a_crash_of_its_thread_is_not_swallowed(monkeypatch):
    class BrokenTransport:
        def reachable(self):
            raise ZeroDivisionError

    crashes = []
    monkeypatch.setattr(threading, "excepthook", lambda failure: crashes.append(failure.exc_type))
    metadata = EmbeddedMetadata("a", MemoryStore(), BrokenTransport(), lambda key, won, lost: won)
    metadata.found({})
    metadata.start(lambda: None)
    eventually(lambda: crashes)
    assert crashes == [ZeroDivisionError] and not metadata.has_quorum()
