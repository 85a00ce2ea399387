import contextlib
import http.client
import http.server
import queue
import shutil
import signal
import socket
import socketserver
import ssl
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
            if b'"compare"' in request and not swallowed:
                swallowed.append(request)
                return
            self.send_response_only(200)
            self.end_headers()
            self.wfile.write(reply)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{proxy.server_port}", swallowed
        proxy.shutdown()


@pytest.fixture
def stalling_proxy(cluster):
    """Passes connections on to etcd. Answers to the paths in the yielded dict are dropped, or slowed to a trickle."""
    faults = {}

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", cluster.server.port)) as upstream:
                upstream.sendall(first := self.request.recv(65536))
                threading.Thread(target=self.forward, args=(upstream,), daemon=True).start()
                while answer := upstream.recv(65536):
                    fault = faults.get(first.split()[1].decode())
                    if fault == "trickle":
                        self.request.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 100000\r\n\r\n")
                        while True:
                            self.request.sendall(b" ")
                            time.sleep(0.05)
                    if fault != "drop" or answer.startswith(b"HTTP/"):
                        self.request.sendall(answer)

        def forward(self, upstream):
            with contextlib.suppress(OSError):
                while request := self.request.recv(65536):
                    upstream.sendall(request)
                upstream.shutdown(socket.SHUT_RDWR)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.daemon_threads = True
        threading.Thread(target=proxy.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{proxy.server_address[1]}", faults
        proxy.shutdown()


def test_a_watch_that_brings_nothing_is_replaced(cluster, stalling_proxy):
    (a,) = cluster.form("a")
    url, faults = stalling_proxy
    cluster.options = replace(cluster.options, urls=[url])
    eventually((b := cluster.start("b")).has_quorum)
    faults["/v3/watch"] = "drop"
    a.swap("count", increment, WAIT)
    eventually(lambda: b.known().get("count") == b"1")


def test_an_answer_that_never_ends_is_not_a_quorum(cluster, stalling_proxy):
    url, faults = stalling_proxy
    cluster.options = replace(cluster.options, urls=[url])
    (a,) = cluster.form("a")
    eventually(a.has_quorum)
    faults["/v3/kv/range"] = "trickle"
    with pytest.raises(NoQuorum):
        a.read(0.5)
    eventually(lambda: not a.has_quorum())
    faults.clear()
    eventually(a.has_quorum)


def test_a_crash_reaches_the_excepthook_and_ends_the_quorum(cluster, monkeypatch):
    class Breaking(MemoryStore):
        is_broken = False

        def commit(self, put, delete=()):
            if self.is_broken:
                raise ZeroDivisionError
            super().commit(put, delete)

    (a,) = cluster.form("a")
    monkeypatch.setattr(threading, "excepthook", (crashes := queue.SimpleQueue()).put)
    store = cluster.stores["b"] = Breaking()
    eventually((b := cluster.start("b")).has_quorum)
    store.is_broken = True
    a.swap("count", increment, WAIT)
    assert crashes.get(timeout=WAIT).exc_type is ZeroDivisionError
    eventually(lambda: not b.has_quorum())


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
def test_tls_is_checked_both_ways_and_a_plain_authority_will_do(cluster, tmp_path, monkeypatch):
    def as_in_python_3_13(*arguments, create=ssl.create_default_context, **options):
        context = create(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    cluster.form("a")
    (tmp_path / "other").mkdir()
    other_authority, *_ = write_certificates(tmp_path / "other")
    for wrong, advice in (
        ({"ca_file": other_authority}, "--etcd-ca"),
        ({"ca_file": None}, "--etcd-ca"),
        ({"urls": [f"https://localhost:{cluster.server.port}"]}, "--etcd-ca"),
        ({"cert_file": None, "key_file": None}, "--etcd"),
    ):
        with pytest.raises(NoQuorum) as raised:
            EtcdMetadata(replace(cluster.options, **wrong), MemoryStore()).read(0.5)
        assert advice in raised.value.step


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
