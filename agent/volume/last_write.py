"""Notes of when this node last wrote its images, which tell its own writes from anyone else's.

A note lies in memory, so it costs no I/O and outlives a kill. After a power cut it is simply gone.
"""

import contextlib
import os
from collections.abc import Iterator, Sequence

from volrep.agent.store.disks import ImageDisks
from volrep.kernel_shim.images import is_device, size_of, writer_for
from volrep.kernel_shim.mounts import mounts
from volrep.kernel_shim.notes import NOTE_BYTES, open_note, read_note
from volrep.kernel_shim.patches import Patch

_WRITING = 2**64 - 1
_REMOTE_FILESYSTEMS = ("nfs", "cifs", "smb", "ceph", "fuse", "9p", "virtiofs", "gfs", "ocfs", "lustre")


class Bypass:
    """Finds writes that reached a primary's image by another way than its frontends, such as a hard link or another
    mount namespace. The shim notes the time of its own last write, so a later one is someone else's.

    `opening_ns` is the note as the stream found it. Until the shim has replaced that, it says nothing of the images.
    """

    def __init__(self, fds: Sequence[int], note: str, opening_ns: int = 0) -> None:
        self._files, self._note = _with_local_times(fds), note
        modified_ns = _modified_ns(self._files)
        self._excused_ns = modified_ns if read_note(note) == opening_ns else 0

    def has_happened(self) -> bool:
        """Reports each time once."""
        modified_ns = _modified_ns(self._files)
        if (noted_ns := read_note(self._note)) is None:
            return False
        happened, self._excused_ns = modified_ns > noted_ns and modified_ns != self._excused_ns, modified_ns
        return happened


class NotedDisks(ImageDisks):
    def __init__(self, fds: Sequence[int], note: str) -> None:
        super().__init__([writer_for(fd) for fd in fds], [size_of(fd) for fd in fds])
        self._path, self._note = note, open_note(note)
        self._files = _with_local_times(self.fds)
        self.changed_by_another = 0 < (read_note(note) or 0) < _modified_ns(self._files)

    def apply(self, patch: Patch) -> None:
        with self._writing():
            super().apply(patch)

    def grow(self, sizes: Sequence[int]) -> None:
        with self._writing():
            super().grow(sizes)

    def cut_back(self, sizes: Sequence[int]) -> None:
        with self._writing():
            super().cut_back(sizes)

    def take_note(self) -> None:
        self._write_note(_modified_ns(self._files))

    def drop_note(self) -> None:
        """For when the stored state knows the times."""
        with contextlib.suppress(OSError):
            os.unlink(self._path)

    def close(self) -> None:
        super().close()
        if self._note >= 0:
            os.close(self._note)
        self._note = -1

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        self._write_note(_WRITING)
        try:
            yield
        finally:
            self.take_note()

    def _write_note(self, time_ns: int) -> None:
        if self._note >= 0:
            os.pwrite(self._note, time_ns.to_bytes(NOTE_BYTES, "little"), 0)


def _with_local_times(fds: Sequence[int]) -> list[int]:
    """A device has no times, and a network filesystem sets them later, by another clock."""
    remote = {mount.device_number for mount in mounts() if mount.filesystem.startswith(_REMOTE_FILESYSTEMS)}
    return [fd for fd in fds if not is_device(fd) and os.fstat(fd).st_dev not in remote]


def _modified_ns(fds: Sequence[int]) -> int:
    return max((max(0, os.fstat(fd).st_mtime_ns) for fd in fds), default=0)
