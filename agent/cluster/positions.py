"""The position of a copy in its primary's stream. Descriptors record these structs, and links carry them.

`rename` keeps the field names of the first release on disk and on the wire.
"""

import msgspec


class Position(msgspec.Struct, frozen=True, array_like=True):
    """The primary's image after the first `offset` bytes of a stream. The offset includes the stream's ancestors."""

    stream: int
    offset: int


class IntentVersion(msgspec.Struct, frozen=True, array_like=True):
    """The serial number of the primary's intent map when it sent a message, which exposes a later restore.

    The map stays the same while the same regions are written, so `saves` counts the saves of the primary's state too.
    """

    stream: int
    serial: int
    saves: int = 0


class ReplicaStatus(msgspec.Struct, tag="standing", rename={"suspect": "doubt", "resyncing": "mending"}):
    """The backup's first message.

    Its image is at `position`, except in the `suspect` blocks and, while `resyncing`, in the blocks that resync parts
    have written. `parts` counts those parts over the life of `copy_id`. A copy that has just given up its position,
    because another process wrote it, has checksums that still describe it `as_of` that position.
    """

    copy_id: int
    position: Position | None = None
    suspect: bytes = b""
    resyncing: bool = False
    parts: int = 0
    blank: bool = False
    promotable: bool = False
    seen: IntentVersion | None = None
    as_of: Position | None = None


class Fork(msgspec.Struct, frozen=True, rename={"status": "standing"}):
    """Where a new primary's history branches off.

    It began with the image of `node`, which either had this `status` or was rewound to its recovery `point`.
    """

    node: str
    status: ReplicaStatus | None = None
    point: int | None = None
    forced: bool = False
    planned: bool = False
