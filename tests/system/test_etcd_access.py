"""Real nodes on an etcd that asks for a login, and at times refuses them."""

import base64
from pathlib import Path

import pytest
from quorum.clusters import EtcdServer
from quorum.etcd_admin import PASSWORD, USER, EtcdAdmin

from support.machine import MIB, eventually, get, put, run
from support.nodes import Node, assert_same

pytestmark = pytest.mark.root


def attention(node):
    status = node.status()
    return " ".join(text for part in (status, *status["volumes"]) for text in part["attention"])


def test_status_tells_whether_etcd_would_let_a_failover_through(lab):
    (folder := lab.new_path()).mkdir()
    lab.callback((server := EtcdServer(folder, tls=True)).stop)
    (admin := EtcdAdmin(server.start(), "/volrep")).authentication(True)
    a, b = Node(lab, "a"), Node(lab, "b")
    etcd = ["--etcd", server.url, "--etcd-ca", folder / "ca.pem"]
    etcd += ["--etcd-cert", folder / "nameless.pem", "--etcd-key", folder / "key.pem"]

    def set_password(node, password):
        (node.home / "login").write_text(f"{USER}:{password}\n", encoding="utf-8")

    said = a.volrep("start", *a.options, *etcd, code=4).stderr
    assert "--etcd-login" in said
    set_password(a, PASSWORD)
    a.start(*a.options, *etcd, "--etcd-login", "login")
    joining = [*b.options, *etcd, "--etcd-login", "login", "--join", a.volrep("invite").stdout]
    set_password(b, f"not {PASSWORD}")
    said += (refusal := b.volrep("start", *joining, code=1).stderr)
    assert "password" in refusal.splitlines()[-1]
    set_password(b, PASSWORD)
    b.start(*joining)
    put(image := a.add(MIB), 0, b"before")
    a.volrep("status", "--check")
    assert "--force" not in a.volrep("doctor", code=None).stdout

    admin.alarm("NOSPACE", True)
    assert "NOSPACE" in a.volrep("switchover", "v", "--to", "b", code=4).stderr
    eventually(lambda: "NOSPACE" in attention(a) and not a.status()["quorum"])
    put(image, 0, b"still served")
    assert_same(a, b)
    admin.alarm("NOSPACE", False)

    admin.change_password(changed := f"new {PASSWORD}")
    set_password(a, changed)
    eventually(lambda: "Backup b cannot take over" in attention(a) and "--etcd-login" in attention(a))
    said += a.volrep("status", "--check", code=1).stdout + b.volrep("status", "--json").stdout
    for node in (a, b):
        for pid in (node.process.pid, node.status()["agent_pid"]):
            said += "".join(Path(f"/proc/{pid}/{part}").read_text(errors="replace") for part in ("cmdline", "environ"))
    a.kill()
    said += (refusal := b.volrep("failover", "v", code=4).stderr)
    assert "--etcd-login" in refusal and "--force" not in refusal and "may take effect" not in refusal
    set_password(b, changed)
    b.volrep("failover", "v")
    assert get(b.frontend("file"), 0, 12) == b"still served"

    said += a.log + b.log + str([base64.b64decode(kv["value"]) for kv in admin.contents()["kvs"]])
    assert "s3cret" not in said and USER not in said
    stored = [path for node in (a, b) for path in node.directory.glob("*.*") if path.is_file()]
    assert run("grep", "-l", "-e", "s3cret", "-e", USER, *stored, check=False).returncode == 1
