"""What a primary and a backup say to each other about one volume. A backup handles messages strictly in order."""

import msgspec

from volrep.agent.store.packing import Packed


class ProtocolError(ValueError):
    """The other side sent something impossible. Nothing was changed, and the link must be closed."""


class Position(msgspec.Struct, frozen=True, array_like=True):
    """A moment of the primary's past: the first `offset` bytes of a stream, which includes its ancestors."""

    stream: int
    offset: int


class Stamp(msgspec.Struct, frozen=True, array_like=True):
    """How far the primary's intent map had come when it sent something."""

    stream: int
    serial: int


class Origin(msgspec.Struct, frozen=True, array_like=True):
    """Whose writes an image holds: the primary's generation, and its streams from the oldest to the latest."""

    generation: int
    streams: tuple[int, ...]


class Standing(msgspec.Struct, tag="standing"):
    """The backup's first message. Its image is at `position` except in the `doubt` blocks and, while
    `mending`, in whatever `Mend` parts have changed. `parts` counts those over the life of `copy_id`."""

    copy_id: int
    position: Position | None = None
    doubt: bytes = b""
    mending: bool = False
    parts: int = 0
    blank: bool = False
    promotable: bool = False
    seen: Stamp | None = None


class Group(msgspec.Struct, tag="group", omit_defaults=True):
    """Part `index` of the atomic group that leads from offset `start` to `end`. Parts do not overlap.

    Only the first group of a link carries the `origin`.
    """

    start: int
    end: int
    index: int
    last: bool
    time_ns: int
    stamp: Stamp
    sizes: list[int]
    patch: Packed
    origin: Origin | None = None


class Mend(msgspec.Struct, tag="mend"):
    """A part of a catch-up. It goes straight to the image, but counts for nothing until `Commit`."""

    stamp: Stamp
    sizes: list[int]
    patch: Packed


class Commit(msgspec.Struct, tag="commit"):
    """With every `Mend` applied, the image is at `position`."""

    position: Position
    time_ns: int
    stamp: Stamp
    sizes: list[int]
    origin: Origin | None = None


class Probe(msgspec.Struct, tag="probe"):
    """Asks whether the image has these digests, one for each DATA row of `table`, and zeros in each ZERO row."""

    sizes: list[int]
    table: bytes
    digests: list[bytes]


class Answer(msgspec.Struct, tag="answer"):
    """The digests of each block of the DATA rows that differ, and the blocks of ZERO rows that are not zero."""

    block_digests: dict[int, bytes]
    not_zero: bytes


class Label(msgspec.Struct, tag="label"):
    """Names the position that the backup has just reached."""

    name: str
    offset: int


class Echo(msgspec.Struct, tag="echo"):
    """Comes back once everything before it has been applied."""

    number: int


class Ack(msgspec.Struct, tag="ack"):
    """`durable` survives a power cut; `applied` is also in the image. `commits` counts this link's."""

    durable: Position | None
    applied: Position | None
    parts: int
    commits: int


ToBackup = Group | Mend | Commit | Probe | Label | Echo
ToPrimary = Ack | Answer | Echo
