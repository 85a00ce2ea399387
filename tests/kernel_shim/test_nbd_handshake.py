"""Negotiation, over a real socket."""

import os
import stat
import struct

import pytest

from volrep.kernel_shim.nbd_frontend import MAX_CLIENTS

from . import nbd_client as nbd
from .nbd_client import Client, context_query, export_query, option_bytes
from .rig import in_background
from support.machine import MIB, eventually

WRITABLE_FLAGS = 0b101_0110_1101  # cache, multi-conn, zeroes, trim, FUA, flush, has flags


@pytest.fixture
def rig(make_rig):
    return make_rig(MIB, 2 * MIB + 1)


@pytest.fixture
def path(rig):
    return rig.open_nbd()


def test_only_the_owner_may_connect(path):
    assert stat.S_IMODE(os.stat(path).st_mode) == 0o600


def test_list_info_and_go(path):
    client = Client(path)
    assert client.option(nbd.LIST) == [(nbd.SERVER, b"\0\0\0\2d0"), (nbd.SERVER, b"\0\0\0\2d1"), (nbd.ACK, b"")]
    assert client.option(nbd.INFO, export_query(b"d1")) == [
        (nbd.INFO_REPLY, struct.pack(">HQH", 0, 2 * MIB + 1, WRITABLE_FLAGS)),
        (nbd.INFO_REPLY, struct.pack(">HIII", 3, 1, 4096, 32 * MIB)),
        (nbd.ACK, b""),
    ]
    assert client.go(b"d1").read(2 * MIB, 1) == b"\0"


@pytest.mark.parametrize(("flags", "padding"), [(1, 124), (3, 0)])
def test_export_name_with_the_default_export(path, flags, padding):
    client = Client(path, flags)
    client.socket.sendall(option_bytes(nbd.EXPORT_NAME))
    assert client.receive(10 + padding) == struct.pack(">QH", MIB, WRITABLE_FLAGS) + bytes(padding)
    assert client.read(0, 3) == bytes(3)


@pytest.mark.parametrize(
    ("option", "payload", "refusal"),
    [
        (nbd.STARTTLS, b"", nbd.UNSUPPORTED),
        (999, b"payload", nbd.UNSUPPORTED),
        (nbd.GO, export_query(b"\xffnone"), nbd.UNKNOWN),
        (nbd.GO, b"\xff\xff\xff\xff", nbd.INVALID),
        (nbd.GO, export_query(b"d0") + b"extra", nbd.INVALID),
        (nbd.LIST, b"x", nbd.INVALID),
        (nbd.SET_CONTEXT, context_query(b"d0", b"base:allocation"), nbd.INVALID),
        (nbd.LIST_CONTEXT, nbd.string(b"d0") + b"\xff\xff\xff\xff", nbd.INVALID),
    ],
)
def test_a_refused_option_leaves_the_handshake_usable(path, option, payload, refusal):
    client = Client(path)
    assert [kind for kind, _ in client.option(option, payload)] == [refusal]
    assert client.go().read(0, 1) == b"\0"


@pytest.mark.parametrize(
    "sent", [b"NOTMAGIC" + bytes(8), b"IHAVEOPT\0\0\0\7\x7f\0\0\0", option_bytes(nbd.EXPORT_NAME, b"none")]
)
def test_a_broken_handshake_ends_only_its_own_connection(path, sent):
    client = Client(path)
    client.socket.sendall(sent)
    assert client.is_closed()
    assert Client(path).go().read(0, 1) == b"\0"


def test_abort_and_unknown_client_flags_end_the_connection(path):
    client = Client(path)
    assert client.option(nbd.ABORT) == [(nbd.ACK, b"")] and client.is_closed()
    assert Client(path, flags=7).is_closed()


def test_a_context_holds_only_for_the_export_it_was_set_for(path):
    client = Client(path)
    client.option(nbd.STRUCTURED_REPLY)
    assert client.option(nbd.LIST_CONTEXT, context_query(b"d0", b"base:"))[0][1][4:] == b"base:allocation"
    client.option(nbd.SET_CONTEXT, context_query(b"d0", b"base:allocation"))
    assert client.go(b"d1").ask(nbd.BLOCK_STATUS, 0, 4096).error == nbd.EINVAL


def test_clients_are_limited_and_a_leaving_one_makes_room(rig, path):
    clients = [Client(path) for _ in range(MAX_CLIENTS)]
    with pytest.raises(ConnectionResetError):
        Client(path)
    assert clients[0].go().read(0, 1) and rig.nbd.client_pids() == [os.getpid()]
    clients[0].send(nbd.DISC)
    eventually(lambda: not rig.nbd.client_pids())
    assert Client(path).go().read(0, 1)


def test_a_handshake_that_ends_during_a_pause_is_handed_over(rig, path, monkeypatch):
    monkeypatch.setattr("volrep.kernel_shim.nbd_frontend._HANDSHAKE_GRACE_SECONDS", 60)
    client = Client(path)
    pausing = in_background(rig.nbd.pause)
    client.go()
    rig.open_nbd(pausing.result(60))
    assert client.read(0, 1) == b"\0"
