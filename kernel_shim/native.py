"""The C extension, and the two things every wrapper needs."""

import os
from typing import Any

from volrep.kernel_shim._native import ffi, lib

__all__ = ["Buffer", "check", "ffi", "lib", "pointer", "scratch"]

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
    return ffi.from_buffer(f"{kind}[]", buffer)
