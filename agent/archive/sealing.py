"""How every object is encrypted.

    "VRA" | version | salt (16) | key check (8) | length of segment 0 (4) | segment 0 | segment 1 | ...

Each segment is AES-256-GCM, with its number as the nonce and the header as associated data. The object's key is derived
from the archive's key, the salt and the object's name, so an object opens under no other name.
"""

import secrets
import struct
from collections.abc import Sequence

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from volrep.agent.archive.errors import DamagedObject, OtherKey
from volrep.agent.base.errors import Refused
from volrep.kernel_shim.native import Buffer

FORMAT = 1
TAG_BYTES = 16
HEADER = struct.Struct("<3sB16s8sI")

_MAGIC = b"VRA"


def seal(key: bytes, name: str, segments: Sequence[Buffer]) -> bytes:
    salt = secrets.token_bytes(16)
    header = HEADER.pack(_MAGIC, FORMAT, salt, _key_check(key, FORMAT, salt), len(segments[0]) + TAG_BYTES)
    cipher = _cipher(key, salt, name)
    return b"".join([header, *(cipher.encrypt(_nonce(n), segment, header) for n, segment in enumerate(segments))])


class Sealed:
    """An object whose header fits the key. `stored` may be only its beginning. Segment 0 ends at `first_end`."""

    def __init__(self, key: bytes, name: str, stored: Buffer) -> None:
        if len(stored) < HEADER.size:
            raise DamagedObject(name, "is cut short")
        self.name, self.stored, self._header = name, memoryview(stored), bytes(stored[: HEADER.size])
        magic, version, salt, check, first_bytes = HEADER.unpack(self._header)
        if magic != _MAGIC:
            raise DamagedObject(name, "is damaged, or is not of a volrep archive")
        if not secrets.compare_digest(check, _key_check(key, version, salt)):
            raise OtherKey(name)
        if version > FORMAT:
            raise Refused(
                f"The object {name} has format {version}, and this release reads up to format {FORMAT}. "
                "Install the newer volrep that wrote it."
            )
        self.first_end: int = HEADER.size + first_bytes
        self._cipher = _cipher(key, salt, name)

    def first(self) -> bytes:
        return self.segment(0, HEADER.size, self.first_end)

    def segment(self, number: int, start: int, end: int) -> bytes:
        if end > len(self.stored):
            raise DamagedObject(self.name, "is cut short")
        try:
            return self._cipher.decrypt(_nonce(number), self.stored[start:end], self._header)
        except InvalidTag:
            raise DamagedObject(self.name, "was changed, or is another object under this name") from None

    def check_ends_at(self, end: int) -> None:
        if len(self.stored) != end:
            raise DamagedObject(self.name, "is cut short" if len(self.stored) < end else "was added to")


def _key_check(key: bytes, version: int, salt: bytes) -> bytes:
    """It covers the version, so that damage there does not pass for a newer format."""
    return blake3(b"check" + bytes([version]) + salt, key=key).digest(8)


def _cipher(key: bytes, salt: bytes, name: str) -> AESGCM:
    return AESGCM(blake3(b"object" + salt + name.encode(), key=key).digest())


def _nonce(number: int) -> bytes:
    return number.to_bytes(12, "little")
