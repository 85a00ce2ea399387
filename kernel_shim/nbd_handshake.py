"""NBD's fixed-newstyle negotiation. Bytes in, bytes out; the transmission phase is in C."""

import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass

_OPTION_MAGIC = b"IHAVEOPT"
_REPLY_MAGIC = 0x3E889045565A9
_FIXED_NEWSTYLE, _NO_ZEROES = 1, 2
_EXPORT_NAME, _ABORT, _LIST, _INFO, _GO, _STRUCTURED_REPLY, _LIST_CONTEXT, _SET_CONTEXT = 1, 2, 3, 6, 7, 8, 9, 10
_ACK, _SERVER, _INFO_REPLY, _CONTEXT = 1, 2, 3, 4
_UNSUPPORTED, _INVALID, _UNKNOWN = 2**31 + 1, 2**31 + 3, 2**31 + 6
_HAS_FLAGS, _READ_ONLY, _FLUSH, _FUA, _TRIM, _ZEROES, _MULTI_CONN, _CACHE = 1, 2, 4, 8, 32, 64, 256, 1024
_ALLOCATION, _ALLOCATION_ID = b"base:allocation", 1
_MAX_OPTION_BYTES, _MAX_OPTIONS, _MAX_PAYLOAD_BYTES = 65536, 256, 32 << 20


class HandshakeFailed(Exception):
    """The client gave up or broke the protocol. The connection must be closed."""


@dataclass(frozen=True)
class Export:
    size_bytes: int
    read_only: bool = False
    multi_conn: bool = True

    def describe(self) -> bytes:
        flags = _HAS_FLAGS | _FLUSH | _CACHE | (_READ_ONLY if self.read_only else _FUA | _TRIM | _ZEROES)
        return struct.pack(">QH", self.size_bytes, flags | (_MULTI_CONN if self.multi_conn else 0))


@dataclass(frozen=True)
class Agreement:
    export: str
    structured: bool
    allocation: bool


class Handshake:
    """The first export is also the default one, with the empty name."""

    def __init__(
        self, exports: Mapping[str, Export], receive: Callable[[int], bytes], send: Callable[[bytes], object]
    ) -> None:
        self._exports = exports
        self._receive, self._send = receive, send
        self._structured = False
        self._allocation_for: str | None = None

    def run(self) -> Agreement:
        self._send(b"NBDMAGIC" + _OPTION_MAGIC + struct.pack(">H", _FIXED_NEWSTYLE | _NO_ZEROES))
        (client_flags,) = struct.unpack(">I", self._read(4))
        if client_flags & ~(_FIXED_NEWSTYLE | _NO_ZEROES):
            raise HandshakeFailed("unknown client flags")
        for _ in range(_MAX_OPTIONS):
            magic, option, length = struct.unpack(">8sII", self._read(16))
            if magic != _OPTION_MAGIC or length > _MAX_OPTION_BYTES:
                raise HandshakeFailed("a malformed or oversized option")
            payload = self._read(length)
            try:
                chosen = (
                    self._choose(payload, client_flags) if option == _EXPORT_NAME else self._answer(option, payload)
                )
            except struct.error:
                self._reply(option, _INVALID, b"malformed option")
                continue
            if chosen is not None:
                return Agreement(chosen, self._structured, self._allocation_for == chosen)
        raise HandshakeFailed("too many options")

    def _choose(self, name: bytes, client_flags: int) -> str:
        found = self._find(name)
        if found is None:
            raise HandshakeFailed("no such export")
        self._send(self._exports[found].describe() + (b"" if client_flags & _NO_ZEROES else bytes(124)))
        return found

    def _answer(self, option: int, payload: bytes) -> str | None:
        if option in (_INFO, _GO):
            return self._describe(option, payload)
        if option in (_LIST_CONTEXT, _SET_CONTEXT):
            self._contexts(option, payload)
        elif option not in (_ABORT, _LIST, _STRUCTURED_REPLY):
            self._reply(option, _UNSUPPORTED)
        elif option == _ABORT:
            self._reply(option, _ACK)
            raise HandshakeFailed("the client left")
        elif payload:
            self._reply(option, _INVALID, b"this option takes no data")
        else:
            for name in self._exports if option == _LIST else ():
                self._reply(option, _SERVER, struct.pack(">I", len(name.encode())) + name.encode())
            self._structured |= option == _STRUCTURED_REPLY
            self._reply(option, _ACK)
        return None

    def _describe(self, option: int, payload: bytes) -> str | None:
        name, rest = _split_string(payload)
        struct.unpack(f">H{struct.unpack_from('>H', rest)[0]}H", rest)
        found = self._find_or_refuse(option, name)
        if found is None:
            return None
        self._reply(option, _INFO_REPLY, struct.pack(">H", 0) + self._exports[found].describe())
        self._reply(option, _INFO_REPLY, struct.pack(">HIII", 3, 1, 4096, _MAX_PAYLOAD_BYTES))
        self._reply(option, _ACK)
        return found if option == _GO else None

    def _contexts(self, option: int, payload: bytes) -> None:
        if option == _SET_CONTEXT:
            self._allocation_for = None
        name, rest = _split_string(payload)
        queries, (count,), rest = [], struct.unpack_from(">I", rest), rest[4:]
        for _ in range(count):
            query, rest = _split_string(rest)
            queries.append(query)
        if rest or (option == _SET_CONTEXT and not self._structured):
            self._reply(option, _INVALID, b"contexts need structured replies and a well-formed list")
            return
        found = self._find_or_refuse(option, name)
        if found is None:
            return
        if _ALLOCATION in queries or (option == _LIST_CONTEXT and (not queries or b"base:" in queries)):
            self._reply(option, _CONTEXT, struct.pack(">I", _ALLOCATION_ID * (option == _SET_CONTEXT)) + _ALLOCATION)
            if option == _SET_CONTEXT:
                self._allocation_for = found
        self._reply(option, _ACK)

    def _find(self, name: bytes) -> str | None:
        return next((known for known in self._exports if not name or known.encode() == name), None)

    def _find_or_refuse(self, option: int, name: bytes) -> str | None:
        found = self._find(name)
        if found is None:
            self._reply(option, _UNKNOWN, f"no such export; this socket has {', '.join(self._exports)}".encode())
        return found

    def _reply(self, option: int, kind: int, payload: bytes = b"") -> None:
        self._send(struct.pack(">QIII", _REPLY_MAGIC, option, kind, len(payload)) + payload)

    def _read(self, length: int) -> bytes:
        data = b""
        while len(data) < length:
            if not (more := self._receive(length - len(data))):
                raise HandshakeFailed("the client left")
            data += more
        return data


def _split_string(payload: bytes) -> tuple[bytes, bytes]:
    (length,) = struct.unpack_from(">I", payload)
    if length > len(payload) - 4:
        raise struct.error("a string runs past its option")
    return payload[4 : 4 + length], payload[4 + length :]
