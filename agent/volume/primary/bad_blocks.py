"""Healing the blocks that applications could not read on the primary, while their reads wait in the keeper."""

import errno
import logging
import threading
import time
from collections.abc import Callable

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.units import about_size
from volrep.agent.store.blocks import Blocks, blocks_in, bytes_in, extents_of, first_of
from volrep.agent.volume.primary.context import PrimaryContext
from volrep.kernel_shim.patches import Extent, table_of

_READ_LIMIT_NS = 15_000_000_000
_HEALING_SECONDS, _RETRY_SECONDS = 4.0, 10.0
_LARGEST_FOLIO_BYTES = 2 << 20
_PORTION_BLOCKS, _MOST_REMEMBERED = 32, 1 << 16
_log = logging.getLogger(__name__)


class BadBlocks:
    """`heal` rewrites blocks within some seconds, and returns those that it could not.

    `unhealed` are tried again now and then, as a backup may have come back or an application may have written them.
    """

    def __init__(self, shared: PrimaryContext, heal: Callable[[Blocks, float], Blocks]) -> None:
        self.unhealed = Blocks()
        self._shared, self._ring, self._heal = shared, shared.ring, heal
        self._worker: threading.Thread | None = None
        self._retry_at, self._is_stopped = 0.0, False
        self._starting = threading.Lock()
        self._ring.limit_healing(_READ_LIMIT_NS)

    def look(self) -> None:
        """Call it whenever the ring's bell has rung, and every few seconds. It never waits."""
        if self._ring.unreadable() or (self.unhealed and time.monotonic() >= self._retry_at):
            with self._starting:
                if not self._worker and not self._is_stopped:
                    self._worker = threading.Thread(target=self._work, name="healer", daemon=True)
                    self._worker.start()

    def stop(self) -> None:
        """On return nothing here uses the images."""
        with self._starting:
            self._is_stopped, worker = True, self._worker
        if worker:
            worker.join()

    def _work(self) -> None:
        """The read goes on before the sync, from the page cache. A disk that has died then fails that sync."""
        shared, ring, asked = self._shared, self._ring, self._ring.unreadable()
        try:
            with shared.watchdog.watch("healing blocks that cannot be read"):
                shared.look_for_bypass()  # an image that was cut short cannot be read either
                has_bad_blocks = self._heal_around(asked.extent) if asked else self._heal_among(self.unhealed.copy())
                if asked and not self.unhealed.intersect(blocks_in([asked.extent])):
                    ring.answer_unreadable(asked.number)
                if has_bad_blocks:
                    shared.source.sync_disks()
        except VolrepError as error:
            _log.error("%s: blocks that cannot be read are not healed: %s", shared.descriptor.name, describe(error))
        except OSError as error:
            if error.errno in (errno.EIO, errno.EROFS) and not ring.is_fenced:
                ring.suspend_after(errno.EIO)
                shared.health.note(error)
        if asked:
            ring.answer_unreadable(asked.number)
        self._retry_at = time.monotonic() + _RETRY_SECONDS
        with self._starting:
            self._worker = None
        self.look()

    def _heal_around(self, extent: Extent) -> bool:
        """The page cache fails a read for a bad block anywhere in the same folio, so the neighbours count too."""
        size_bytes = self._shared.source.disks.sizes[extent.disk]
        start, end = extent.offset, extent.offset + extent.length
        start, end = start - start % _LARGEST_FOLIO_BYTES, min(end + -end % _LARGEST_FOLIO_BYTES, size_bytes)
        wanted = blocks_in([extent])
        return self._heal_among(wanted, blocks_in([Extent(start, max(0, end - start), extent.disk)]) - wanted)

    def _heal_among(self, *candidates: Blocks) -> bool:
        """Returns whether any was bad. Each try at a bad block can take a disk seconds, so it gets just one."""
        disks, deadline, has_found = self._shared.source.disks, time.monotonic() + _HEALING_SECONDS, False
        for blocks in candidates:
            while blocks and time.monotonic() < deadline and not self._is_stopped:
                portion = first_of(blocks, _PORTION_BLOCKS)
                blocks -= portion
                rows = [extent for block in portion for extent in extents_of(Blocks([block]), disks.sizes)]
                bad = blocks_in(disks.read_uncached(table_of(rows))[1])
                known, self.unhealed = self.unhealed, first_of(self.unhealed - portion | bad, _MOST_REMEMBERED)
                if bad:
                    has_found = True
                    self._rewrite(bad, is_news=not bad.issubset(known))
        return has_found

    def _rewrite(self, bad: Blocks, *, is_news: bool) -> None:
        name, left = self._shared.descriptor.name, self._heal(bad, _HEALING_SECONDS)
        if healed := bad - left:
            self.unhealed = self.unhealed - healed
            self._ring.count_healed(bytes_in(healed))
            _log.warning("%s: %s could not be read, and has been rewritten from a backup", name, self._describe(healed))
        if left and is_news:
            _log.error("%s: %s cannot be read, and no backup can supply that", name, self._describe(left))

    def _describe(self, blocks: Blocks) -> str:
        first = next(extents_of(blocks, self._shared.source.disks.sizes))
        return f"{about_size(bytes_in(blocks))} from byte {first.offset} of disk {first.disk}"
