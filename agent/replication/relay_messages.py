"""Parcels: parts of groups that are packed once, and may reach a backup through others.

A backup's own link to the primary still gives the order. It carries either the parcel or an `Expect` in its place,
so no change of route can reorder anything.

    0xc1 | length of the label (2 bytes, big-endian) | label | the part, as an encoded `Group`

No msgpack message begins with 0xc1. A relay passes the frame on untouched.
"""

import msgspec

from volrep.agent.replication.messages import Group, ProtocolError

_MARK, _LABEL_AT = 0xC1, 3


class ParcelLabel(msgspec.Struct, array_like=True):
    number: int
    route: dict[str, str]


class Expect(msgspec.Struct, tag="expect"):
    number: int


class Arrived(msgspec.Struct, tag="arrived"):
    """Sent at once, ahead of the work that the parcel causes."""

    number: int


class Taken(msgspec.Struct, tag="taken"):
    """Every parcel up to this one has been staged."""

    number: int


class Undelivered(msgspec.Struct, tag="undelivered"):
    """The relay has lost its link to `node`, with parcels up to this one perhaps still on it."""

    node: str
    number: int


Receipt = Arrived | Taken | Undelivered


def wrap(label: ParcelLabel, group: Group) -> bytearray:
    encoded = msgspec.msgpack.encode(label)
    frame = bytearray([_MARK]) + len(encoded).to_bytes(2, "big") + encoded
    msgspec.msgpack.Encoder().encode_into(group, frame, -1)
    return frame


def is_parcel(frame: memoryview) -> bool:
    return frame[0] == _MARK


def unwrap(frame: memoryview) -> tuple[ParcelLabel, memoryview]:
    end = _LABEL_AT + int.from_bytes(frame[1:_LABEL_AT], "big")
    try:
        return msgspec.msgpack.decode(frame[_LABEL_AT:end], type=ParcelLabel), frame[end:]
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ProtocolError(f"a parcel has a malformed label ({error})") from None
