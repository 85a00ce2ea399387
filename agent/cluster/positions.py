"""Where a copy of a volume stands in its primary's stream. Descriptors record this, and links carry it.

`rename` keeps the field names of the first release on disk and on the wire.
"""

import msgspec


class Position(msgspec.Struct, frozen=True, array_like=True):
    """A moment of the primary's past: the first `offset` bytes of a stream, which includes its ancestors."""

    stream: int
    offset: int


class IntentVersion(msgspec.Struct, frozen=True, array_like=True):
    """How far the primary's intent map had come when it sent something."""

    stream: int
    serial: int


class ReplicaStatus(msgspec.Struct, tag="standing", rename={"suspect": "doubt", "resyncing": "mending"}):
    """The backup's first message. Its image is at `position` except in the `suspect` blocks and, while
    `resyncing`, in whatever `ResyncPart` parts have changed. `parts` counts those over the life of `copy_id`."""

    copy_id: int
    position: Position | None = None
    suspect: bytes = b""
    resyncing: bool = False
    parts: int = 0
    blank: bool = False
    promotable: bool = False
    seen: IntentVersion | None = None


class Fork(msgspec.Struct, frozen=True, rename={"status": "standing"}):
    """The new primary began with the image of `node`, which had this `status`; or went back to its `point`."""

    node: str
    status: ReplicaStatus | None = None
    point: int | None = None
    forced: bool = False
    planned: bool = False
