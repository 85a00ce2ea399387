"""A primary's write path, which lives in the keeper and may have been kept open for an earlier agent."""

import contextlib
import errno
import os
import secrets
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.frontend_names import export_names
from volrep.agent.base.layout import Layout, sync_directory
from volrep.agent.keeper.wire import KeeperClient
from volrep.agent.volume.frontends.served import Frontends, files_for
from volrep.agent.volume.image_watch import ImageWatch
from volrep.agent.volume.images import own_disks, unlock_devices
from volrep.agent.volume.last_write import Bypass
from volrep.agent.volume.local import Home
from volrep.agent.volume.note_paths import note_path
from volrep.agent.volume.primary.replacing import rescue
from volrep.agent.volume.primary.spool import SpooledRing
from volrep.agent.volume.recognition import claimed_images, has_other_files, resume_images
from volrep.kernel_shim.head_table import HeadTable
from volrep.kernel_shim.images import is_device, size_of
from volrep.kernel_shim.mounts import can_mount
from volrep.kernel_shim.patches import Patch, rows
from volrep.kernel_shim.process import may_be_flusher, memory_limit_bytes
from volrep.kernel_shim.ring import Ring

_MIB = 1 << 20
_TIGHT_LIMIT_BYTES = _LARGEST_SPOOL_BYTES = 1 << 30


@dataclass(frozen=True)
class Allowance:
    """Rings and threads are set aside for good, so later volumes get less, and all do under a memory limit."""

    ring_bytes: int
    fuse_threads: int
    direct: bool

    @classmethod
    def for_volume(cls, earlier_volumes: int) -> "Allowance":
        mebibytes = next(
            size for count, size in ((1, 64), (2, 32), (4, 16), (16, 8), (1 << 30, 4)) if earlier_volumes < count
        )
        limit = memory_limit_bytes()
        ring_bytes = min(mebibytes, max(2, (limit or 1 << 40) // 16 // _MIB)) * _MIB
        # Under a limit that a writer may share, dirtying the page cache could wait for that writer's own writeback.
        # A flusher is spared the wait, but under a tight limit it may then find no page at all.
        direct = limit is not None and can_mount() and (limit < _TIGHT_LIMIT_BYTES or not may_be_flusher())
        return cls(ring_bytes, 4 if ring_bytes >= 16 * _MIB else 2 if earlier_volumes < 16 else 1, direct)


class OldKeeper(VolrepError):
    def __init__(self) -> None:
        super().__init__(
            "The primary's data path still runs an earlier release, which cannot heal its image. Run `volrep reload` "
            "there; if that cannot replace it, switch over first, or stop and start that node."
        )


class StreamStart(NamedTuple):
    """The offset at which a new stream begins, and the earliest time that its records may have."""

    offset: int
    earliest_ns: int


class WritePath:
    """`ring` is the shared memory itself. `capture` is the ring with the spool behind it, which the log reads."""

    def __init__(
        self, layout: Layout, keeper: KeeperClient, home: Home, allowance: Allowance,
        stream_start: Callable[[], StreamStart], spare_ring: Sequence[int] = (),
    ) -> None:  # fmt: skip
        descriptor = home.local.descriptor
        self._keeper, self._allowance, self._id = keeper, allowance, descriptor.id
        self._home, self._note = home, note_path(layout, self._id)
        held, fds = keeper.exchange("attach", (), volume=self._id)
        if not (was_open := held is not None):
            self._open_in_keeper(home, stream_start(), spare_ring)
            held, fds = keeper.exchange("attach", (), volume=self._id)
        with contextlib.ExitStack() as received, contextlib.ExitStack() as opened:
            for fd in fds:
                received.callback(os.close, fd)
            if was_open:
                resume_images(home, fds[1:])
                unlock_devices(fds[1:])
            self.ring = Ring(
                os.dup(fds[0]),
                lambda clear: keeper.call("sweep", volume=descriptor.id, clear=clear),
                lambda everywhere: keeper.call("report_gap", volume=descriptor.id, everywhere=everywhere),
            )
            opened.callback(self.ring.close)
            self.disks = opened.enter_context(contextlib.closing(own_disks(fds[1:], self.ring.sizes)))
            self._watch = ImageWatch(home, self.disks.fds)
            files = held["files"] if "files" in held else _released_files(layout, home, offered=held["offered"])
            self.frontends = Frontends(layout, keeper, home, allowance.fuse_threads, files=files)
            self._bypass = Bypass(self.disks.fds, self._note, self.ring.opening.quiet_after_ns)
            spool = SpooledRing(self.ring, home.path, self._spool_bytes(descriptor.settings.log_size))
            self.capture = opened.enter_context(contextlib.closing(spool))
            self._resources = opened.pop_all()

    def set_log_size(self, log_bytes: int) -> None:
        self.capture.resize(self._spool_bytes(log_bytes))

    def announce_growth(self, sizes: list[int]) -> None:
        for disk, size_bytes in enumerate(sizes):
            self._keeper.call("grow", volume=self._id, disk=disk, size_bytes=size_bytes)

    def rewrite(self, patch: Patch, since: int, *, sync: bool) -> list[bool]:
        """Writes each row that no write has touched from position `since` on, and says which. Raises `OldKeeper`."""
        with open(os.memfd_create("volrep-rewrite"), "wb") as data:
            data.write(patch.data)
            data.flush()
            try:
                written: list[bool] | None = self._keeper.exchange(
                    "rewrite", [data.fileno()], volume=self._id, stream=self.ring.stream, since=since, sync=sync,
                    extents=[row[:3] for row in rows(patch.table)],
                )[0]  # fmt: skip
            except OSError as error:
                if error.errno != errno.ENOSYS:
                    raise
                raise OldKeeper from None
        if written is None:  # which is how the first release answers a call that it does not know
            raise OldKeeper
        return written

    def drop_cache(self) -> None:
        for fd in self.disks.fds:
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def open_head_table(self) -> HeadTable:
        _, (memory_fd,) = self._keeper.exchange("heads_memory", (), volume=self._id)
        try:
            return HeadTable(memory_fd)
        finally:
            os.close(memory_fd)

    def serve_head(self, seat: int) -> socket.socket:
        """The keeper serves the requests that are sent to the result."""
        ours, theirs = socket.socketpair()
        with theirs, contextlib.ExitStack() as undo:
            undo.enter_context(ours)
            self._keeper.exchange("serve_head", [theirs.fileno()], volume=self._id, seat=seat)
            undo.pop_all()
        return ours

    def drop_head(self, seat: int) -> None:
        self._keeper.call("drop_head", volume=self._id, seat=seat)

    def was_bypassed(self) -> bool:
        """Whether something has written the images by another way since the last call."""
        return self._bypass.has_happened()

    def check_in_place(self) -> None:
        """Raises `OSError` if a restart would not find the images and the state that are in use. Call it regularly."""
        self._watch.record()
        name = self._home.local.descriptor.name
        for disk in self._watch.displaced():
            raise OSError(
                errno.ESTALE,
                f"{self._watch.describe(disk)}, and what opens that path now is not replicated; "
                f"put it back, or run `volrep switchover {name} --to NODE`",
            )
        if self._watch.has_lost_folder():
            raise OSError(errno.ESTALE, f"{self._home.path} has been replaced or removed; put it back")

    def detach(self) -> None:
        """The keeper keeps the write path open."""
        self._resources.close()

    def close(self, *, settled: bool) -> None:
        lost = filter(self._watch.is_lost, self._watch.displaced())
        rescued = {disk: rescue(self._home, disk, self.disks.fds[disk]) for disk in lost}
        self._watch.close(is_settled=settled, rescued=rescued)
        self.detach()
        self._keeper.call("close", volume=self._id, settled=settled)

    def _spool_bytes(self, log_bytes: int) -> int:
        return 0 if self._allowance.direct else min(log_bytes, _LARGEST_SPOOL_BYTES)

    def _open_in_keeper(self, home: Home, start: StreamStart, spare_ring: Sequence[int]) -> None:
        allowance, stream = self._allowance, secrets.randbits(62) + 1
        with claimed_images(home, exclusive=True) as fds:
            sizes = [_size(home, *found) for found in zip(home.images, fds, home.local.sizes, strict=True)]
            if has_other_files(home, fds):
                home.drop_intent()  # so that every block is compared
            memory = {"ring_bytes": allowance.ring_bytes, "stream": stream, "start": start.offset}
            self._keeper.exchange(
                "open", [*fds, *spare_ring], volume=self._id, sizes=sizes, intent=str(home.intent),
                direct=allowance.direct, note=self._note, memory={**memory, "earliest_ns": start.earliest_ns},
            )  # fmt: skip
        sync_directory(home.path)


def _released_files(layout: Layout, home: Home, *, offered: bool) -> list[str] | None:
    """A keeper of an earlier release does not say where it has mounted them."""
    exports = export_names(home.local.descriptor.name, len(home.images))
    return files_for(layout, home.images, exports) if offered else None


def _size(home: Home, image: str, fd: int, expected_bytes: int) -> int:
    if (size_bytes := size_of(fd)) < expected_bytes:
        raise VolrepError(
            f"{image} has been cut from {expected_bytes} to {size_bytes} bytes, so it is not served and the "
            f"backups are left as they are. Put it back, or run `volrep failover {home.local.descriptor.name}` there."
        )
    return expected_bytes if is_device(fd) else size_bytes
