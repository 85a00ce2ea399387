"""Bad input gets a clear error and changes nothing."""

import os
import socket
import ssl
import subprocess

import msgspec
import pytest

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.layout import Layout
from volrep.agent.cluster.options import load_identity
from volrep.agent.net import endpoint
from volrep.agent.net.addresses import parse_address
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.net.identity import Identity
from volrep.agent.net.tokens import parse_token

from support.machine import MIB, run, sparse
from support.nodes import Node, assert_same


def refused(node, code, naming, *arguments):
    assert str(naming) in node.volrep(*arguments, code=code).stderr


@pytest.mark.root
def test_images_that_will_not_do(lab):
    a, b = lab.node("a"), lab.node("b")
    replicated = a.add(16 * MIB)
    run("qemu-img", "create", "-f", "qcow2", qcow := lab.root / "vm.qcow2", "1G")
    run("mkfs.ext4", "-qF", mounted := sparse(lab.root / "mounted.img", 16 * MIB))
    refused(a, 2, "missing.img", "add", "x", "--image", "missing.img")
    refused(a, 2, "directory", "add", "x", "--image", lab.root)
    refused(a, 2, "empty", "add", "x", "--image", sparse(lab.root / "nothing", 0))
    refused(a, 2, "qemu-img convert", "add", "x", "--image", qcow)
    refused(a, 4, "already replicated", "add", "x", "--image", replicated)
    refused(b, 4, "already replicated", "add", "x", "--image", replicated)
    refused(a, 4, "already replicated", "add", "x", "--image", b.frontend("image"))
    refused(a, 4, "already replicated", "add", "x", "--image", a.frontend("device"))
    with lab.mounted(mounted) as folder:
        refused(a, 4, folder, "add", "x", "--image", mounted)
    with mounted.open("rb"):
        refused(a, 4, f"process {os.getpid()}", "add", "x", "--size", "1M", "--image", mounted)
    assert [volume["name"] for volume in a.status()["volumes"]] == ["v"]
    assert len(list(a.directory.glob("volumes/*"))) == 1


def test_values_that_will_not_do(lab):
    a, _, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    a.volrep("add", "data", "--size", "1M")
    before = a.volume("data")["settings"]
    refused(a, 2, "../x", "add", "../x", "--size", "1M")
    refused(a, 2, "data", "add", "data", "--size", "1M")
    refused(a, 2, "--size", "add", "x")
    refused(a, 2, "lots", "add", "x", "--size", "lots")
    refused(a, 2, "witness", "add", "x", "--size", "1M", "--backup", "w")
    refused(a, 2, "2 nodes missing", "add", "x", "--size", "1M", "--copies", "3")
    refused(a, 2, "'data'", "set", "dta", "rpo=1s")
    refused(a, 2, "'bandwidth'", "set", "data", "rpo=1s", "bandwith=1M")
    refused(a, 2, "primary", "set", "data", "rpo=1s", "backups=a")
    refused(a, 2, "--disk", "export", "data", "copy", "--disk", "1")
    assert [volume["settings"] for volume in a.status()["volumes"]] == [before]
    a.volrep("set", "data", *(f"{key}={value}" for key, value in before.items()))
    assert a.volume("data")["settings"] == before


def test_starts_that_will_not_do(lab):
    a, c = lab.node("a"), Node(lab, "c")
    token = a.volrep("invite").stdout.strip()
    refused(c, 3, "volrep start", "status")
    refused(a, 4, "already running", "start")
    refused(c, 1, "in use", "start", "--listen", a.address)
    refused(c, 2, "missing.img", "start", "missing.img", *c.options, "--join", token)
    refused(c, 2, "garbled", "start", *c.options, "--join", token[:-3])
    refused(c, 2, "--name", "start", "--name", "a", "--listen", c.address, "--join", token)
    expired = a.volrep("invite", "--expires", "1ms").stdout
    refused(c, 4, "expired", "start", *c.options, "--join", expired)
    assert len(a.status()["nodes"]) == 1
    b = Node(lab, "b")
    b.start(*b.options, "--join", token)
    refused(c, 4, "used", "start", *c.options, "--join", token)
    b.stop()
    b.start(*b.options, "--join", token)
    assert sorted(node["name"] for node in b.status()["nodes"]) == ["a", "b"]


def test_a_lone_node_can_still_join_and_a_member_cannot_be_lured_away(lab):
    a, b, c = lab.node("a"), Node(lab, "b"), Node(lab, "c")
    for node in (b, c):
        node.start(*node.options)
    b.stop()
    b.start("--join", a.volrep("invite").stdout)
    assert len(a.status()["nodes"]) == 2
    b.stop()
    refused(b, 4, "another", "start", "--join", c.volrep("invite").stdout)


@pytest.mark.root
def test_stop_is_refused_while_a_disk_is_in_use(lab):
    a = lab.node("a")
    a.add(16 * MIB, wait=False)
    run("mkfs.ext4", "-qF", a.frontend("device"))
    with lab.mounted(a.frontend("device")) as folder:
        refused(a, 4, folder, "stop")
    with open(a.frontend("file"), "rb"):
        refused(a, 4, f"process {os.getpid()}", "stop")
    with subprocess.Popen(
        ["qemu-io", "-f", "raw", a.frontend("nbd")], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as client:
        client.stdout.read(1)
        refused(a, 4, f"process {client.pid}", "stop")
        a.volrep("stop", "--force")
    assert a.process.wait(30) == 0


def test_only_members_get_in(lab):
    a = lab.node("a")
    token, address = parse_token(a.volrep("invite").stdout), parse_address(a.address)
    with pytest.raises(Closed):
        endpoint.dial(Identity(os.urandom(32)).client_context(), address, token.inviter, "mesh", "x:1", str)
    with pytest.raises(VolrepError, match="mesh"):
        endpoint.dial(Identity(token.seed).client_context(), address, token.inviter, "mesh", "x:1", str)
    with pytest.raises(Closed, match="another node"):
        endpoint.dial(Identity(token.seed).client_context(), address, "0" * 32, "join", None, str)
    old = Identity(token.seed).client_context()
    old.minimum_version = old.maximum_version = ssl.TLSVersion.TLSv1_2
    with socket.create_connection(address) as plain, pytest.raises(ssl.SSLError):
        old.wrap_socket(plain)


@pytest.mark.root
def test_bad_frames_and_idle_strangers_harm_nothing(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(MIB)
    pid, address = a.status()["agent_pid"], parse_address(a.address)
    context = load_identity(Layout(b.directory)).client_context()
    for sent in (b"\xff\xff\xff\xff", b"\0\0\0\3abc"):
        with context.wrap_socket(socket.create_connection(address, 30)) as connection:
            connection.sendall(sent)
            while connection.recv(100):
                continue
    channel = Channel(context.wrap_socket(socket.create_connection(address)), "a")
    channel.send(msgspec.msgpack.encode(endpoint.Hello(endpoint.PROTOCOL + 1, "mesh")))
    assert f"not {endpoint.PROTOCOL + 1}" in endpoint.decode(channel.receive(30), endpoint.Reply).error
    b.stop()
    strangers = [lab.enter_context(socket.create_connection(address)) for _ in range(endpoint.MAX_UNAUTHENTICATED + 20)]
    strangers[-1].sendall(b"GET / HTTP/1.0\r\n\r\n")
    b.start()
    assert_same(a, b)
    assert a.status()["agent_pid"] == pid
