"""What a running backup does about its checksums: it builds those that it lacks, and heals what has failed them."""

import contextlib
import logging
import time
from array import array
from collections.abc import Iterator
from itertools import islice

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.units import about_size
from volrep.agent.replication.backup import checking, scanning
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.rpc.call import Call
from volrep.agent.store.blocks import Blocks, all_blocks, bytes_in
from volrep.agent.volume.backup.downlink import Downlink
from volrep.agent.volume.calls import MOST_REPORTED_BLOCKS, ReportDamage
from volrep.agent.volume.context import Context
from volrep.kernel_shim.patches import Patch, data_bytes_of, table_from_blocks

# For each upkeep, which a change of role has to wait for.
_BUILD_SECONDS, _BUILD_BYTES, _HEAL_SECONDS = 0.25, 256 << 20, 0.5
_YIELD_SECONDS = 0.0005  # a lock that is taken again at once never reaches the link's thread
_log = logging.getLogger(__name__)


class Integrity:
    def __init__(self, context: Context, replica: Replica, downlink: Downlink) -> None:
        self._cluster, self._replica, self._downlink = context.cluster, replica, downlink
        self._builder, self._lost_points = scanning.Builder(replica), set[int]()
        self._heal_from, self._has_reported = 0, False
        self.is_closed = False

    @property
    def bad_blocks(self) -> Blocks:
        """Those of the image that are known to be damaged or unreadable."""
        checked = self._replica.checked
        return (checked.damaged | checked.unreadable) & all_blocks(self._replica.state.sizes)

    @property
    def damaged_points(self) -> int:
        """How many of the recovery points that still exist were damaged in themselves at the last scan."""
        return sum(point.number in self._lost_points for point in self._replica.cow.points) if self._lost_points else 0

    def upkeep(self) -> None:
        try:
            self._heal()
            self._build()
        except OSError as error:
            self._downlink.fail(error)

    def scan(self, call: Call) -> scanning.Findings:
        replica, name = self._replica, self._downlink.descriptor.name

        @contextlib.contextmanager
        def step(activity: str, done_bytes: int = 0, total_bytes: int = 0) -> Iterator[None]:
            call.progress(activity, done_bytes, total_bytes)
            time.sleep(_YIELD_SECONDS)
            with replica.lock:
                if self.is_closed:
                    raise VolrepError(f"This node has stopped being a backup of {name}. See `volrep status {name}`.")
                if not replica.state.whole:
                    raise VolrepError(
                        f"This copy of {name} is not a whole image: it has not been seeded yet, or another process "
                        f"has changed it. See `volrep status {name}`."
                    )
                yield

        try:
            found = scanning.scan(replica, step)
        except OSError as error:
            raise VolrepError(f"This copy of {name} cannot be read: {describe(error)}. Check its disk.") from None
        with step("saving the checksums"):
            try:
                replica.save_checksums()
            except OSError as error:
                if not replica.state.quiet:  # the image may have lost pages, so the link must not build on them
                    self._downlink.fail(error)
        # Damage to the image reaches the points too, and they are healed with it.
        self._lost_points = set() if found.damaged or found.unreadable else {point.number for point in found.points}
        if self.bad_blocks:
            self._report(b"")
        return found

    def _build(self) -> None:
        deadline, read_bytes = time.monotonic() + _BUILD_SECONDS, 0
        salt = (table := self._replica.checked.table).salt
        while self._builder.has_work and read_bytes < _BUILD_BYTES and time.monotonic() < deadline:
            if table.salt != salt:  # its file has failed, so the build would only begin again and again
                return
            if self._downlink.failure or not self._replica.lock.acquire(timeout=_BUILD_SECONDS):
                return
            try:
                read_bytes += self._builder.step()
            finally:
                self._replica.lock.release()
            time.sleep(_YIELD_SECONDS * bool(read_bytes))

    def _heal(self) -> None:
        """Takes from the primary only what matches a checksum here, so its own rot or later writes do no harm."""
        replica, deadline, healed = self._replica, time.monotonic() + _HEAL_SECONDS, Blocks()
        if not (bad := self.bad_blocks) or self._heal_from > bad.max():
            self._heal_from = 0
        while bad and self._heal_from <= bad.max() and time.monotonic() < deadline:
            asked = array("Q", islice(bad.iter_equal_or_larger(self._heal_from), MOST_REPORTED_BLOCKS))
            table, self._heal_from = table_from_blocks(asked, replica.state.sizes), asked[-1] + 1
            if (data := self._report(table)) is None or len(data) != data_bytes_of(table):
                break
            with replica.lock:
                healed |= checking.restore(replica, Patch(table, data))
        if healed:
            name = self._downlink.descriptor.name
            _log.warning("%s: %s of damaged blocks were healed from the primary", name, about_size(bytes_in(healed)))
        if healed or (self._has_reported and not self.bad_blocks):
            self._report(b"")

    def _report(self, table: bytes) -> bytes | None:
        """Tells the primary how much is damaged, and returns what it has for the table."""
        cluster, descriptor, size_bytes = self._cluster, self._downlink.descriptor, bytes_in(self.bad_blocks)
        if not cluster.is_online(descriptor.primary):
            return None
        self._has_reported = bool(size_bytes)
        request = ReportDamage(descriptor.id, cluster.me, size_bytes, table)
        return cluster.ask_each([descriptor.primary], request, _HEAL_SECONDS).get(descriptor.primary)
