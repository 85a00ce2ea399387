"""Format versions of stored records. Each begins with its version, so that a newer one is refused by name."""

from typing import TypeVar

import msgspec

from volrep.agent.base.errors import Refused
from volrep.agent.store.keyvalue import Damaged, Store

FORMAT = 1

_PREFIX = bytes([FORMAT])

T = TypeVar("T")


class NewerFormat(Refused):
    def __init__(self, what: str, found: int) -> None:
        super().__init__(
            f"{what} has format {found}, and this release reads up to format {FORMAT}. "
            "Install the newer volrep that wrote it."
        )


def encode(record: object) -> bytes:
    return _PREFIX + msgspec.msgpack.encode(record)


def encode_large(record: object) -> bytearray:
    """Gives the same bytes as `encode`, with one copy fewer."""
    encoded = bytearray([FORMAT])
    msgspec.msgpack.Encoder().encode_into(record, encoded, 1)
    return encoded


def decode(stored: bytes, kind: type[T], what: str) -> T:
    if stored and stored[0] > FORMAT:
        raise NewerFormat(what, stored[0])
    try:
        return msgspec.msgpack.decode(memoryview(stored)[1:], type=kind)
    except msgspec.DecodeError as error:
        raise Damaged(f"{what} cannot be read: {error}") from error


def load(store: Store, key: bytes, kind: type[T]) -> T | None:
    stored = store.get(key)
    return None if stored is None else decode(stored, kind, f"the record {key.decode(errors='replace')!r}")


def require(store: Store, key: bytes, kind: type[T]) -> T:
    record = load(store, key, kind)
    if record is None:
        raise Damaged(f"the record {key.decode(errors='replace')!r} is missing")
    return record


def numbered(prefix: bytes, number: int) -> bytes:
    """A key that sorts by its number."""
    return prefix + b"%016x" % number


def number_of(key: bytes) -> int:
    try:
        return int(key[-16:], 16)
    except ValueError:
        raise Damaged(f"the key {key!r} is malformed") from None
