"""What a primary and a backup say to each other about one volume. A backup handles messages strictly in order."""

import enum

import msgspec

from volrep.agent.cluster.positions import IntentVersion, Position
from volrep.agent.replication.counters import Counter
from volrep.agent.replication.past import Past
from volrep.agent.store.packing import Packed


class ProtocolError(ValueError):
    """The other side sent something impossible. Nothing was changed, and the link must be closed."""


class Origin(msgspec.Struct, frozen=True, array_like=True):
    """Identifies the history of an image: the primary's generation, and its streams from the oldest to the latest.

    Earlier releases send no `past`.
    """

    generation: int
    streams: tuple[int, ...]
    past: Past | None = None


class KeepPoint(enum.Enum):
    """Has the backup keep the image that a resync replaces, as a recovery point."""

    ALWAYS = "always"
    IF_ROOM = "if-room"


class Group(msgspec.Struct, tag="group", rename={"intent_version": "stamp"}, omit_defaults=True):
    """Part `index` of the atomic group that leads from offset `start` to `end`. Parts do not overlap.

    Only the first group of a link carries the `origin`, and only a last part the heads' `counters` at `end`.
    """

    start: int
    end: int
    index: int
    last: bool
    time_ns: int
    intent_version: IntentVersion
    sizes: list[int]
    patch: Packed
    origin: Origin | None = None
    counters: list[Counter] | None = []


class ResyncPart(msgspec.Struct, tag="mend", rename={"intent_version": "stamp"}):
    """A part of a resync. The backup writes it straight to the image, which is not consistent until `Commit`."""

    intent_version: IntentVersion
    sizes: list[int]
    patch: Packed
    keep_point: KeepPoint | None = None


class Commit(msgspec.Struct, tag="commit", rename={"intent_version": "stamp"}):
    """With every `ResyncPart` applied, the image is at `position`."""

    position: Position
    time_ns: int
    intent_version: IntentVersion
    sizes: list[int]
    origin: Origin | None = None
    counters: list[Counter] | None = []


class Probe(msgspec.Struct, tag="probe"):
    """Asks whether the image has these digests, one for each DATA row of `table`, and zeros in each ZERO row.

    If it `verifies`, the backup reads past its cache and checks its checksums. If it `asks_sound`, the backup says
    which of the blocks that differ match their checksums. Earlier releases do none of that.
    """

    sizes: list[int]
    table: bytes
    digests: list[bytes]
    verifies: bool = False
    asks_sound: bool = False


class Answer(msgspec.Struct, tag="answer"):
    """The digests of each block of the DATA rows that differ, and the blocks of ZERO rows that are not zero.

    `damaged` are the blocks that a probe which verifies has found unreadable, or failing their checksums. `sound`
    answers `asks_sound`.
    """

    block_digests: dict[int, bytes]
    not_zero: bytes
    damaged: bytes = b""
    sound: bytes = b""


class Fetched(msgspec.Struct):
    """Some blocks as a backup's disk has them at `position`. It answers a call, and does not travel on the link.

    Those that are neither `damaged` nor `unchecked` match a confirmed checksum. `expected` has the checksums of the
    damaged ones, where there are any. `touched` is as in `ReplicaState`.
    """

    position: Position
    table: bytes
    data: bytes
    damaged: bytes
    unchecked: bytes
    touched: bool
    expected: dict[int, int] = {}


class Label(msgspec.Struct, tag="label"):
    """Gives a name to the position that the backup has just reached, which makes it a mark (a recovery point)."""

    name: str
    offset: int


class Echo(msgspec.Struct, tag="echo"):
    """The backup sends this back once it has applied everything before it."""

    number: int


class Ack(msgspec.Struct, tag="ack"):
    """The backup's progress. `durable` survives a power cut, and `applied` is also in the image.

    `parts` counts the durable resync parts, as in `ReplicaStatus`. `commits` counts the `Commit` messages of this link.
    """

    durable: Position | None
    applied: Position | None
    parts: int
    commits: int


ToBackup = Group | ResyncPart | Commit | Probe | Label | Echo
ToPrimary = Ack | Answer | Echo
