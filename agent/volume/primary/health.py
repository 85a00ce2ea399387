"""Telling a primary's failed disk from one that gave a single error."""

import contextlib
import errno
from collections.abc import Callable

from volrep.agent.base.clock import boot_time_seconds
from volrep.agent.base.errors import describe
from volrep.agent.store.disks import Readable
from volrep.kernel_shim.patches import Extent, table_of

_STRIKES = 3
_QUIET_SECONDS = 5.0  # longer than an uplink's pause between attempts, so that its errors count as one spell
_NOT_THE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM, errno.EAGAIN, errno.EMFILE, errno.ENFILE)


def check_alive(disks: Readable) -> None:
    """Raises `OSError` if a disk has gone, which nothing else would notice while it is idle. Bad blocks pass."""
    for disk, size_bytes in enumerate(disks.sizes):
        for offset in (0, size_bytes // 2) if size_bytes else ():
            with contextlib.suppress(OSError):
                disks.read(table_of([Extent(offset, 1, disk)]))
                break
        else:
            disks.read(table_of([Extent(max(0, size_bytes - 1), min(1, size_bytes), disk)]))


class DiskHealth:
    """The disk is suspect from its first error, and has failed when three probes in one spell have found new ones.
    Both end after some seconds without any. A full disk is neither.

    `failed_io` counts the applications' failed changes and syncs. `wake` has the volume's owner begin to probe.
    """

    def __init__(self, failed_io: Callable[[], int], wake: Callable[[], object]) -> None:
        self.failure: str | None = None
        self._failed_io, self._wake = failed_io, wake
        self._noted, self._seen, self._strikes = 0, failed_io(), 0
        self._cause, self._last_error_at = "applications get I/O errors", 0.0

    @property
    def is_suspect(self) -> bool:
        return self._strikes > 0 or self._count() != self._seen

    def look(self) -> None:
        if not self._strikes and self._count() != self._seen:
            self._wake()

    def note(self, error: OSError) -> None:
        """Takes an error that the agent has met on the images or in the volume's folder."""
        if error.errno not in _NOT_THE_DISK:
            self._noted, self._cause = self._noted + 1, describe(error)
            self.look()

    def probe(self, use_disk: Callable[[], None]) -> None:
        try:
            use_disk()
        except OSError as error:
            self.note(error)
        count, now = self._count(), boot_time_seconds()
        if count != self._seen:
            self._strikes, self._seen, self._last_error_at = self._strikes + 1, count, now
        elif now - self._last_error_at >= _QUIET_SECONDS:
            self._strikes = 0
        self.failure = self._cause if self._strikes >= _STRIKES else None

    def _count(self) -> int:
        return self._noted + self._failed_io()
