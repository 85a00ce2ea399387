"""The C extension, and what its wrappers share."""

import functools
import mmap
import os
from typing import Any

from volrep.kernel_shim._native import ffi, lib

__all__ = ["Buffer", "check", "ffi", "lib", "pointer", "scratch", "shared_struct"]

Buffer = bytes | bytearray | memoryview

_allocate = ffi.new_allocator(should_clear_after_alloc=False)


def check(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def scratch(length: int) -> memoryview:
    """Uninitialised memory, aligned for O_DIRECT."""
    memory = _allocate("char[]", length + 4096)
    skip = -int(ffi.cast("uintptr_t", memory)) % 4096
    return memoryview(ffi.buffer(memory))[skip : skip + length]


def pointer(buffer: Buffer, kind: str = "char") -> Any:
    return ffi.from_buffer(_array_of(kind), buffer)


@functools.cache
def _array_of(kind: str) -> Any:
    return ffi.typeof(f"{kind}[]")


def shared_struct(memory_fd: int, kind: str) -> Any:
    """A pointer to a struct in shared memory, which begins as zeros and stays mapped while it is referred to."""
    os.ftruncate(memory_fd, max(os.fstat(memory_fd).st_size, size_bytes := ffi.sizeof(kind)))
    return ffi.from_buffer(f"{kind} *", mmap.mmap(memory_fd, size_bytes))
