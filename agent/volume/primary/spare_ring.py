"""Memory for a ring, taken from the kernel before a switchover. In the pause that would be the longest step."""

import contextlib
import mmap
import os
import threading
from collections.abc import Iterator

_KEPT_SECONDS = 30


class SpareRings:
    """By volume. One that no primary has used after a while is given back, as its switchover has failed."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._spares: dict[str, tuple[int, threading.Timer]] = {}

    def prepare(self, volume: str, ring_bytes: int) -> None:
        """If this fails, the ring is made when the primary opens, as it is after a failover."""
        self._discard(volume)
        with contextlib.suppress(OSError), open(os.memfd_create("volrep-ring"), "r+b", buffering=0) as memory:
            memory.truncate(ring_bytes)
            mmap.mmap(memory.fileno(), ring_bytes, mmap.MAP_SHARED | mmap.MAP_POPULATE).close()
            expiry = threading.Timer(_KEPT_SECONDS, self._discard, [volume])
            expiry.daemon = True
            with self._lock:
                self._spares[volume] = os.dup(memory.fileno()), expiry
            expiry.start()

    @contextlib.contextmanager
    def taken(self, volume: str) -> Iterator[list[int]]:
        """One descriptor of memory that is all zeros, or none."""
        with self._lock:
            spare = self._spares.pop(volume, None)
        if spare is None:
            yield []
            return
        fd, expiry = spare
        expiry.cancel()
        try:
            yield [fd]
        finally:
            os.close(fd)

    def _discard(self, volume: str) -> None:
        with self.taken(volume):
            pass
