"""The scrub: a verify that runs by itself in small steps, and repairs only what it can blame.

One thread takes a step on each volume that is due in turn, so a node's disks bear one scrub however many volumes it
serves. The thread exists only while there is work.
"""

import logging
import threading
import time
from dataclasses import dataclass

from msgspec.structs import replace

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.units import about_size
from volrep.agent.operations import scrub_record
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.scrub_record import ScrubRecord
from volrep.agent.store.blocks import blocks_in, bytes_in
from volrep.agent.volume.api import PrimaryHandle, Volume
from volrep.kernel_shim.patches import Extent

_STEP_BYTES = _LEAST_BYTES_PER_SECOND = 8 << 20
_SHARE_OF_INTERVAL = 0.5
_EARLY_NS = 3600 * 10**9
_REST_PER_WORK = 3
_SAVE_SECONDS, _RETRY_SECONDS, _ABSENCE_SECONDS = 30, 5, 600
_log = logging.getLogger(__name__)


@dataclass
class _Pass:
    """`stored` is the record as it was last read or written, and `record` has the steps since."""

    stored: ScrubRecord | None
    record: ScrubRecord
    saved_at: float
    complete_at: float  # when every backup was last streaming
    retry_at: float = 0.0


class Scrubber:
    def __init__(self, agent: Agent) -> None:
        self._agent, self._is_working = agent, False
        self._passes: dict[str, _Pass] = {}

    def look(self) -> None:
        """Call every few seconds, from one thread. It never blocks."""
        if not self._is_working and self._with_work():
            self._is_working = True
            threading.Thread(target=self._work, name="scrub", daemon=True).start()

    def _work(self) -> None:
        while found := self._with_work():
            wanted = sum(sum(volume.descriptor.sizes) / interval for volume, _, interval in found)
            rate = max(_LEAST_BYTES_PER_SECOND, wanted / _SHARE_OF_INTERVAL)
            for volume, primary, interval in found:
                began = time.monotonic()
                done_bytes = self._take_turn(volume, primary, interval)
                took = time.monotonic() - began
                if self._agent.stopping.wait(max(done_bytes / rate - took, min(_REST_PER_WORK * took, _SAVE_SECONDS))):
                    return
        self._is_working = False

    def _with_work(self) -> list[tuple[Volume, PrimaryHandle, float]]:
        found, passes, now = [], {}, time.monotonic()
        for volume in self._agent.volumes:
            if (interval := volume.descriptor.settings.scrub) and (primary := volume.serving) and primary.backups:
                ours = passes[volume.id] = self._pass_of(volume)
                is_unsaved = ours.stored != ours.record and now - ours.saved_at >= _SAVE_SECONDS
                if now >= ours.retry_at and (is_unsaved or ours.record.due_ns(interval) <= time.time_ns()):
                    found.append((volume, primary, interval))
        self._passes = passes
        return found

    def _pass_of(self, volume: Volume) -> _Pass:
        """The first interval begins when a volume is first seen, and so does one that would lie in the future.

        The first pass of each primary comes early, because it confirms the checksums that a backup has built from its
        own disk, as after an upgrade or a switchover. Until then they cannot show that the primary has rotted.
        """
        stored, ours, now_ns = scrub_record.record_in(volume.checks), self._passes.get(volume.id), time.time_ns()
        if ours is None or ours.stored != stored:
            ours = _Pass(stored, stored or ScrubRecord(now_ns), time.monotonic(), time.monotonic())
        ours.record = replace(ours.record, began_ns=min(ours.record.began_ns, now_ns))
        if ours.record.generation != volume.descriptor.generation and not ours.record.is_running:
            early_ns = now_ns + _EARLY_NS
            ours.record = replace(ours.record, early_ns=min(ours.record.early_ns or early_ns, early_ns))
        return ours

    def _take_turn(self, volume: Volume, primary: PrimaryHandle, interval: float) -> int:
        """Returns the bytes that were compared."""
        ours, done_bytes = self._passes[volume.id], 0
        try:
            with primary.scrubbing():
                if ours is not self._pass_of(volume):  # a verify has ended the pass
                    return 0
                if ours.record.due_ns(interval) <= time.time_ns():
                    done_bytes = self._step(volume, primary, ours)
                self._save_if_wanted(volume, primary, ours)
        except (VolrepError, OSError) as error:
            _log.debug("%s: the scrub waits: %s", volume.name, describe(error))
        if not done_bytes:
            ours.retry_at = time.monotonic() + _RETRY_SECONDS
        return done_bytes

    def _step(self, volume: Volume, primary: PrimaryHandle, ours: _Pass) -> int:
        """It waits for a backup that is away, and goes on with the others only if that takes long."""
        backups, nodes, sizes, record = primary.backups, primary.streaming, primary.sizes, ours.record
        if nodes == backups:
            ours.complete_at = time.monotonic()
        if not nodes or (nodes != backups and time.monotonic() - ours.complete_at < _ABSENCE_SECONDS):
            return 0
        if not record.is_running or record.disk >= len(sizes):
            record = ScrubRecord(time.time_ns(), volume.descriptor.generation, is_running=True)
        length = max(0, min(_STEP_BYTES, sizes[record.disk] - record.offset_bytes))
        outcome = primary.scrub(nodes, blocks_in([Extent(record.offset_bytes, length, record.disk)] if length else []))
        repaired_bytes, damaged_bytes = bytes_in(outcome.repaired.blocks), bytes_in(outcome.remaining.blocks)
        if repaired_bytes or damaged_bytes:
            _log.warning(
                "%s: the scrub has repaired %s and left %s that differ, after byte %d of disk %d. %s", volume.name,
                about_size(repaired_bytes), about_size(damaged_bytes), record.offset_bytes, record.disk,
                outcome.obstacle or "",
            )  # fmt: skip
        ours.record = record = replace(record, repaired_bytes=record.repaired_bytes + repaired_bytes)
        if outcome.absent:
            return 0
        missed = {self._agent.cluster.name_of(node) for node in backups if node not in nodes}
        is_at_end = record.offset_bytes + length >= sizes[record.disk]
        ours.record = replace(
            record,
            disk=record.disk + is_at_end,
            offset_bytes=0 if is_at_end else record.offset_bytes + length,
            damaged_bytes=record.damaged_bytes + damaged_bytes,
            unverified=sorted({*record.unverified, *missed}),
        )
        return max(length, 1)

    def _save_if_wanted(self, volume: Volume, primary: PrimaryHandle, ours: _Pass) -> None:
        """At once if there is more to tell than progress."""
        record, stored = ours.record, ours.stored
        is_news = stored is None or replace(record, disk=stored.disk, offset_bytes=stored.offset_bytes) != stored
        if record.is_running and record.disk == len(primary.sizes):
            _log.info("%s: the scrub has ended", volume.name)
            scrub_record.finish(self._agent, volume.descriptor, record)
            ours.record = ScrubRecord(record.began_ns, record.generation)
        elif is_news or (record != stored and time.monotonic() - ours.saved_at >= _SAVE_SECONDS):
            scrub_record.save(self._agent, volume.descriptor, record)
        else:
            return
        ours.stored, ours.saved_at = ours.record, time.monotonic()
