import http.client
import http.server
import shutil
import signal
import threading
import time
from dataclasses import replace

import pytest
from quorum.clusters import PATIENCE_SECONDS as WAIT
from quorum.clusters import EtcdCluster, EtcdServer, eventually, increment, write_certificates

from volrep.agent.base.errors import BadValue, Refused
from volrep.agent.quorum.etcd.cache import Cache
from volrep.agent.quorum.etcd.gateway import Gateway
from volrep.agent.quorum.etcd.metadata import EtcdMetadata, EtcdOptions
from volrep.agent.quorum.interface import NoQuorum

from support.memory_store import MemoryStore


@pytest.fixture
def cluster(request, tmp_path):
    server = EtcdServer(tmp_path, tls=getattr(request, "param", False))
    cluster = EtcdCluster(tmp_path, server)
    try:
        server.start()
        yield cluster
    finally:
        server.stop()
        cluster.close()


@pytest.fixture
def forgetful_proxy(cluster):
    """Passes requests on to etcd, but hangs up in place of answering the first write."""
    swallowed = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            request = self.rfile.read(int(self.headers["Content-Length"]))
            upstream = http.client.HTTPConnection("127.0.0.1", cluster.server.port)
            upstream.request("POST", self.path, request)
            reply = upstream.getresponse().read()
            upstream.close()
            if b"request_put" in request and not swallowed:
                swallowed.append(request)
                return
            self.send_response_only(200)
            self.end_headers()
            self.wfile.write(reply)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{proxy.server_port}", swallowed
        proxy.shutdown()


def test_a_swap_whose_answer_is_lost_applies_once(cluster, forgetful_proxy):
    (a,) = cluster.form("a")
    url, swallowed = forgetful_proxy
    b = EtcdMetadata(replace(cluster.options, urls=[url]), MemoryStore())
    assert b.swap("count", increment, WAIT) == b"1"
    assert swallowed
    assert a.get("count", WAIT) == b"1"


def test_a_dead_endpoint_is_passed_over(cluster, tmp_path):
    (tmp_path / "dead").mkdir()
    dead = EtcdServer(tmp_path / "dead").start()
    dead.stop()
    cluster.options = replace(cluster.options, urls=[dead.url, cluster.server.url])
    assert cluster.form("ab")[1].swap("count", increment, WAIT) == b"1"


def test_a_frozen_etcd_is_noticed(cluster):
    (a,) = cluster.form("a")
    eventually(a.has_quorum)
    cluster.server.process.send_signal(signal.SIGSTOP)
    eventually(lambda: not a.has_quorum())
    with pytest.raises(NoQuorum) as raised:
        a.read(0.3)
    assert cluster.server.url in raised.value.detail
    cluster.server.process.send_signal(signal.SIGCONT)
    eventually(a.has_quorum)


def test_an_emptied_etcd_does_not_delete_the_records(cluster):
    (a,) = cluster.form("a")
    cluster.server.stop()
    shutil.rmtree(cluster.server.folder / "etcd")
    cluster.server.start()
    EtcdMetadata(replace(cluster.options, prefix="/other"), MemoryStore()).found({})
    for attempt in (lambda: a.read(0.5), lambda: a.swap("count", increment, 0.5)):
        with pytest.raises(NoQuorum):
            attempt()
    assert a.known() == {"members": b"all"}


def test_deleting_the_cluster_under_a_watch_does_not_delete_the_records(cluster):
    (a,) = cluster.form("a")
    eventually(a.has_quorum)
    doomed = {f"{cluster.options.prefix}/{key}".encode(): None for key in ("records/members", "founder")}
    assert Gateway(cluster.options).write({}, doomed, time.monotonic() + WAIT)
    eventually(lambda: not a.has_quorum())
    assert a.known() == {"members": b"all"}


def test_a_prefix_holds_one_cluster(cluster):
    (a,) = cluster.form("a")
    with pytest.raises(Refused):
        cluster.build("b").found({"members": b"other"})
    nested = EtcdMetadata(replace(cluster.options, prefix=cluster.options.prefix + "/nested"), MemoryStore())
    nested.found({"members": b"nested"})
    assert (a.read(WAIT), nested.read(WAIT)) == ({"members": b"all"}, {"members": b"nested"})


@pytest.mark.parametrize("cluster", [True], indirect=True)
def test_tls_is_checked_both_ways(cluster, tmp_path):
    cluster.form("a")
    (tmp_path / "other").mkdir()
    other_authority, *_ = write_certificates(tmp_path / "other")
    for wrong in ({"ca_file": other_authority}, {"cert_file": None, "key_file": None}):
        with pytest.raises(NoQuorum):
            EtcdMetadata(replace(cluster.options, **wrong), MemoryStore()).read(0.5)


def test_force_is_refused(cluster):
    with pytest.raises(Refused):
        cluster.form("a")[0].force(["b"], WAIT)


@pytest.mark.parametrize(
    "options",
    [
        EtcdOptions([]),
        EtcdOptions(["127.0.0.1:2379"]),
        EtcdOptions(["http://127.0.0.1:port"]),
        EtcdOptions(["http://127.0.0.1:2379/v3"]),
        EtcdOptions(["http://127.0.0.1:2379"], ca_file="ca.pem"),
        EtcdOptions(["https://127.0.0.1:2379"], ca_file="absent.pem"),
        EtcdOptions(["https://127.0.0.1:2379"], key_file="key.pem"),
    ],
)
def test_bad_options_are_refused_before_connecting(options):
    with pytest.raises(BadValue):
        EtcdMetadata(options, MemoryStore())


def test_the_cache_ignores_late_news_but_follows_a_restore():
    cache = Cache(MemoryStore())
    cache.replace({"x": b"1", "y": b"1"}, 5, asked_at_revision=0)
    cache.update("x", None, 9)
    cache.update("x", b"2", 7)
    cache.replace({"x": b"2", "y": b"2"}, 8, asked_at_revision=5)
    cache.replace({"x": b"1", "y": b"1"}, 6, asked_at_revision=5)
    assert cache.records == {"y": b"2"}
    cache.replace({"x": b"restored"}, 3, asked_at_revision=9)
    assert cache.records == {"x": b"restored"}
