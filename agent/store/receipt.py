"""A small file beside each store, with what the store cannot tell about itself.

    bytes 0-15    the number of its last commit, and a checksum
    bytes 16-23   a word that condemns it

A store whose newest meta page is lost looks exactly as it did one commit earlier. The number is written after the
commit and is not synced, so it may be too low but never too high. A receipt that is lost or damaged says nothing.
"""

import contextlib
import os
from pathlib import Path

import xxhash

from volrep.kernel_shim.blame import Blame

_VERDICT_AT, _CONDEMNED = 16, b"damaged!"


def path_of(store: Path) -> Path:
    return store.with_name(store.name + "-receipt")


class Receipt:
    """`commit` and `is_condemned` are as the file was found. A crash within `blame` condemns the store."""

    def __init__(self, store: Path) -> None:
        self._fd, found = -1, b""
        with contextlib.suppress(OSError):  # a full disk must not keep a store from opening
            self._fd = os.open(path_of(store), os.O_RDWR | os.O_CREAT, 0o600)
            found = os.pread(self._fd, _VERDICT_AT + len(_CONDEMNED), 0)
        commit = int.from_bytes(found[:8], "little")
        self.commit = commit if found[:_VERDICT_AT] == _encode(commit) else 0
        self.is_condemned = found[_VERDICT_AT:] == _CONDEMNED
        self.blame = Blame(self._fd, _VERDICT_AT, _CONDEMNED, store)

    def note(self, commit: int) -> None:
        with contextlib.suppress(OSError):
            os.pwrite(self._fd, _encode(commit), 0)

    def sync(self) -> None:
        os.fsync(self._fd)

    def close(self) -> None:
        self.blame.disarm()
        fd, self._fd = self._fd, -1
        if fd >= 0:
            os.close(fd)


def _encode(commit: int) -> bytes:
    number = commit.to_bytes(8, "little")
    return number + xxhash.xxh3_64_digest(number)
