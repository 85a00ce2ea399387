"""An NBD client that sends whatever it is told to, written from the specification alone."""

import socket
import struct
from typing import NamedTuple

READ, WRITE, DISC, FLUSH, TRIM, CACHE, WRITE_ZEROES, BLOCK_STATUS = range(8)
FUA, NO_HOLE, REQ_ONE = 1, 2, 8
EXPORT_NAME, ABORT, LIST, STARTTLS, INFO, GO, STRUCTURED_REPLY, LIST_CONTEXT, SET_CONTEXT = 1, 2, 3, 5, 6, 7, 8, 9, 10
ACK, SERVER, INFO_REPLY, CONTEXT = 1, 2, 3, 4
UNSUPPORTED, INVALID, UNKNOWN = 2**31 + 1, 2**31 + 3, 2**31 + 6
EPERM, EIO, EINVAL, ENOSPC, EOVERFLOW = 1, 5, 22, 28, 75


class Reply(NamedTuple):
    cookie: int
    error: int
    data: bytes
    structured: bool


def string(text):
    return struct.pack(">I", len(text)) + text


def option_bytes(option, payload=b""):
    return b"IHAVEOPT" + struct.pack(">II", option, len(payload)) + payload


def export_query(name):
    return string(name) + bytes(2)


def context_query(name, *queries):
    return string(name) + struct.pack(">I", len(queries)) + b"".join(map(string, queries))


def request_bytes(kind, offset=0, length=0, flags=0, cookie=0):
    return struct.pack(">IHHQQI", 0x25609513, flags, kind, cookie, offset, length)


class Client:
    def __init__(self, path, flags=3):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(60)
        self.socket.connect(path)
        self._cookie, self._read_lengths = 0, {}
        assert self.receive(18) == b"NBDMAGICIHAVEOPT\0\3"
        self.socket.sendall(struct.pack(">I", flags))

    def __del__(self):
        self.socket.close()

    def receive(self, length):
        data = bytearray()
        while len(data) < length:
            if not (more := self.socket.recv(min(length - len(data), 1 << 20))):
                raise ConnectionResetError
            data += more
        return bytes(data)

    def is_closed(self):
        """Waits until the server says something or hangs up."""
        try:
            return not self.socket.recv(1, socket.MSG_PEEK)
        except ConnectionResetError:
            return True

    def option(self, option, payload=b""):
        """The replies, as (kind, payload), up to the final one."""
        self.socket.sendall(option_bytes(option, payload))
        replies = []
        while not replies or replies[-1][0] in (SERVER, INFO_REPLY, CONTEXT):
            magic, answered, kind, length = struct.unpack(">QIII", self.receive(20))
            assert (magic, answered) == (0x3E889045565A9, option)
            replies.append((kind, self.receive(length)))
        return replies

    def go(self, name=b"", structured=False):
        if structured:
            assert self.option(STRUCTURED_REPLY) == [(ACK, b"")]
            assert self.option(SET_CONTEXT, context_query(name, b"base:allocation"))[0][0] == CONTEXT
        assert self.option(GO, export_query(name))[-1][0] == ACK
        return self

    def send(self, kind, offset=0, length=0, flags=0, data=b""):
        self._cookie += 1
        if kind == READ:
            self._read_lengths[self._cookie] = length
        self.socket.sendall(request_bytes(kind, offset, length or len(data), flags, self._cookie) + data)
        return self._cookie

    def reply(self):
        if (magic := self.receive(4)) == bytes.fromhex("67446698"):
            error, cookie = struct.unpack(">IQ", self.receive(12))
            return Reply(cookie, error, b"" if error else self.receive(self._read_lengths.pop(cookie, 0)), False)
        assert magic == bytes.fromhex("668e33ef")
        done, kind, cookie, length = struct.unpack(">HHQI", self.receive(16))
        payload = self.receive(length)
        assert done == 1
        if kind == 32769:
            return Reply(cookie, int.from_bytes(payload[:4], "big"), b"", True)
        return Reply(cookie, 0, payload[{0: 0, 1: 8, 5: 4}[kind] :], True)

    def ask(self, *request, **details):
        cookie, reply = self.send(*request, **details), self.reply()
        assert reply.cookie == cookie
        return reply

    def write(self, offset, data, flags=0):
        return self.ask(WRITE, offset, flags=flags, data=data).error

    def read(self, offset, length):
        reply = self.ask(READ, offset, length)
        assert not reply.error
        return reply.data
