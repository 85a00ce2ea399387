"""Archives in a real S3 server, behind a proxy that spoils requests. All of it runs where there is only loopback."""

import hashlib
import random
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import MissingObject, StoreError
from volrep.agent.archive.s3_store import Patience, S3Store
from volrep.agent.archive.stores import S3Access

from support import postgres, s3_server
from support.command import Command
from support.machine import MIB, clear_under, eventually, put, run, throughout
from support.nodes import VOLREP
from support.s3_proxy import HANGS, PASSING, Proxy
from support.s3_server import ACCESS_KEY, REGION, SECRET_KEY, environment_for, new_bucket, request

# The client library's threads stay in the namespace in which they began, so a process can have only one server.
pytestmark = [
    pytest.mark.root,
    pytest.mark.xdist_group("s3"),
    pytest.mark.skipif(not s3_server.PROGRAM.exists(), reason="needs SeaweedFS"),
]

_DATA = random.Random(0).randbytes(MIB)


@pytest.fixture(scope="module", autouse=True)
def bucket():
    with s3_server.running_server():
        yield new_bucket()


@pytest.fixture
def proxy():
    with Proxy() as made:
        yield made


def store_at(bucket, prefix, endpoint=s3_server.ENDPOINT, patience=None):
    return S3Store(bucket, prefix, S3Access(REGION, endpoint, ACCESS_KEY, SECRET_KEY), patience)


class Archived:
    """A lone node with a volume v, and the commands that need no node. `settings` are those of the operator's shell."""

    def __init__(self, lab, url, endpoint, size_bytes=32 * MIB, **settings):
        self.lab, self.url, self.key, self.node = lab, url, lab.new_path(), lab.node("a")
        self.node.add(size_bytes, wait=False)
        self.node.environment = environment_for(endpoint, self.node.environment) | settings

    def add(self, *options, code=0):
        return self.node.volrep("archive", "add", "v", self.url, "--key-file", self.key, *options, code=code)

    def restore(self, *options, code=0):
        copy = self.lab.new_path()
        done = self.node.volrep("restore", self.url, copy, "--key-file", self.key, *options, code=code)
        assert copy.exists() == (code == 0)
        return done.stderr if code else copy

    def assert_restores(self, *options):
        self.node.wait()
        run("cmp", self.node.frontend("file"), self.restore(*options))

    def check(self):
        return self.node.json("archive", "check", self.url, "--key-file", self.key)

    def status(self):
        return self.node.volume()["archives"][0]


@pytest.mark.parametrize("fault", PASSING + HANGS)
def test_each_kind_of_request_outlasts_a_passing_fault(bucket, proxy, fault):
    store = store_at(bucket, f"é %41+/{fault}", proxy.endpoint, Patience(0.3 if fault in HANGS else 15, 60))

    def despite(action, *arguments):
        left = proxy.spoil(*[fault] * (1 if fault in HANGS else 2))
        result = action(*arguments)
        assert not left
        return result

    assert despite(Catalog(store, b"").create, "f/a", _DATA)
    assert not despite(store.create, "f/a", b"other")
    assert despite(store.read, "f/a") == _DATA
    assert despite(store.read, "f/a", 100) == _DATA[:100]
    assert [found[:2] for found in despite(list, store.listing("f/"))] == [("f/a", MIB)]
    assert despite(store.delete, ["f/a", "f/never"])
    with pytest.raises(MissingObject):
        despite(store.read, "f/a")


@pytest.mark.parametrize("fault", ["throttled", "full", "denied", "cut answer", "hang"])
def test_a_fault_that_lasts_is_an_error_without_the_credentials(bucket, proxy, fault):
    store, proxy.fault = store_at(bucket, "lasting", proxy.endpoint, Patience(0.1, 0)), lambda request: fault
    for attempt in (lambda: store.create("a", _DATA), lambda: store.read("a"), lambda: list(store.listing("f/"))):
        with pytest.raises(StoreError) as raised:
            attempt()
        assert ACCESS_KEY not in str(raised.value)


def test_an_upload_over_a_slow_link_is_not_taken_for_a_hang(bucket, proxy):
    store = store_at(bucket, "slow", proxy.endpoint, Patience(0.25, 30))
    proxy.fault = lambda request: time.sleep(0.5 * (request.kind == "PUT"))
    assert Catalog(store, b"").create("a", _DATA)
    assert store.read("a") == _DATA


def test_a_listing_of_several_pages_is_lazy_and_goes_on_where_it_was_cut(bucket, proxy):
    store, names = store_at(bucket, "pages", proxy.endpoint), [f"f/{number:04}" for number in range(2100)]
    direct = store_at(bucket, "pages")
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda name: direct.create(name, b""), [*names, "f-beside/0"]))
    assert next(store.listing("f/")).name == names[0] and len(proxy.requests) == 1
    left = proxy.spoil(None, "cut body", "throttled", None, "cut answer")
    assert [found.name for found in store.listing("f/")] == names and not left
    assert store.read(names[0], 100) == b""
    assert store.delete(names[:1050])
    assert [found.name for found in store.listing("f/")] == names[1050:]


def test_a_volume_is_archived_and_restored_through_faults_and_is_silent_when_idle(lab, bucket, proxy, monkeypatch):
    agents = {"ENDPOINT_URL_S3": "http://127.0.0.1:9", "ACCESS_KEY_ID": "other", "SECRET_ACCESS_KEY": "other"}
    agents |= {"SKIP_SIGNATURE": "true", "CONDITIONAL_PUT": "disabled", "ALLOW_HTTP": "false", "SESSION_TOKEN": "x"}
    for name, text in agents.items():
        monkeypatch.setenv(f"AWS_{name}", text)
    archive, chance = Archived(lab, f"s3://{bucket}/faults", proxy.endpoint), random.Random(1)
    node, file = archive.node, archive.node.frontend("file")
    proxy.fault = lambda request: chance.choice(PASSING) if chance.random() < 0.25 else None
    put(file, 0, random.Random(2).randbytes(20 * MIB))
    archive.add("--every", "100ms")
    node.volrep("mark", "v", "early")
    early = hashlib.sha256(Path(file).read_bytes()).digest()
    put(file, 12345, _DATA)
    archive.assert_restores()
    assert hashlib.sha256(archive.restore("--at", "early").read_bytes()).digest() == early

    proxy.fault = lambda request: "full" if request.kind == "PUT" else None
    put(file, 30 * MIB, _DATA)
    assert "StorageFull" in eventually(lambda: archive.status()["error"])
    node.kill_agent()
    proxy.fault, proxy.requests = lambda request: None, []
    archive.assert_restores()
    assert sum(request.body_bytes for request in proxy.requests) < 3 * MIB
    assert archive.check()["passed"]
    proxy.requests.clear()
    throughout(lambda: not proxy.requests, 1)
    assert ACCESS_KEY not in node.log and SECRET_KEY not in node.log


def test_a_store_that_hangs_holds_up_no_write_no_interrupt_and_no_stop(lab, bucket, proxy):
    archive = Archived(lab, f"s3://{bucket}/hang", proxy.endpoint)
    put(file := archive.node.frontend("file"), 0, _DATA)
    archive.add("--every", "100ms")
    archive.node.wait()
    (folder := lab.new_path()).mkdir()
    pack = next(store_at(bucket, "hang").listing("packs/")).name
    for hung, end in (("list-type", Command.interrupt), (pack, Command.interrupt), (pack, Command.kill)):
        proxy.requests.clear()

        def is_hung(request, hung=hung):
            return hung in request.path

        proxy.fault = lambda request: "hang in body" if is_hung(request) else None
        command = archive.node.spawn("restore", archive.url, folder / "copy", "--key-file", archive.key)
        eventually(lambda: any(map(is_hung, proxy.requests)))
        assert end(command) != 0 and not list(folder.iterdir())
        assert sum(map(is_hung, proxy.requests)) == 1, "it has waited for the request to time out"
    proxy.fault, proxy.requests = lambda request: "hang", []
    put(file, MIB, _DATA)
    eventually(lambda: proxy.requests)
    put(file, 2 * MIB, _DATA)
    assert archive.status()["lag_seconds"] > 0
    archive.node.stop()
    proxy.fault = lambda request: None
    archive.node.start()
    archive.assert_restores()


def test_bad_settings_are_named_and_set_nothing_up(lab, bucket):
    archive = Archived(lab, f"s3://{bucket}/settings", s3_server.ENDPOINT)
    good = archive.node.environment
    for name, text, code, cause in [
        ("AWS_SECRET_ACCESS_KEY", "wrong-secret", 1, "SignatureDoesNotMatch"),
        ("AWS_ACCESS_KEY_ID", "wrong-key", 1, "InvalidAccessKeyId"),
        ("AWS_ACCESS_KEY_ID", "wrong\nkey", 2, "access key"),
        ("AWS_ENDPOINT_URL", f"127.0.0.1:{s3_server.PORT}", 1, "http://"),
        ("AWS_ENDPOINT_URL", "http://wrong:secret@127.0.0.1", 2, "AWS_ENDPOINT_URL"),
        ("AWS_CA_BUNDLE", "/dev/null", 2, "AWS_CA_BUNDLE"),
    ]:
        archive.node.environment = good | {name: text}
        said = archive.add(code=code).stderr
        assert cause in said and "wrong" not in said
    archive.node.environment, archive.url = good, "s3://absent/v"
    assert "NoSuchBucket" in archive.add(code=1).stderr
    assert not archive.key.exists() and not archive.node.volume()["archives"]
    archive.key.write_bytes(_DATA[:64])
    assert "NoSuchBucket" in archive.restore(code=1)


def test_a_private_authority_is_trusted_only_when_named_and_the_agent_keeps_it(lab, bucket):
    (folder := lab.new_path()).mkdir()
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1"
    run(*f"{new} -subj /CN=authority -keyout ca.key -out ca.pem".split(), cwd=folder)
    leaf = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false"
    (folder / "server.pem").write_text(run(*f"{new} -subj /CN=s3 -keyout - {leaf}".split(), cwd=folder).stdout)
    with Proxy(folder / "server.pem") as proxy:
        archive = Archived(lab, f"s3://{bucket}/tls", proxy.endpoint)
        assert "AWS_CA_BUNDLE" in archive.add(code=1).stderr and not proxy.requests
        archive.node.environment["AWS_CA_BUNDLE"] = str(folder / "ca.pem")
        archive.add()
        archive.node.environment["AWS_CA_BUNDLE"] = str((folder / "ca.pem").rename(folder / "moved.pem"))
        archive.node.kill_agent()
        put(archive.node.frontend("file"), 0, _DATA)
        archive.assert_restores()


def test_expiry_gives_way_to_a_refusal_and_object_lock_keeps_what_it_deletes(lab, proxy):
    bucket = new_bucket("x-amz-bucket-object-lock-enabled: true")
    rule = "<Rule><DefaultRetention><Mode>COMPLIANCE</Mode><Days>1</Days></DefaultRetention></Rule>"
    lock = f"<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>{rule}</ObjectLockConfiguration>"
    assert request("PUT", f"{bucket}?object-lock=", lock)[0] == 200
    archive, store = Archived(lab, f"s3://{bucket}/v", proxy.endpoint), store_at(bucket, "v")

    def write_until(is_done):
        eventually(lambda: put(archive.node.frontend("file"), 0, random.randbytes(4096)) or is_done(), 60)
        assert archive.status()["error"] is None and "cannot be deleted" not in archive.node.log

    proxy.fault = lambda request: "denied" if request.kind == "DELETE" else None
    archive.add("--every", "200ms", "--keep", "1s")
    oldest = list(store.listing("points/"))[-1].name
    assert not store.create(oldest, b"other")
    write_until(lambda: sum(request.kind == "DELETE" for request in proxy.requests) >= 2)
    proxy.fault = lambda request: None
    write_until(lambda: oldest not in [found.name for found in store.listing("points/")])
    archive.assert_restores()
    assert archive.check()["passed"]
    versions = request("GET", f"{bucket}?versions=")[1].split("<Version>")[1:]
    version = next(text for text in versions if oldest in text.partition("</Version>")[0])
    path = f"{bucket}/v/{oldest}?versionId={version.partition('<VersionId>')[2].partition('<')[0]}"
    assert request("DELETE", path)[0] == 403


@pytest.mark.skipif(not postgres.IS_INSTALLED, reason="needs PostgreSQL")
def test_postgresql_comes_back_from_the_bucket_alone(lab, bucket):
    archive = Archived(lab, f"s3://{bucket}/db", s3_server.ENDPOINT, 400 * MIB)
    node, folder, image = archive.node, lab.new_path(), lab.new_path()
    archive.add("--every", "500ms")
    run("mkfs.ext4", "-qF", node.frontend("device"))
    folder.mkdir()
    run("mount", node.frontend("device"), folder)
    with postgres.Postgres(lab, folder).running() as server:

        def transactions():
            return int(server.ask("select count(*) from pgbench_history"))

        run(*server.pgbench("--initialize", "--quiet"))
        with subprocess.Popen(server.pgbench("--client=4", "--time=600"), stderr=subprocess.DEVNULL) as clients:
            try:
                eventually(lambda: transactions() > 500, 120)
                committed, moment = transactions(), time.monotonic()
                # No mark and no wait: a point of the archive's own, taken under load.
                eventually(lambda: archive.status()["lag_seconds"] < time.monotonic() - moment - 1, 120)
                node.kill()
                clients.wait(120)
            finally:
                clients.kill()
    eventually(lambda: run("umount", folder, check=False).returncode == 0)
    node.forget_memory()
    clear_under(node.home)
    shutil.rmtree(node.home)
    elsewhere = environment_for() | {"VOLREP_DIR": str(lab.new_path())}
    run(VOLREP, "restore", archive.url, image, "--key-file", archive.key, env=elsewhere)
    run(VOLREP, "archive", "check", archive.url, "--key-file", archive.key, env=elsewhere)
    run("mount", "-o", "loop", image, folder)
    with postgres.Postgres(lab, folder).running() as server:
        *sums, recovered = server.ask(postgres.SUMS).split("|")
    eventually(lambda: run("umount", folder, check=False).returncode == 0)
    assert len(set(sums)) == 1
    assert int(recovered) >= committed
