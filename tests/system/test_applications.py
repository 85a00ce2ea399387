"""A running node is sent bad applications and hellos, and finds bad entries in its member list."""

import datetime
import math
import os
import socket
import struct
import time

import msgspec
import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding
from quorum.clusters import EtcdServer

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.base.layout import Layout, read_json
from volrep.agent.cluster.joining import JOIN, Application
from volrep.agent.cluster.options import load_identity
from volrep.agent.cluster.records import MEMBERS_KEY, Member, Members, decode, replace
from volrep.agent.net import endpoint
from volrep.agent.net.addresses import parse_address
from volrep.agent.net.channel import Closed
from volrep.agent.net.identity import Identity, id_of
from volrep.agent.net.tokens import parse_token
from volrep.agent.quorum.etcd.gateway import EtcdOptions, Gateway
from volrep.agent.store import formats

from support.machine import eventually, unused_port
from support.nodes import Node

ESCAPE = "\x1b]0;title\x07"


def entry(**changes):
    return replace(Member("x", f"127.0.0.1:{unused_port()}", Identity(os.urandom(32)).certificate), **changes)


def apply(token, member):
    context, application = Identity(token.seed).client_context(), Application(member, True, False)
    channel, members = endpoint.dial(context, token.address, token.inviter, JOIN, application, Members)
    channel.close()
    return members


def identity_of(node):
    return load_identity(Layout(node.directory))


def stored_members(node):
    return msgspec.convert(read_json(node.directory / "members.json"), Members)


def lookalike(certificate, *, same_key):
    """A certificate under the same name, signed by a fresh key."""
    original, key = x509.load_der_x509_certificate(certificate), Ed25519PrivateKey.generate()
    public = original.public_key() if same_key else key.public_key()
    builder = x509.CertificateBuilder(original.subject, original.subject, public, 1)
    builder = builder.not_valid_before(datetime.datetime(2000, 1, 1)).not_valid_after(datetime.datetime(2999, 1, 1))
    builder = builder.add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
    return builder.sign(key, None).public_bytes(Encoding.DER)


def test_a_bad_application_changes_nothing_and_leaves_the_token(lab):
    a, b = lab.node("a"), lab.node("b")
    text, before, agent = a.volrep("invite").stdout, stored_members(a), a.status()["agent_pid"]
    token, theirs, good = parse_token(text), identity_of(b).certificate, entry().certificate
    bad = {
        "certificate": [
            *(b"", b"garbage", good[:-1], good + good, good[:-1] + bytes([good[-1] ^ 1])),
            *(lookalike(theirs, same_key=True), lookalike(theirs, same_key=False), Identity(token.seed).certificate),
        ],
        "name": ["", "b", " y", "y\n", ESCAPE, "y" * 64],
        "site": [ESCAPE, "east\n", "y" * 5000],
        "capacity": [-1.0, math.nan, math.inf, 1e308],
        "address": ["", ":7440", "0.0.0.0:7440", "127.0.0.1:1\n", "127.0.0.1:" + "9" * 5000, "[::1%\x1bc]:7440"],
    }
    for field, values in bad.items():
        for value in values:
            with pytest.raises(BadValue):
                apply(token, entry(**{field: value}))
    assert (stored_members(a), a.status()["agent_pid"]) == (before, agent)
    (c := Node(lab, "c")).start(*c.options, "--join", text)


def test_a_members_certificate_does_not_give_its_entry_to_another(lab):
    a, b = lab.node("a"), lab.node("b")
    before = stored_members(a)
    b.kill()
    for victim in (a, b):
        token = parse_token(a.volrep("invite").stdout)
        assert apply(token, entry(certificate=identity_of(victim).certificate, witness=True, site="s")) == before
    assert stored_members(a) == before


def test_an_applicant_can_ask_again_until_it_is_removed(lab):
    a, member = lab.node("a"), entry()
    token = parse_token(a.volrep("invite").stdout)
    first = apply(token, member)
    assert first.nodes[id_of(member.certificate)] == member
    assert apply(token, member) == first
    a.volrep("node", "remove", "x")
    with pytest.raises(Refused):
        apply(token, member)
    assert list(stored_members(a).nodes) == [identity_of(a).id]


def test_malformed_hellos_and_resets_leave_the_agent_running(lab):
    a, b = lab.node("a"), lab.node("b")
    token, agent, address = parse_token(a.volrep("invite").stdout), a.status()["agent_pid"], parse_address(a.address)
    b.stop()
    for identity in (Identity(token.seed), identity_of(b)):
        context = identity.client_context()
        for purpose in ("join", "rejoin", "mesh", "link", "relay", "image", ESCAPE * 9000):
            for body in (None, 7, [], {"member": 1}, {"volume": ESCAPE}, "127.0.0.1:" + "9" * 5000):
                with pytest.raises((Closed, VolrepError)):
                    endpoint.dial(context, address, token.inviter, purpose, body, str)
        for _ in range(50):
            with context.wrap_socket(socket.create_connection(address, 30)) as connection:
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    b.start()
    assert a.status()["agent_pid"] == agent


def test_bad_entries_in_the_member_list_stop_no_node_and_can_be_removed(lab):
    (folder := lab.new_path()).mkdir()
    lab.callback((server := EtcdServer(folder)).stop)
    server.start()
    a, b = lab.node("a", "--etcd", server.url), lab.node("b", "--etcd", server.url)
    agent, gateway, deadline = a.status()["agent_pid"], Gateway(EtcdOptions([server.url])), time.monotonic() + 30
    bad = [
        Member(ESCAPE, "[::1%\x1bc]:7440", b"garbage", site=ESCAPE, capacity=math.nan),
        entry(name=" a", certificate=lookalike(identity_of(b).certificate, same_key=False), capacity=-math.inf),
    ]
    key = f"/volrep/{stored_members(a).cluster}/records/{MEMBERS_KEY}".encode()
    members = decode(gateway.fetch([key], deadline)[1][key].value, Members)
    nodes = members.nodes | {id_of(member.certificate): member for member in bad}
    assert gateway.write({}, {key: formats.encode(replace(members, nodes=nodes))}, deadline)
    eventually(lambda: len(b.status()["nodes"]) == 4)
    b.stop()
    b.start()
    c = lab.node("c", "--etcd", server.url)
    eventually(lambda: sum(member["online"] for member in b.status()["nodes"]) == 3)
    assert "\x1b" not in a.volrep("status", code=None).stdout + a.volrep("plan").stdout + a.log + b.log + c.log
    c.volrep("node", "remove", *(f"invalid-{id_of(member.certificate)[:8]}" for member in bad))
    assert ([member["name"] for member in a.status()["nodes"]], a.status()["agent_pid"]) == (["a", "b", "c"], agent)
