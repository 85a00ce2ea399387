"""An archive's records, and the names of its objects.

Records are numbered from 0 without a gap, and each is created only if its name is free, so of two writers one fails.
A record stands alone: it lists every pack of its point, and says how far the next point has got.
"""

import re
import secrets
from collections.abc import Iterable, Iterator

import msgspec

from volrep.agent.archive.errors import DamagedObject
from volrep.agent.archive.sealing import Sealed, seal
from volrep.agent.cluster.positions import IntentVersion, Position
from volrep.kernel_shim.native import Buffer

RECORDS, PACKS = "points/", "packs/"

_LAST_NUMBER = (1 << 48) - 1


class PackId(msgspec.Struct, frozen=True, array_like=True):
    """A run is a sequence of packs from one writer. Its name is never used again, so neither is a pack's."""

    run: str
    index: int

    @property
    def name(self) -> str:
        return f"{PACKS}{self.run}-{self.index:08x}"

    @property
    def earliest_record(self) -> int:
        """The number of the record that was due when its run began."""
        return int(self.run[:12], 16)


class Span(msgspec.Struct, frozen=True, array_like=True):
    """The packs of a run from `start` up to, but not including, `end`."""

    run: str
    start: int
    end: int


class Chain(msgspec.Struct, frozen=True):
    """Packs that are applied in order. `data_bytes` and `rows` count what their patches hold before compression."""

    spans: tuple[Span, ...] = ()
    data_bytes: int = 0
    rows: int = 0
    stored_bytes: int = 0

    @property
    def count(self) -> int:
        return sum(span.end - span.start for span in self.spans)

    def packs(self) -> Iterator[PackId]:
        return (PackId(span.run, index) for span in self.spans for index in range(span.start, span.end))

    def includes(self, pack: PackId) -> bool:
        return any(span.run == pack.run and span.start <= pack.index < span.end for span in self.spans)

    def then(self, later: "Chain") -> "Chain":
        return Chain(
            _joined([*self.spans, *later.spans]), self.data_bytes + later.data_bytes, self.rows + later.rows,
            self.stored_bytes + later.stored_bytes,
        )  # fmt: skip

    def without(self, part: "Chain") -> "Chain":
        """`part` must lie within this chain."""
        spans = list(self.spans)
        for gone in part.spans:
            spans = [piece for span in spans for piece in _outside(span, gone)]
        return Chain(
            _joined(spans), self.data_bytes - part.data_bytes, self.rows - part.rows,
            self.stored_bytes - part.stored_bytes,
        )  # fmt: skip


class Point(msgspec.Struct, frozen=True):
    """A moment of the volume: its `chain` applied to blank disks. `number` is that of the record that committed it.

    `time_ns` is on the primary's wall clock. `labels` are the names of its marks.
    """

    number: int
    time_ns: int
    sizes: list[int]
    chain: Chain
    position: Position
    labels: list[str] = []


class Draft(msgspec.Struct, frozen=True):
    """The packs that the next point will add to the last one's, or to blank disks if it `is_blank`.

    `copy_id`, `parts` and `seen` are what a backup tells its primary; see `ReplicaStatus`. `sizes` bound every patch.
    """

    copy_id: int
    parts: int = 0
    seen: IntentVersion | None = None
    is_blank: bool = False
    chain: Chain = Chain()
    sizes: list[int] = []


class Rebase(msgspec.Struct, frozen=True):
    """A new base is under way. For every block before `cursor`, the chain no longer depends on its `old` packs."""

    old: Chain
    cursor: int = 0


class Author(msgspec.Struct, frozen=True):
    """Who wrote a record: ids, with names to show."""

    volume_id: str
    volume: str
    node_id: str
    node: str
    generation: int


class Record(msgspec.Struct, frozen=True):
    """A record either commits a new `point`, or repeats the last one while something else changes.

    Records before `first` have expired. `last_mark` is the latest record that has an earlier point with labels.
    `next_packs` has the next pack of each run that may still grow. `base_bytes` is the size of the last base, when the
    disks had `allocated_bytes` that were not holes. `follows_ns` is the previous record's `written_ns`, or 0.
    """

    archive: str
    number: int
    written_ns: int
    author: Author
    draft: Draft
    point: Point | None = None
    first: int = 0
    expired_ns: int = 0
    last_mark: int | None = None
    next_packs: list[PackId] = []
    rebase: Rebase | None = None
    base_bytes: int = 0
    allocated_bytes: int = 0
    follows_ns: int = 0

    def has_given_up(self, pack: PackId) -> bool:
        """Whether neither this record nor any later one can list the pack, whoever writes them."""
        is_to_come = any(pack.run == ahead.run and pack.index >= ahead.index for ahead in self.next_packs)
        is_listed = self.draft.chain.includes(pack) or (self.point is not None and self.point.chain.includes(pack))
        return pack.earliest_record <= self.number and not is_to_come and not is_listed


def new_run(record_due: int) -> PackId:
    return PackId(f"{record_due:012x}-{secrets.token_hex(8)}", 0)


def record_name(number: int) -> str:
    """The newest sorts first, so the first page of a listing finds it."""
    return f"{RECORDS}{_LAST_NUMBER - number:012x}"


def record_number(name: str) -> int | None:
    return _LAST_NUMBER - int(found[1], 16) if (found := re.fullmatch(RECORDS + "([0-9a-f]{12})", name)) else None


def pack_id(name: str) -> PackId | None:
    found = re.fullmatch(PACKS + "([0-9a-f]{12}-[0-9a-f]{16})-([0-9a-f]{8})", name)
    return PackId(found[1], int(found[2], 16)) if found else None


def encode_record(key: bytes, record: Record) -> bytes:
    return seal(key, record_name(record.number), [msgspec.msgpack.encode(record)])


def decode_record(key: bytes, number: int, stored: Buffer) -> Record:
    sealed = Sealed(key, record_name(number), stored)
    plain = sealed.first()
    sealed.check_ends_at(sealed.first_end)
    try:
        return msgspec.msgpack.decode(plain, type=Record)
    except msgspec.DecodeError as error:
        raise DamagedObject(sealed.name, f"is malformed ({error})") from None


def _joined(spans: Iterable[Span]) -> tuple[Span, ...]:
    joined: list[Span] = []
    for span in spans:
        if joined and (joined[-1].run, joined[-1].end) == (span.run, span.start):
            joined[-1] = Span(span.run, joined[-1].start, span.end)
        else:
            joined.append(span)
    return tuple(joined)


def _outside(span: Span, gone: Span) -> list[Span]:
    if span.run != gone.run:
        return [span]
    pieces = Span(span.run, span.start, min(span.end, gone.start)), Span(span.run, max(span.start, gone.end), span.end)
    return [piece for piece in pieces if piece.start < piece.end]
