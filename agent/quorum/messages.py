"""What nodes say to each other about metadata. Any message may be lost, repeated or reordered."""

import msgspec
from msgspec import Struct

from volrep.agent.quorum.state import Ballot, Patch, Term

ARRANGEMENT = ""
"""The object that stands for the arrangement in leases. Every read depends on it."""


class _Message(Struct, frozen=True, array_like=True, tag=True):
    pass


class Hello(_Message, frozen=True):
    """Carries only the sender's header. A nonzero `ask` requests a `Hello` with that number as its `answer`."""

    ask: int = 0
    answer: int = 0


class RolledBack(_Message, frozen=True):
    """Tells the receiver that its incarnation `boot` started from an older store than the sender has seen it with."""

    boot: int


class Commit(_Message, frozen=True):
    patch: Patch


class Prepare(_Message, frozen=True):
    ballot: Ballot


class Promise(_Message, frozen=True):
    ballot: Ballot
    latest: Patch | None
    """The voter's latest state, unless the proposer has committed one at least as late."""


class Accept(_Message, frozen=True):
    patch: Patch


class Accepted(_Message, frozen=True):
    ballot: Ballot


class Reject(_Message, frozen=True):
    ballot: Ballot
    higher: Ballot


class Renew(_Message, frozen=True):
    """Asks for the lease on the set, and on the objects in `keys`; with `everything`, on all delayed ones too."""

    term: Term
    epoch: int
    sent_at: float
    keys: list[str]
    everything: bool


class Invalidate(_Message, frozen=True):
    term: Term
    epoch: int
    floor: Ballot
    """The clock at which every object was leased when the epoch opened."""
    clocks: dict[str, Ballot]


class Grant(_Message, frozen=True):
    boot: int
    sent_at: float
    delayed: Invalidate
    renewed: dict[str, Ballot]


class Invalidated(_Message, frozen=True):
    epoch: int
    clocks: dict[str, Ballot]


class Survey(_Message, frozen=True):
    """Asks what the receiver has accepted, before a quorum is forced."""

    number: int


class Report(_Message, frozen=True):
    number: int
    accepted: Patch | None


Message = (
    Hello
    | RolledBack
    | Commit
    | Prepare
    | Promise
    | Accept
    | Accepted
    | Reject
    | Renew
    | Invalidate
    | Grant
    | Invalidated
    | Survey
    | Report
)


class Header(Struct, frozen=True, array_like=True):
    """The sender's identity and progress, sent with every message."""

    node: str
    token: int
    boot: int
    saves_at_boot: int
    saves: int
    term: Term
    committed: Ballot
    version: int
    can_regroup: bool


class Envelope(Struct, frozen=True, array_like=True):
    header: Header
    message: Message


_WIRE_FORMAT = b"\x01"
_encoder = msgspec.msgpack.Encoder()
_decoder = msgspec.msgpack.Decoder(Envelope)


def encode(envelope: Envelope) -> bytes:
    return _WIRE_FORMAT + _encoder.encode(envelope)


def decode(payload: bytes) -> Envelope:
    """Raises `ValueError` for anything but a message in this release's format."""
    if payload[:1] != _WIRE_FORMAT:
        raise ValueError("unknown message format")
    try:
        return _decoder.decode(memoryview(payload)[1:])
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from error
