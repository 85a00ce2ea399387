"""The demo's way into a volume: its block device where there is one, otherwise NBD."""

import contextlib
import mmap
import os
import socket
import struct
from collections.abc import Iterator
from typing import Any, Protocol
from urllib.parse import unquote, urlsplit

from volrep.agent.base.errors import VolrepError

_CHUNK_BYTES = 1 << 20
_ANSWER_SECONDS = 30
_FIXED_NEWSTYLE_WITHOUT_ZEROES, _EXPORT_NAME = 3, 1
_REQUEST_MAGIC, _READ, _WRITE, _FLUSH = 0x25609513, 0, 1, 3


class Disk(Protocol):
    def read(self, offset: int, length: int) -> bytes: ...
    def write(self, offset: int, data: bytes) -> None: ...
    def flush(self) -> None: ...


class _Device:
    """Direct I/O, so that writes reach the volume in the order in which they were made."""

    def __init__(self, fd: int) -> None:
        self._fd, self._aligned = fd, memoryview(mmap.mmap(-1, _CHUNK_BYTES))

    def read(self, offset: int, length: int) -> bytes:
        return bytes(self._aligned[: os.preadv(self._fd, [self._aligned[:length]], offset)])

    def write(self, offset: int, data: bytes) -> None:
        self._aligned[: len(data)] = data
        os.pwrite(self._fd, self._aligned[: len(data)], offset)

    def flush(self) -> None:
        os.fdatasync(self._fd)


class _NbdClient:
    """One request at a time. libnbd's bindings cannot be installed with pip, and the demo must need nothing else."""

    def __init__(self, connection: socket.socket, export: bytes) -> None:
        self._connection = connection
        self._receive(18)
        option = struct.pack(">I8sII", _FIXED_NEWSTYLE_WITHOUT_ZEROES, b"IHAVEOPT", _EXPORT_NAME, len(export))
        connection.sendall(option + export)
        self._receive(10)

    def read(self, offset: int, length: int) -> bytes:
        self._request(_READ, offset, length)
        return self._receive(length)

    def write(self, offset: int, data: bytes) -> None:
        self._request(_WRITE, offset, len(data), data)

    def flush(self) -> None:
        self._request(_FLUSH, 0, 0)

    def _request(self, kind: int, offset: int, length: int, data: bytes = b"") -> None:
        self._connection.sendall(struct.pack(">IHHQQI", _REQUEST_MAGIC, 0, kind, 0, offset, length) + data)
        if code := struct.unpack(">IIQ", self._receive(16))[1]:
            raise OSError(code, os.strerror(code), "the demo's disk")

    def _receive(self, length: int) -> bytes:
        data = bytearray()
        while len(data) < length:
            if not (part := self._connection.recv(length - len(data))):
                raise VolrepError("The demo's node closed its NBD connection. Run `volrep doctor` to look for a cause.")
            data += part
        return bytes(data)


@contextlib.contextmanager
def open_disk(frontends: dict[str, Any]) -> Iterator[Disk]:
    """Takes a disk as `status --json` describes it."""
    if frontends["device"]:
        fd = os.open(frontends["device"], os.O_RDWR | os.O_DIRECT)
        try:
            yield _Device(fd)
        finally:
            os.close(fd)
        return
    uri = urlsplit(frontends["nbd"])
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_ANSWER_SECONDS)
        connection.connect(unquote(uri.query.removeprefix("socket="), errors="surrogateescape"))
        yield _NbdClient(connection, uri.path.lstrip("/").encode())


def read_whole(frontends: dict[str, Any]) -> bytes:
    size_bytes = frontends["size_bytes"]
    with open_disk(frontends) as disk:
        return b"".join(disk.read(at, min(_CHUNK_BYTES, size_bytes - at)) for at in range(0, size_bytes, _CHUNK_BYTES))
