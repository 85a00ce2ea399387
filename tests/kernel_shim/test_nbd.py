"""NBD's transmission phase, with a raw client and with libnbd and QEMU."""

import json
import os
import random
import socket
import struct
import time

import pytest

from volrep.kernel_shim.nbd_frontend import NbdFrontend, listen
from volrep.kernel_shim.nbd_handshake import Export
from volrep.kernel_shim.patches import ZERO
from volrep.kernel_shim.view_device import ViewDevice

from . import nbd_client as nbd
from .nbd_client import Client, request_bytes
from .rig import Record, in_background, is_held
from support.machine import GIB, KIB, MIB, allocated_bytes, eventually, run

both_reply_styles = pytest.mark.parametrize("structured", [False, True], ids=["simple", "structured"])


@both_reply_styles
@pytest.mark.parametrize("direct", [False, True], ids=["cached", "direct"])
def test_payloads_from_one_byte_to_32_mib(make_rig, structured, direct):
    rig = make_rig(32 * MIB + 4097, ring_bytes=48 * MIB, direct=direct)
    client = Client(rig.open_nbd()).go(structured=structured)
    for offset, length in [(4096, 32 * MIB), (32 * MIB + 4096, 1), (3, MIB + 1), (0, MIB), (512, 300 * KIB), (0, 4096)]:
        assert client.write(offset, data := os.urandom(length)) == 0
        assert client.read(offset, length) == data
    rig.assert_ring_rebuilds_images()


@both_reply_styles
def test_bad_requests_get_errors_and_change_nothing(make_rig, structured):
    size = 64 * MIB
    rig = make_rig(size)
    client = Client(rig.open_nbd()).go(structured=structured)
    for kind, offset, length, flags, error in [
        (nbd.WRITE, size - 1, 2, 0, nbd.ENOSPC),
        (nbd.WRITE, 2**64 - 1, 2, 0, nbd.ENOSPC),
        (nbd.WRITE, size - MIB, 2 * MIB, 0, nbd.ENOSPC),
        (nbd.WRITE, 0, 32 * MIB + 1, 0, nbd.EINVAL),
        (nbd.WRITE, 0, 1, 0x8000, nbd.EINVAL),
        (nbd.WRITE_ZEROES, size, 1, 0, nbd.ENOSPC),
        (nbd.TRIM, 1, size, 0, nbd.EINVAL),
        (nbd.READ, size, 1, 0, nbd.EINVAL),
        (nbd.READ, 0, 32 * MIB + 1, 0, nbd.EOVERFLOW if structured else nbd.EINVAL),
        (nbd.BLOCK_STATUS, 0, 0, 0, nbd.EINVAL),
        (nbd.BLOCK_STATUS, size, 1, 0, nbd.EINVAL),
        (99, 0, 1, 0, nbd.EINVAL),
    ]:
        reply = client.ask(kind, offset, length, flags, data=b"x" * length if kind == nbd.WRITE else b"")
        assert (reply.error, reply.structured) == (error, structured and kind in (nbd.READ, nbd.BLOCK_STATUS))
    assert (rig.take(), rig.intent_regions(), rig.image()) == ([], set(), bytes(size))
    assert client.write(0, b"alive") == 0


@pytest.mark.parametrize(
    "sent", [bytes(28), request_bytes(nbd.WRITE, 0, 4096) + b"half", request_bytes(nbd.WRITE, 0, 2 * MIB) + b"half"]
)
def test_garbage_or_half_a_write_ends_the_connection_and_changes_nothing(make_rig, sent):
    rig = make_rig(4 * MIB)
    client = Client(path := rig.open_nbd()).go()
    client.socket.sendall(sent)
    client.socket.shutdown(1)
    assert client.is_closed() and not rig.take()
    assert Client(path).go().read(0, 4) == bytes(4)


def test_requests_may_arrive_a_byte_at_a_time(make_rig):
    client = Client(make_rig(MIB).open_nbd()).go()
    for byte in request_bytes(nbd.WRITE, 7, 3) + b"abc":
        client.socket.sendall(bytes([byte]))
        time.sleep(0.001)
    assert client.reply().error == 0 and client.read(7, 3) == b"abc"


def test_reads_are_answered_while_earlier_replies_lie_unread(make_rig):
    rig, dice = make_rig(MIB), random.Random(1)
    client = Client(rig.open_nbd()).go()
    assert client.write(0, image := dice.randbytes(MIB)) == 0
    for _ in range(100):
        offsets = [dice.randrange(MIB - 4096) for _ in range(dice.randint(1, 24))]
        cookies = [client.send(nbd.READ, offset, 4096) for offset in offsets]
        reply_bytes = len(cookies) * (16 + 4096)
        eventually(lambda expected=reply_bytes: len(client.socket.recv(MIB, socket.MSG_PEEK)) == expected)
        replies = sorted(client.reply() for _ in cookies)
        assert [reply.data for reply in replies] == [image[offset : offset + 4096] for offset in offsets]


def test_fua_is_accepted_on_every_command(make_rig):
    client = Client(make_rig(MIB).open_nbd()).go(structured=True)
    for kind in (nbd.READ, nbd.FLUSH, nbd.TRIM, nbd.CACHE, nbd.WRITE_ZEROES, nbd.BLOCK_STATUS):
        assert client.ask(kind, 0, 0 if kind == nbd.FLUSH else 4096, nbd.FUA).error == 0


@pytest.mark.parametrize("kind", [nbd.WRITE, nbd.TRIM, nbd.WRITE_ZEROES])
def test_fua_waits_for_a_flush_while_other_requests_go_on(make_rig, kind):
    rig = make_rig(MIB)
    client = Client(rig.open_nbd()).go()
    rig.ring.hold_flushes(0)
    cookie = client.send(kind, 0, 4, nbd.FUA, data=b"data" * (kind == nbd.WRITE))
    eventually(lambda: rig.ring.flush_wanted)
    assert client.write(8, b"more") == 0 and client.read(8, 4) == b"more"
    assert is_held(reply := in_background(client.reply))
    rig.ring.hold_flushes(None)
    assert reply.result(60)[:2] == (cookie, 0)


@pytest.mark.parametrize("flushes", [1, 200], ids=["alone", "pipelined"])
def test_a_flush_covers_the_writes_of_every_connection(make_rig, flushes):
    rig = make_rig(MIB)
    writer, flusher = Client(path := rig.open_nbd()).go(), Client(path).go()
    assert flusher.ask(nbd.FLUSH).error == 0
    assert writer.write(0, b"data") == 0 and flusher.read(0, 4) == b"data"
    with rig.replaced(rig.fds[0], "/dev/full", os.O_WRONLY):
        flusher.socket.sendall(b"".join(request_bytes(nbd.FLUSH, cookie=cookie) for cookie in range(flushes)))
        replies = [flusher.reply() for _ in range(flushes)]
    assert sorted(reply.cookie for reply in replies if reply.error) == list(range(flushes))


def test_a_trim_of_nearly_4_gib(make_rig):
    rig, length = make_rig(5 * GIB), 2**32 - 1
    client = Client(rig.open_nbd()).go()
    client.write(GIB - 2, b"abcd")
    client.write(GIB + length - 3, b"wxyz")
    assert client.ask(nbd.TRIM, GIB, length).error == 0
    assert (client.read(GIB - 2, 4), client.read(GIB + length - 3, 4)) == (b"ab\0\0", b"\0\0\0z")
    first, rest = rig.take()[-2:]  # a step that frees the data, and one for all the holes
    assert first == Record(ZERO, 0, GIB, first.length)
    assert rest == Record(ZERO, 0, GIB + first.length, length - first.length)


@pytest.mark.parametrize("flags", [0, nbd.NO_HOLE])
def test_zeroes_free_their_space_unless_told_not_to(make_rig, flags):
    rig = make_rig(MIB)
    client = Client(rig.open_nbd()).go()
    client.write(0, b"x" * MIB)
    assert client.ask(nbd.WRITE_ZEROES, 0, MIB, flags).error == 0
    assert client.read(0, MIB) == bytes(MIB)
    assert (allocated_bytes(rig.paths[0]) >= MIB) == bool(flags)


def test_base_allocation_tells_holes_from_data(make_rig):
    client = Client(make_rig(16 * MIB).open_nbd()).go(structured=True)
    client.write(4 * MIB, b"x" * 2 * MIB, nbd.FUA)

    def extents(*request):
        return list(struct.iter_unpack(">II", client.ask(nbd.BLOCK_STATUS, *request).data))

    assert extents(0, 16 * MIB) == [(4 * MIB, 3), (2 * MIB, 0), (10 * MIB, 3)]
    assert extents(5 * MIB, 8 * MIB, nbd.REQ_ONE) == [(MIB, 0)]
    assert extents(5 * MIB, 100) == [(100, 0)]


def test_requests_before_a_disconnect_are_answered(make_rig):
    client = Client(make_rig(MIB).open_nbd()).go()
    requests = [request_bytes(nbd.WRITE, 0, 1, nbd.FUA, 1), b"x", request_bytes(nbd.FLUSH, cookie=2)]
    client.socket.sendall(b"".join([*requests, request_bytes(nbd.DISC)]))
    assert {client.reply()[:2], client.reply()[:2]} == {(1, 0), (2, 0)} and client.is_closed()


def test_a_read_only_view_refuses_changes_and_reports_failed_reads(folder):
    class Backing:
        def read(self, offset, length):
            if offset:
                raise OSError(5, "unreadable")
            return b"v" * length

    view, path = ViewDevice(Backing(), MIB, read_only=True), str(folder / "nbd")
    frontend = NbdFrontend(
        listen(path), lambda: {"v": Export(MIB, read_only=True)}, lambda _: (view.pointer, lambda: None)
    )
    try:
        client = Client(path).go(structured=True)
        assert [client.write(0, b"x"), client.ask(nbd.TRIM, 0, 1).error] == [nbd.EPERM] * 2
        assert client.ask(nbd.READ, 1, 1)[1:] == (nbd.EIO, b"", True)
        assert client.read(0, 2) == b"vv" and client.ask(nbd.FLUSH).error == 0
    finally:
        frontend.close()


def test_a_client_in_mid_traffic_notices_no_pause(make_rig):
    rig, dice, pauses = make_rig(4 * MIB), random.Random(1), 0
    client, expected = Client(rig.open_nbd()).go(structured=True), bytearray(4 * MIB)

    def traffic():
        while pauses < 30:
            sent = {client.send(nbd.FLUSH)}
            for length in dice.choices([1, 4096, 100_000, MIB + 5], [5, 5, 3, 1], k=8):
                offset, data = dice.randrange(4 * MIB - length), dice.randbytes(length)
                expected[offset : offset + length] = data
                sent.add(client.send(nbd.WRITE, offset, data=data))
            assert {client.reply()[:2] for _ in sent} == {(cookie, 0) for cookie in sent}
            assert client.read(offset, length) == data

    running = in_background(traffic)
    while not running.done():
        time.sleep(0.005)
        rig.open_nbd(rig.nbd.pause())
        pauses += 1
    running.result()
    assert rig.image() == expected


def test_a_slow_disk_is_not_held_against_a_client_during_a_pause(make_rig):
    rig = make_rig(MIB)
    client = Client(rig.open_nbd()).go()
    assert client.read(0, 1)
    rig.ring.grant_lease(1)
    client.socket.sendall(request_bytes(nbd.WRITE, 0, 1) + b"a" + request_bytes(nbd.WRITE, 1, 1))
    assert is_held(first := in_background(client.reply))
    pausing = in_background(rig.nbd.pause)
    time.sleep(2.1)
    rig.ring.grant_lease(None)
    assert first.result(60).error == 0
    time.sleep(0.02)
    client.socket.sendall(b"b")
    rig.open_nbd(pausing.result(60))
    assert client.reply().error == 0 and client.read(0, 2) == b"ab"


def test_a_client_that_stalls_within_a_request_cannot_hold_up_a_pause(make_rig):
    rig = make_rig(MIB)
    client = Client(rig.open_nbd()).go()
    client.socket.sendall(request_bytes(nbd.CACHE) + request_bytes(nbd.WRITE, 0, 4096) + b"half")
    client.reply()
    rig.open_nbd(paused := rig.nbd.pause())
    assert not paused and client.is_closed() and not rig.take()


def test_libnbd(make_rig, folder):
    rig, source, copy = make_rig(8 * MIB + 512, ring_bytes=16 * MIB), folder / "source", folder / "copy"
    uri = f"nbd+unix:///d0?socket={rig.open_nbd()}"
    (export,) = json.loads(run("nbdinfo", "--json", uri).stdout)["exports"]
    assert all(export[f"can_{ability}"] for ability in ("flush", "fua", "trim", "zero", "multi_conn"))
    assert (export["export-size"], export["contexts"]) == (8 * MIB + 512, ["base:allocation"])
    source.write_bytes(os.urandom(3 * MIB) + bytes(4 * MIB) + os.urandom(MIB + 512))
    run("nbdcopy", "--connections=4", "--threads=4", "--flush", source, uri)
    run("nbdcopy", uri, copy)
    assert source.read_bytes() == copy.read_bytes() == rig.image()
    rig.assert_ring_rebuilds_images()


def test_qemu(make_rig):
    rig = make_rig(64 * MIB, ring_bytes=48 * MIB)
    uri = f"nbd+unix:///d0?socket={rig.open_nbd()}"
    script = ["write -P 7 0 40M", "write -f -P 9 1001 333", "discard 8M 32M", "write -z -u 4M 4M", "flush"]
    script += ["read -P 7 0 1001", "read -P 9 1001 333", "read -P 0 4M 60M"]
    run("qemu-io", "-f", "raw", "-d", "unmap", *(f"-c{command}" for command in script), uri)
    mapped = json.loads(run("qemu-img", "map", "-f", "raw", "--output=json", uri).stdout)
    assert [(row["start"], row["length"]) for row in mapped if row["data"]] == [(0, 4 * MIB)]
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", uri, rig.paths[0])
    rig.assert_ring_rebuilds_images()
