"""A node's volume over NBD.

Unlike a path or a device, a socket cannot turn into a bare image or another test's disk when the role changes, and a
request on it can be given up.
"""

import contextlib
import os
import socket
import struct
from urllib.parse import parse_qs, urlsplit

_READ, _WRITE, _FLUSH = 0, 1, 3
_FIXED_NEWSTYLE_NO_ZEROES, _EXPORT_NAME, _READ_ONLY = 3, 1, 2
_REQUEST_MAGIC, _REPLY_MAGIC = 0x25609513, 0x67446698


class Connection:
    """One request at a time. A failed request raises OSError."""

    def __init__(self, connected, export):
        self._socket = connected
        assert self._receive(18).startswith(b"NBDMAGICIHAVEOPT")
        option = b"IHAVEOPT" + struct.pack(">II", _EXPORT_NAME, len(export)) + export.encode()
        connected.sendall(struct.pack(">I", _FIXED_NEWSTYLE_NO_ZEROES) + option)
        self.size_bytes, flags = struct.unpack(">QH", self._receive(10))
        self.is_writable = not flags & _READ_ONLY

    def read(self, offset, length):
        self._request(_READ, offset, length)
        return self._receive(length)

    def write(self, offset, data):
        self._request(_WRITE, offset, len(data), data)

    def flush(self):
        self._request(_FLUSH, 0, 0)

    def _request(self, kind, offset, length, data=b""):
        self._socket.sendall(struct.pack(">IHHQQI", _REQUEST_MAGIC, 0, kind, 0, offset, length) + data)
        magic, error, _ = struct.unpack(">IIQ", self._receive(16))
        assert magic == _REPLY_MAGIC
        if error:
            raise OSError(error, os.strerror(error))

    def _receive(self, length):
        data = bytearray()
        while len(data) < length:
            if not (more := self._socket.recv(length - len(data))):
                raise ConnectionResetError
            data += more
        return bytes(data)


class Export:
    """Make it while the node is well. It then needs no agent, and lasts through restarts and changes of role."""

    def __init__(self, node, name="v", disk=0):
        uri = urlsplit(node.frontend("nbd", name, disk))
        self._name, (self._path,) = uri.path.lstrip("/"), parse_qs(uri.query)["socket"]

    @contextlib.contextmanager
    def connect(self, seconds=30):
        with socket.socket(socket.AF_UNIX) as connected:
            connected.settimeout(seconds)
            connected.connect(self._path)
            yield Connection(connected, self._name)

    def put(self, offset, data):
        """Writes and flushes."""
        with self.connect() as disk:
            disk.write(offset, data)
            disk.flush()

    def get(self, offset, length):
        with self.connect() as disk:
            return disk.read(offset, length)

    def accepts(self, offset, data):
        """Whether a write and its flush succeed just now."""
        with contextlib.suppress(OSError), self.connect(5) as disk:
            if disk.is_writable:
                disk.write(offset, data)
                disk.flush()
                return True
        return False
