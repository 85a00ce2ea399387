"""A real etcd that asks for a login, or refuses writes."""

import contextlib
import http.server
import os
import shutil
import threading
from dataclasses import replace

import pytest
from quorum.clusters import PATIENCE_SECONDS as WAIT
from quorum.clusters import EtcdCluster, EtcdServer, eventually, increment
from quorum.etcd_admin import PASSWORD, USER, EtcdAdmin

from volrep.agent.base.errors import BadValue, Refused
from volrep.agent.base.layout import Layout
from volrep.agent.cluster.options import load_options
from volrep.agent.quorum.etcd.login import Credentials, read_credentials
from volrep.agent.quorum.etcd.metadata import EtcdMetadata, EtcdOptions
from volrep.agent.quorum.interface import Denied, NoQuorum

from support.memory_store import MemoryStore


@pytest.fixture
def login(tmp_path):
    (path := tmp_path / "login").write_text(f"{USER}:{PASSWORD}\n", encoding="utf-8")
    return path


@pytest.fixture
def start_etcd(tmp_path, login, caplog):
    with contextlib.ExitStack() as stack:

        def start(*, authentication=True, **traits):
            cluster = EtcdCluster(tmp_path, server := EtcdServer(tmp_path, **traits))
            stack.callback(cluster.close)
            stack.callback(server.stop)
            cluster.options = replace(cluster.options, login_file=login)
            admin = EtcdAdmin(server.start(), cluster.options.prefix)
            if authentication:
                admin.authentication(True)
            return cluster, admin

        yield start
    logged = " ".join(record.getMessage() for record in caplog.get_records("call"))
    assert USER not in logged and PASSWORD not in logged


def await_trouble(node, advice):
    eventually(lambda: (trouble := node.trouble()) and advice in trouble.step)
    assert not node.has_quorum()


def assert_works(writer, watcher):
    count = writer.swap("count", increment, WAIT)
    eventually(lambda: watcher.known().get("count") == count and writer.has_quorum() and watcher.has_quorum())


def refusal(options):
    with pytest.raises(Denied) as raised:
        EtcdMetadata(options, MemoryStore()).found({})
    said = raised.value.explain()
    assert USER not in said and PASSWORD not in said
    return said


def test_swaps_and_watches_outlast_a_restart_and_a_new_password(start_etcd, login):
    cluster, admin = start_etcd()
    a, b = cluster.form("ab")
    assert_works(a, b)
    cluster.server.stop()
    cluster.server.start()
    assert_works(b, a)
    admin.change_password("another")
    await_trouble(a, "--etcd-login")
    login.unlink()
    await_trouble(a, "No such file")
    assert a.known()["count"] == b"2"
    login.write_text(f"{USER}:another")
    assert_works(a, b)


def test_a_token_that_has_expired_or_predates_a_change_of_roles_is_replaced(start_etcd, tmp_path):
    (key := tmp_path / "jwt.key").write_text("the key that signs tokens")
    cluster, admin = start_etcd(flags={"auth-token": f"jwt,priv-key={key},sign-method=HS256,ttl=1s"})
    a, b = cluster.form("ab")
    token = admin.call("auth/authenticate", {"name": USER, "password": PASSWORD})["token"]
    eventually(lambda: not admin.accepts(token))
    assert_works(a, b)
    admin.call("auth/role/add", {"name": "unrelated"})
    assert_works(b, a)


def test_a_token_from_after_the_snapshot_that_etcd_is_restored_from_is_replaced(start_etcd, tmp_path):
    cluster, _ = start_etcd()
    cluster.build("a").found({"members": b"all"})
    cluster.server.stop()
    shutil.copytree(tmp_path / "etcd", tmp_path / "snapshot")
    cluster.server.start()
    writer = cluster.build("a")
    for _ in range(20):
        writer.swap("count", increment, WAIT)
    assert (reader := cluster.build("b")).get("count", WAIT) == b"20"
    cluster.server.stop()
    shutil.rmtree(tmp_path / "etcd")
    (tmp_path / "snapshot").rename(tmp_path / "etcd")
    cluster.server.start()
    assert reader.read(WAIT) == {"members": b"all"}


def test_authentication_can_be_switched_on_and_off_under_running_nodes(start_etcd):
    cluster, admin = start_etcd(authentication=False)
    a, b = cluster.form("ab")
    for is_on in (True, False):
        admin.authentication(is_on)
        assert_works(a, b)


def test_each_refusal_says_what_to_do_and_a_certificate_works_beside_a_login(start_etcd, login, tmp_path):
    cluster, _ = start_etcd(tls=True)
    assert "Common Name" in refusal(cluster.options)
    cluster.options = options = replace(cluster.options, cert_file=tmp_path / "nameless.pem")
    assert "--etcd-login FILE" in refusal(replace(options, login_file=None))
    assert "readwrite /elsewhere/" in refusal(replace(options, prefix="/elsewhere"))
    (wrong := tmp_path / "wrong").write_text(f"{USER}:not {PASSWORD}", encoding="utf-8")
    assert "password" in refusal(replace(options, login_file=wrong))
    assert_works(*cluster.form("ab"))


def test_an_etcd_that_refuses_writes_is_no_quorum_but_can_be_read(start_etcd):
    cluster, admin = start_etcd()
    (a,) = cluster.form("a")
    before, proposed = admin.contents()["header"]["revision"], []
    for refuse, advice in (
        (lambda: admin.alarm("NOSPACE", True), "defragment"),
        (lambda: admin.allow("READ"), "grant-permission"),
    ):
        eventually(a.has_quorum)
        refuse()
        await_trouble(a, advice)
        assert a.read(WAIT) == {"members": b"all"}
        with pytest.raises(Denied):
            a.swap("count", proposed.append, 1)
        with pytest.raises(Refused, match=advice):
            a.force([], WAIT)
        admin.alarm("NOSPACE", False)
        admin.allow("READWRITE")
    eventually(a.has_quorum)
    assert a.trouble() is None and not proposed
    assert admin.contents()["header"]["revision"] == before


@pytest.mark.parametrize("answer", ["", "etcdserver: authentication failed"])
def test_an_error_page_that_quotes_the_request_is_not_repeated_and_a_wrong_password_is_not_hammered(login, answer):
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response_only(400)
            self.end_headers()
            self.wfile.write(requests[-1] + answer.encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        options = EtcdOptions([f"http://127.0.0.1:{proxy.server_port}"], login_file=login)
        with pytest.raises(NoQuorum) as raised:
            EtcdMetadata(options, MemoryStore()).read(0.8)
        proxy.shutdown()
    assert PASSWORD.encode() in requests[0] and "s3cret" not in raised.value.explain()
    assert len(requests) == 1 or not answer


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("form", ["{}:{}", "{}:{}\r\n\r\n", "# etcd\n  {} : {} \n"])
def test_the_login_file_as_editors_save_it(login, form, encoding):
    login.write_bytes(form.format(USER, PASSWORD).encode(encoding))
    assert read_credentials(login) == Credentials(USER, PASSWORD)


@pytest.mark.parametrize(
    "content",
    [b"", b"s3cret", b":s3cret", b"s3cret:", b"user\ns3cret", b"a:s3cret\nb:c", b"a:s3cret\xf6", b"a:" * 40000],
    ids=lambda content: repr(content[:16]),
)
def test_a_bad_login_file_is_refused_without_quoting_it(login, content):
    login.write_bytes(content)
    with pytest.raises(BadValue, match=r"^--etcd-login:") as raised:
        load_options(Layout(login.parent), {"etcd_login": login})
    assert "s3cret" not in str(raised.value)


def test_a_password_in_the_wrong_place_is_refused_without_quoting_it(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for given in (
        {"etcd": "https://user:s3cret@127.0.0.1:2379"},
        {"etcd_login": tmp_path / "user:s3cret"},
        {"etcd_login": tmp_path / "pipe"},
        {"etcd_login": tmp_path},
    ):
        with pytest.raises(BadValue, match="--etcd-login") as raised:
            load_options(Layout(tmp_path), given)
        assert "s3cret" not in str(raised.value)
