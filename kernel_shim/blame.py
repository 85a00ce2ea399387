"""Blaming a crash on the mapped file that caused it."""

import os
from pathlib import Path

from volrep.kernel_shim.native import ffi, lib


class Blame:
    """If a thread crashes within this context, the eight bytes of `verdict` are first written to `fd` at `offset`.

    If that fails, the file at `path` is left as one zero byte.
    """

    def __init__(self, fd: int, offset: int, verdict: bytes, path: Path) -> None:
        self._path = ffi.new("char[]", os.fsencode(path))
        self._blame = ffi.new("struct vr_blame *", [fd, offset, verdict, self._path])

    def __enter__(self) -> None:
        lib.vr_blame_crashes_on(self._blame)

    def __exit__(self, *_: object) -> None:
        lib.vr_blame_crashes_on(ffi.NULL)

    def condemn(self) -> bool:
        """Does now what a crash would do, and returns whether the disk took it."""
        return bool(lib.vr_condemn(self._blame) == 0)

    def disarm(self) -> None:
        """Call before `fd` is closed, or `path` comes to name another file."""
        self._blame.fd, self._path[0] = -1, b"\0"
