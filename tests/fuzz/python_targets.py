"""The parsers written in Python. Each target raises only if it has found a bug.

An input's first byte says in what size of pieces the rest arrives.
"""

import contextlib
import io
import struct

from volrep.agent.net.channel import Closed
from volrep.agent.net.endpoint import Hello, Reply, decode
from volrep.agent.net.framing import FrameReader, OversizedFrame
from volrep.agent.quorum import messages as quorum_messages
from volrep.agent.replication.fanout import routed_parts as routed_parts
from volrep.agent.replication.messages import Group, ProtocolError, ResyncPart
from volrep.agent.store.packing import Malformed
from volrep.agent.volume import link
from volrep.kernel_shim.nbd_handshake import Export, Handshake, HandshakeFailed
from volrep.kernel_shim.patches import DATA, ZERO

_FRAME_LIMIT_BYTES = 20_000


def handshake(given: bytes) -> None:
    stream, sent, exports = io.BytesIO(given), bytearray(), {"a": Export(1), "b": Export(2**40, read_only=True)}
    piece_bytes = 1 + int.from_bytes(stream.read(1))
    with contextlib.suppress(HandshakeFailed):
        agreement = Handshake(exports, lambda wanted: stream.read(min(wanted, piece_bytes)), sent.extend).run()
        assert agreement.export in exports and (agreement.structured or not agreement.allocation)
    replies = sent[18:]
    while replies[:8] == bytes.fromhex("0003e889045565a9"):
        (length,) = struct.unpack_from(">I", replies, 16)
        assert len(replies) >= 20 + length
        del replies[: 20 + length]
    assert len(replies) in (0, 10, 134), "only the answer to EXPORT_NAME has no header"


def frames(given: bytes) -> None:
    stream, reader = io.BytesIO(given), FrameReader(_FRAME_LIMIT_BYTES)
    piece_bytes, at = 1 + int.from_bytes(stream.read(1)), 1
    with contextlib.suppress(OversizedFrame):
        while count := stream.readinto(reader.space[:piece_bytes]):
            if (frame := reader.filled(count)) is not None:
                assert given[at : stream.tell()].lstrip(b"\0") == (len(frame).to_bytes(4) + frame).lstrip(b"\0")
                at = stream.tell()
                _decode_in_every_way(frame)
            assert 0 < len(reader.space) <= _FRAME_LIMIT_BYTES


def _decode_in_every_way(frame: memoryview) -> None:
    with contextlib.suppress(ValueError):
        quorum_messages.decode(bytes(frame))
    if routed_parts.is_routed_part(frame):
        with contextlib.suppress(ProtocolError):
            frame = routed_parts.unwrap(frame)[1]
    for kind in (Hello, Reply, link.Opened, link.Upward, link.Downward):
        with contextlib.suppress(Closed, Malformed):
            if isinstance(message := decode(frame, kind), Group | ResyncPart):
                _unpack(message)


def _unpack(message: Group | ResyncPart) -> None:
    patch, data_bytes = message.patch.unpack(message.sizes), 0
    for extent, data in patch.pieces():
        assert extent.offset + extent.length <= message.sizes[extent.disk]
        assert extent.kind == ZERO or (extent.kind == DATA and data is not None and len(data) == extent.length)
        data_bytes += len(data or b"")
    assert data_bytes == len(patch.data)
