"""Real metadata stores for tests: embedded nodes joined by an in-process transport, and etcd on loopback."""

import datetime
import ipaddress
import shutil
import socket
import subprocess
import threading
import time
import uuid

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from volrep.agent.quorum.embedded import EmbeddedMetadata
from volrep.agent.quorum.etcd.metadata import EtcdMetadata, EtcdOptions
from volrep.agent.quorum.interface import Voter
from volrep.agent.store.keyvalue import LmdbStore

PATIENCE_SECONDS = 30


def eventually(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)


def increment(value):
    return b"%d" % (int(value or 0) + 1)


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.nodes, self.stores, self.changed = {}, {}, {}
        self.members = {}

    def form(self, names="abc"):
        self.members = {name: Voter() for name in names}
        for name in names:
            eventually(self.start(name, {"members": b"all"} if name == names[0] else None).is_voting)
        return [self.nodes[name] for name in names]

    def start(self, name, records=None):
        node = self.build(name)
        if records is not None:
            node.found(records)
        node.set_members(self.members)
        self.nodes[name], self.changed[name] = node, threading.Event()
        node.start(self.changed[name].set)
        return node

    def store(self, name):
        if name not in self.stores:
            self.stores[name] = LmdbStore(self.folder / f"{name}.mdb")
        return self.stores[name]

    def stop(self, name):
        self.nodes.pop(name).stop()
        self.stores.pop(name).close()

    def close(self):
        for name in list(self.nodes):
            self.stop(name)
        for store in self.stores.values():
            store.close()


class _Link:
    def __init__(self, cluster, name):
        self._cluster, self._name = cluster, name

    def send(self, node, payload):
        if node in self.reachable() and (receiver := self._cluster.nodes.get(node)):
            receiver.deliver(self._name, payload)

    def reachable(self):
        return frozenset(self._cluster.nodes.copy()) - {self._name} if self._cluster.connected else frozenset()


class EmbeddedCluster(Cluster):
    connected = True

    def build(self, name):
        return EmbeddedMetadata(name, self.store(name), _Link(self, name), lambda key, won, lost: won + b"+" + lost)

    def lose_quorum(self):
        self.connected = False

    def regain_quorum(self):
        self.connected = True


class EtcdCluster(Cluster):
    def __init__(self, folder, server):
        super().__init__(folder)
        self.server = server
        self.options = EtcdOptions([server.url], f"/test/{uuid.uuid4().hex}", *server.client_files)

    def build(self, name):
        return EtcdMetadata(self.options, self.store(name))

    def lose_quorum(self):
        self.server.stop()

    def regain_quorum(self):
        self.server.start()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class EtcdServer:
    def __init__(self, folder, tls=False, flags=None):
        if shutil.which("etcd") is None:
            pytest.skip("etcd is not on PATH; install Debian's etcd-server")
        self.folder, self.port, self.process = folder, free_port(), None
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        peer = f"http://127.0.0.1:{free_port()}"
        self._flags = {
            "data-dir": folder / "etcd",
            "listen-client-urls": self.url,
            "advertise-client-urls": self.url,
            "listen-peer-urls": peer,
            "initial-advertise-peer-urls": peer,
            "initial-cluster": f"default={peer}",
            "heartbeat-interval": 20,
            "election-timeout": 100,
            "bcrypt-cost": 4,
            **(flags or {}),
        }
        self.client_files = write_certificates(folder) if tls else ()
        if tls:
            self._flags |= dict(zip(("trusted-ca-file", "cert-file", "key-file"), self.client_files, strict=True))
            self._flags["client-cert-auth"] = "true"

    def start(self):
        if self.process is None:
            with open(self.folder / "etcd.log", "ab") as log:
                command = ["etcd", *(f"--{name}={value}" for name, value in self._flags.items())]
                self.process = subprocess.Popen(command, stdout=log, stderr=log)
            eventually(self._listens)
        return self

    def stop(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None

    def _listens(self):
        assert self.process.poll() is None, (self.folder / "etcd.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


def write_certificates(folder):
    """A plain authority, and a certificate from it for 127.0.0.1 that serves both etcd and its clients.

    `nameless.pem` certifies the same key without a Common Name.
    """
    authority_key, key = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())
    now = datetime.datetime.now(datetime.UTC)

    def issue(name, public_key, extension):
        subject, issuer = (x509.Name.from_rfc4514_string(each) for each in (name, "CN=authority"))
        day = datetime.timedelta(days=1)
        builder = x509.CertificateBuilder(
            issuer, subject, public_key, x509.random_serial_number(), now - day, now + day
        )
        certificate = builder.add_extension(extension, critical=True).sign(authority_key, hashes.SHA256())
        return certificate.public_bytes(serialization.Encoding.PEM)

    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    files = {
        folder / "ca.pem": issue("CN=authority", authority_key.public_key(), x509.BasicConstraints(True, None)),
        folder / "cert.pem": issue("CN=etcd", key.public_key(), loopback),
        folder / "key.pem": key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ),
    }
    for path, content in files.items():
        path.write_bytes(content)
    (folder / "nameless.pem").write_bytes(issue("O=volrep", key.public_key(), loopback))
    return tuple(files)
