"""A primary's shared memory for its heads: the keeper's servers write their journals there, and the agent its rules."""

import socket
import time
from typing import Any, NamedTuple

from volrep.kernel_shim.capture import Capture
from volrep.kernel_shim.native import check, ffi, lib, shared_struct

MAX_HEADS: int = lib.VR_MAX_HEADS

_BUSY = 2**64 - 1


class Seat(NamedTuple):
    """A head's place in the table."""

    number: int
    session: int


class HeadTable:
    """The descriptor stays the caller's. One thread at a time may change the seats. Times are CLOCK_BOOTTIME."""

    def __init__(self, memory_fd: int) -> None:
        self.memory = shared_struct(memory_fd, "struct vr_heads")
        self._heads = self.memory.heads

    @property
    def start(self) -> int | None:
        """The offset from which the table is right, or None until `begin`."""
        return int(self.memory.start) if self.memory.is_filled else None

    def begin(self, offset: int) -> None:
        _store(self.memory, "start", offset)
        _store(self.memory, "is_filled", 1)

    def seats(self) -> dict[str, Seat]:
        taken = ((number, head) for number, head in enumerate(self._heads) if head.session)
        return {ffi.string(head.node).decode(): Seat(number, head.session) for number, head in taken}

    def seat(self, number: int, node: str, session: int, counter: int, failed_counter: int) -> None:
        """No server may be running for it. The session comes last, so an agent that dies here leaves the seat free."""
        head = self._heads[number]
        self.free(number)
        head.node, head.first_counter, head.failed_counter, head.entries = node.encode(), counter, failed_counter, 0
        head.heard_at_ns = 0
        _store(head, "session", session)

    def free(self, number: int) -> None:
        self.allow_reads(number, False)
        _store(self._heads[number], "session", 0)

    def counters_at(self, number: int, offset: int) -> tuple[int | None, int]:
        """Of the head's last write before `offset`, unless that is too long ago, and of its last failed one."""
        counter = lib.vr_head_counter_at(self._heads + number, offset)
        return None if counter < 0 else counter, _load(self._heads[number], "failed_counter")

    def heard_at_ns(self, number: int) -> int:
        heard_at_ns = _load(self._heads[number], "heard_at_ns")
        return time.clock_gettime_ns(time.CLOCK_BOOTTIME) if heard_at_ns == _BUSY else heard_at_ns

    def set_write_through(self, write_through: bool) -> None:
        _store(self.memory, "write_through", int(write_through))

    def allow_reads(self, number: int, may_read: bool) -> None:
        """Whether the head gets read leases. When that ends, no head gets a reply until its last lease has run out."""
        head = self._heads[number]
        _store(head, "may_read", int(may_read))
        if not may_read:
            _store(self.memory, "replies_wait_until_ns", max(self.replies_wait_until_ns, self.reads_until_ns(number)))

    def reads_until_ns(self, number: int) -> int:
        return _load(self._heads[number], "reads_until_ns")

    @property
    def replies_wait_until_ns(self) -> int:
        return _load(self.memory, "replies_wait_until_ns")


class HeadServer:
    """Serves one head's link in the keeper. Owns the connection, also if it fails to start."""

    def __init__(self, connection: socket.socket, capture: Capture, table: HeadTable, number: int) -> None:
        self._connection, self._table, handle = connection, table, ffi.new("struct vr_head_server **")
        try:
            connection.setblocking(True)
            check(lib.vr_head_server_start(handle, connection.fileno(), capture.handle, table.memory, number))
        except BaseException:
            connection.close()
            raise
        self._server = handle[0]

    def stop(self) -> None:
        """When this returns, nothing more of that link reaches the volume."""
        server, self._server = self._server, None
        lib.vr_head_server_stop(server)
        self._connection.close()


def _load(struct: Any, field: str) -> int:
    return int(lib.vr_load(ffi.addressof(struct, field)))


def _store(struct: Any, field: str, value: int) -> None:
    lib.vr_store(ffi.addressof(struct, field), value)
