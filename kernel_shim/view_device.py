"""A device whose operations run in Python, for frontends that no application's only copy depends on."""

import errno
from collections.abc import Callable
from typing import Any, Protocol

from volrep.kernel_shim.native import Buffer, ffi, lib


class Backing(Protocol):
    def read(self, offset: int, length: int) -> Buffer: ...

    def write(self, offset: int, length: int, data: Buffer | None) -> None:
        """Zeroes the range if `data` is None."""

    def seek(self, offset: int, hole: bool) -> int: ...


class ViewDevice:
    """Must outlive the frontends that serve `pointer`."""

    def __init__(self, backing: Backing, size_bytes: int, *, read_only: bool) -> None:
        self._handle = ffi.new_handle(backing)
        operations = [lib.view_read, lib.view_write, lib.view_zero, lib.view_flush, lib.view_seek]
        self.pointer = ffi.new("struct vr_device *", [*operations, self._handle, size_bytes, read_only, -1])


def _call(handle: Any, operation: Callable[[Backing], int | None]) -> int:
    try:
        return operation(ffi.from_handle(handle)) or 0
    except OSError as error:
        return -(error.errno or errno.EIO)


def view_read(handle: Any, buffer: Any, offset: int, length: int, _nowait: int) -> int:
    return _call(handle, lambda backing: ffi.memmove(buffer, backing.read(offset, length), length))


def view_write(handle: Any, buffer: Any, offset: int, length: int) -> int:
    return _call(handle, lambda backing: backing.write(offset, length, memoryview(ffi.buffer(buffer, length))))


def view_zero(handle: Any, offset: int, length: int, _keep_allocated: int) -> int:
    return _call(handle, lambda backing: backing.write(offset, length, None))


def view_flush(_handle: Any) -> int:
    """A view is thrown away, so there is nothing to make durable."""
    return 0


def view_seek(handle: Any, offset: int, hole: int) -> int:
    return _call(handle, lambda backing: backing.seek(offset, bool(hole)))


for _operation in (view_read, view_write, view_zero, view_flush, view_seek):
    ffi.def_extern(error=-errno.EIO)(_operation)
