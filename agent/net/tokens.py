"""Invitation tokens: where the inviter is, who it is, and the seed of a key that gets in once."""

import base64
import binascii
import hashlib
import zlib
from typing import NamedTuple

from volrep.agent.base.errors import BadValue
from volrep.agent.net.addresses import Address, parse_address

SECRET_BYTES = 16

_PREFIX = "volrep1-"
_ID_BYTES, _CHECK_BYTES = 16, 4


class Token(NamedTuple):
    address: Address
    inviter: str
    secret: bytes

    @property
    def seed(self) -> bytes:
        return hashlib.sha256(b"volrep invitation" + self.secret).digest()

    def __str__(self) -> str:
        body = bytes.fromhex(self.inviter) + self.secret + str(self.address).encode()
        return _PREFIX + base64.b32encode(body + _check(body)).decode().rstrip("=").lower()


def parse_token(text: str) -> Token:
    """Survives a paste: spaces, quotes, wrapped lines and a change of case."""
    typed = "".join(text.split()).strip("\"'\ufeff").lower()
    letters = typed.removeprefix(_PREFIX).upper()
    try:
        raw = base64.b32decode(letters + "=" * (-len(letters) % 8))
    except (binascii.Error, ValueError):
        raw = b""
    body, secret_end = raw[:-_CHECK_BYTES], _ID_BYTES + SECRET_BYTES
    if not typed.startswith(_PREFIX) or len(body) <= secret_end or raw[-_CHECK_BYTES:] != _check(body):
        raise BadValue("The token is garbled or cut short. Copy it again whole, or get a new one with `volrep invite`.")
    address = parse_address(body[secret_end:].decode(errors="replace"))
    return Token(address, body[:_ID_BYTES].hex(), body[_ID_BYTES:secret_end])


def _check(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(_CHECK_BYTES, "big")
