"""Routed parts: parts of groups that are packed once, and may reach a backup through other backups.

A backup's own link to the primary still sets the order. It carries either the part or an `Expect` in its place, so a
change of route cannot reorder anything.

    0xc1 | length of the label (2 bytes, big-endian) | label | the part, as an encoded `Group`

No msgpack message begins with 0xc1. A relay forwards the frame unchanged.
"""

import msgspec

from volrep.agent.replication.messages import Ack, Group, ProtocolError

_MAGIC, _LABEL_AT = 0xC1, 3


class RouteLabel(msgspec.Struct, array_like=True):
    """`route` maps each backup to its parent. Acknowledgements go to `tail`, which may be the primary."""

    number: int
    route: dict[str, str]
    tail: str


class Expect(msgspec.Struct, tag="expect"):
    """Takes the place of a routed part that will arrive through a relay."""

    number: int


class Recall(msgspec.Struct, tag="recall"):
    """Tells a backup to acknowledge all earlier routed parts to the primary. No tail is to commit them."""


class Arrived(msgspec.Struct, tag="arrived"):
    """Sent to the primary as soon as a part arrives, so that it can measure the links. It promises no durability."""

    number: int


class Held(msgspec.Struct, tag="held"):
    """The numbers of the last routed parts that a backup has staged and applied, and its latest `Ack`."""

    staged: int
    applied: int
    ack: Ack | None


class Committed(msgspec.Struct, tag="committed"):
    """Sent by the tail, with the latest `Held` of each backup on the routes of the committed parts."""

    held: dict[str, Held]


class Undelivered(msgspec.Struct, tag="undelivered"):
    """The relay has lost its link to `node`, so routed parts up to `number` may not have been delivered."""

    node: str
    number: int


Receipt = Arrived | Held | Committed | Undelivered


def wrap(label: RouteLabel, group: Group) -> bytearray:
    encoded = msgspec.msgpack.encode(label)
    frame = bytearray([_MAGIC]) + len(encoded).to_bytes(2, "big") + encoded
    msgspec.msgpack.Encoder().encode_into(group, frame, -1)
    return frame


def is_routed_part(frame: memoryview) -> bool:
    return frame[0] == _MAGIC


def unwrap(frame: memoryview) -> tuple[RouteLabel, memoryview]:
    end = _LABEL_AT + int.from_bytes(frame[1:_LABEL_AT], "big")
    try:
        return msgspec.msgpack.decode(frame[_LABEL_AT:end], type=RouteLabel), frame[end:]
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ProtocolError(f"a routed part has a malformed label ({error})") from None
