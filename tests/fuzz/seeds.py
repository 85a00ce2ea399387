"""Well-formed inputs for each target to start from."""

import random
import struct

import msgspec

from volrep.agent.cluster.positions import IntentVersion, Position
from volrep.agent.net.framing import header_of
from volrep.agent.replication import messages
from volrep.agent.replication.fanout import routed_parts as routed_parts
from volrep.agent.store.packing import pack
from volrep.kernel_shim.patches import DATA, ZERO, Extent, Patch, table_of
from volrep.kernel_shim.records import GAP, HEADER, STALE

from support.machine import MIB

_EXTENTS = [Extent(100, 9000, 0), Extent(4096, 8192, 0, ZERO), Extent(39_990, 10, 0), Extent(0, 8192, 1)]


def _string(text: bytes) -> bytes:
    return len(text).to_bytes(4) + text


def handshake() -> list[bytes]:
    def option(number: int, payload: bytes = b"") -> bytes:
        return b"IHAVEOPT" + number.to_bytes(4) + _string(payload)

    listing, structured, info = option(3), option(8), option(6, _string(b"a") + bytes(2))
    contexts = [option(number, _string(b"b") + b"\0\0\0\1" + _string(b"base:allocation")) for number in (9, 10)]
    go, export_name, abort = option(7, _string(b"b") + bytes(2)), option(1, b"a"), option(2)
    openings = [b"", listing, info, structured + b"".join(contexts)]
    return [b"\x09\0\0\0\3" + opening + ending for opening in openings for ending in (go, export_name, abort)]


def transmission() -> list[bytes]:
    def request(kind: int, offset: int = 0, length: int = 0, flags: int = 0) -> bytes:
        return struct.pack(">IHHQQI", 0x25609513, flags, kind, 0, offset, length)

    ranges = [(0, 512), (1, 300_000), (1, MIB), (8, MIB + 1), (MIB + 200_000, 2)]
    singles = [request(kind, offset, length) for kind in range(8) for offset, length in ranges]
    forced_write, read, flush = request(1, 5, 3, flags=1) + b"abc", request(0, 1, 9), request(3)
    streams = [*singles, (forced_write + read + flush) * 30]
    return [bytes([options]) + stream for options in (4, 13) for stream in streams]


def head_requests() -> list[bytes]:
    def request(counter: int, op: int, offset: int, length: int) -> bytes:
        return struct.pack("<QQQII", counter, offset, length, 0, op) + bytes([counter]) * length * (op == 2)

    every_op = b"".join(request(op + 1, op, 4000 + op, 300) for op in range(8))
    with_a_repeat = request(1, 2, 0, 9) + request(2, 2, 4, 9) + request(1, 2, 0, 9) + request(3, 1, 0, 70_001)
    return [options + stream for options in (b"\0", b"\2") for stream in (every_op, with_a_repeat)]


def head_replies() -> list[bytes]:
    def reply(counter: int, result: int, data: bytes = b"") -> bytes:
        return struct.pack("<QqQII", counter, result, 64, len(data), 1000) + data

    stream = reply(1, 0, b"r" * 100) + reply(2, 0) + reply(3, 4096) + reply(4, -5)
    return [options + stream + b"r" * 200 for options in (b"\1", b"\3")]


def records() -> list[bytes]:
    def record(dice: random.Random) -> bytes:
        kind, length = dice.choices([DATA, ZERO, STALE, GAP], [40, 15, 1, 1])[0], dice.choice([1, 70, 300, 8192])
        data = dice.choice([b"\0", b"a", b"b"]) * (-(-length // 32) * 32)
        return HEADER.pack(dice.randrange(600), length, 0, dice.choice([0, 0, 15]), kind) + data * (kind == DATA)

    return [b"\0\1\0\0\2" + b"".join(record(dice) for _ in range(5)) for dice in map(random.Random, range(20))]


def tables() -> list[bytes]:
    return [struct.pack("<I", data_bytes) + table_of(_EXTENTS) for data_bytes in (1, 17202)]


def intent() -> list[bytes]:
    return [
        b"\1" + b"\0\x09\0\0\xff\xff" + b"\1" + b"\x20\x02\0\1\0\0",
        b"\2" + b"\x09\xff\xff\x0f\xff\xff" * 2 + b"\0\7",
    ]


def frames() -> list[bytes]:
    sizes, intent_version, position = [40_000, 8192], IntentVersion(1, 2), Position(1, 64)
    long, short = Patch(table_of(_EXTENTS * 4), b"abcd" * 17202), Patch(table_of([Extent(1, 3, 1)]), b"abc")
    groups = [messages.Group(0, 64, 0, True, 5, intent_version, sizes, pack(patch, 1)) for patch in (long, short)]
    sent = [
        *groups,
        messages.ResyncPart(intent_version, sizes, pack(short, None)),
        messages.Commit(position, 5, intent_version, sizes),
        messages.Probe(sizes, table_of(_EXTENTS), [b"digest"]),
        messages.Answer({1: b"digest"}, b""),
        messages.Ack(position, None, 1, 2),
        messages.Label("name", 64),
        routed_parts.Committed({"a": routed_parts.Held(2, 1, messages.Ack(position, position, 0, 0))}),
    ]
    label = routed_parts.RouteLabel(1, {"a": "b"}, "a")
    payloads = [*map(msgspec.msgpack.encode, sent), bytes(routed_parts.wrap(label, groups[1])), b"\1\x92\x90\x80"]
    return [b"\x40" + header_of(payload) + payload + header_of(b"") for payload in payloads]
