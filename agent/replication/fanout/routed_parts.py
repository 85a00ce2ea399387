"""Routed parts: parts of groups that are packed once, and may reach a backup through others.

A backup's own link to the primary still gives the order. It carries either the routed part or an `Expect` in its place,
so no change of route can reorder anything.

    0xc1 | length of the label (2 bytes, big-endian) | label | the part, as an encoded `Group`

No msgpack message begins with 0xc1. A relay passes the frame on untouched.
"""

import msgspec

from volrep.agent.replication.messages import Ack, Group, ProtocolError

_MARK, _LABEL_AT = 0xC1, 3


class RouteLabel(msgspec.Struct, array_like=True):
    """`route` maps each backup to its parent. Acknowledgements go to `tail`, which may be the primary."""

    number: int
    route: dict[str, str]
    tail: str


class Expect(msgspec.Struct, tag="expect"):
    number: int


class Recall(msgspec.Struct, tag="recall"):
    """No tail is to commit the routed parts before this message. They are acknowledged to the primary instead."""


class Arrived(msgspec.Struct, tag="arrived"):
    """Goes to the primary at once, which measures the links by it. It promises nothing."""

    number: int


class Held(msgspec.Struct, tag="held"):
    """The last routed part that a backup has staged, the last that it has applied, and where that leaves it."""

    staged: int
    applied: int
    ack: Ack | None


class Committed(msgspec.Struct, tag="committed"):
    """From the tail: what each backup on the committed routed parts' routes holds."""

    held: dict[str, Held]


class Undelivered(msgspec.Struct, tag="undelivered"):
    """The relay has lost its link to `node`, with routed parts up to this one perhaps still on it."""

    node: str
    number: int


Receipt = Arrived | Held | Committed | Undelivered


def wrap(label: RouteLabel, group: Group) -> bytearray:
    encoded = msgspec.msgpack.encode(label)
    frame = bytearray([_MARK]) + len(encoded).to_bytes(2, "big") + encoded
    msgspec.msgpack.Encoder().encode_into(group, frame, -1)
    return frame


def is_routed_part(frame: memoryview) -> bool:
    return frame[0] == _MARK


def unwrap(frame: memoryview) -> tuple[RouteLabel, memoryview]:
    end = _LABEL_AT + int.from_bytes(frame[1:_LABEL_AT], "big")
    try:
        return msgspec.msgpack.decode(frame[_LABEL_AT:end], type=RouteLabel), frame[end:]
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ProtocolError(f"a parcel has a malformed label ({error})") from None
