"""Opening a primary's state after a stop of any kind.

what is found                            what it means          what the backups must resync
the ring, with the saved stream          the agent restarted    nothing new; or the intent bits, if the log has gaps
                                                                  or the agent died while it synced the images
a new ring, and no intent bits           a clean stop           nothing new
a new ring, and intent bits              a kill or power cut    the log as dirty, the intent bits as suspect
a new ring, and images or state that     tampering, a restore   everything as suspect
  are not as they were left
state that cannot be read                corruption             everything as suspect

In the last two cases the image begins with no past, so `hold` decides whether it may replace the backups.
"""

import logging
from collections.abc import Callable

from volrep.agent.replication.lineage import Ancestor, Lineage
from volrep.agent.replication.past import Past
from volrep.agent.replication.primary.source import Policy, Source
from volrep.agent.replication.primary.source_state import STATE_KEY, SourceState
from volrep.agent.store import formats
from volrep.agent.store.blocks import blocks_in
from volrep.agent.store.disks import Disks, Fingerprint, last_modified_ns
from volrep.agent.store.keyvalue import Store
from volrep.agent.store.log import Capture, Chunk, Log, stored_chunks
from volrep.kernel_shim.records import HEADER

_log = logging.getLogger(__name__)

# State is saved every few seconds while any intent bit is set, so this node's last write came within this of a save.
_SAVE_INTERVAL_NS = 15_000_000_000
_CLOCK_SLACK_NS = 500_000_000


def saved_state(store: Store) -> SourceState | None:
    return formats.load(store, STATE_KEY, SourceState)


def next_stream_start(store: Store, state: SourceState | None) -> int:
    """The offset at which a new stream begins. It is never 0, where an empty backup would satisfy a sync flush."""
    return max([HEADER.size, state.logged if state else 0, *(chunk.end for chunk in stored_chunks(store))])


def open_source(
    store: Store, disks: Disks, capture: Capture, policy: Policy, wall_clock_ns: Callable[[], int]
) -> Source:
    """A new ring must begin at `next_stream_start`. No write may come until the source `is_saved`. Raises `Damaged`."""
    state, chunks = saved_state(store), stored_chunks(store)
    torn, resumed = False, state is not None and state.lineage.stream == capture.stream
    if state is not None and not resumed:
        torn = capture.has_intent_bits()
        if reason := _distrust(state, disks.fingerprints(), capture, torn):
            _log.warning("%s, so every block will be compared with the backups", reason)
            state = None
        elif not state.lineage.stream:  # just promoted: it has had no stream of its own
            state.past = state.known_past().continued_by(capture.stream)
            state.lineage = Lineage(capture.stream, state.lineage.ancestors)
        else:
            ended = Ancestor(state.lineage.stream, next_stream_start(store, state), torn, capture.opening.serial)
            state.past = state.known_past().ended(ended, state.saves).continued_by(capture.stream)
            state.lineage = state.lineage.continued_by(capture.stream, ended)
    if state is not None and torn:
        # The new stream reuses the offsets of the records that were lost with the ring.
        state.labels, state.counters = [], None
        for record in state.backups.values():
            record.replay_from = min(record.replay_from, capture.tail)
    if state is None:
        _sync_untracked_writes(disks, capture)
        state = SourceState(Lineage(capture.stream), capture.tail, capture.tail, fingerprints=disks.fingerprints())
        # The ring may have outlived the state, and with it the knowledge of a foreign write earlier in this stream.
        state.counters, state.past = None, Past().continued_by(capture.stream, capture.head)
    if resumed and state.syncing:
        capture.report_gap()
    log = Log(store, capture, chunks, policy.slice_bytes)
    source = Source(store, disks, capture, log, state, policy, wall_clock_ns)
    source.is_saved = resumed
    _cover_gaps(source, state, torn)
    return source


def _sync_untracked_writes(disks: Disks, capture: Capture) -> None:
    """Syncs the images. Their last writer set no intent bits, so a write lost in a power cut would go unnoticed."""
    try:
        disks.sync()
    except OSError:
        capture.report_gap()
        raise


def _distrust(state: SourceState, now: list[Fingerprint], capture: Capture, torn: bool) -> str | None:
    opening = capture.opening
    if opening.serial < state.intent_serial:
        return "the intent map is missing or older than the log"
    if not torn:
        return None if now == state.fingerprints else "an image was changed or replaced while volrep was stopped"
    if [(f.inode, f.size_bytes) for f in now] != [(f.inode, f.size_bytes) for f in state.fingerprints]:
        return "an image was replaced or resized after volrep was killed"
    if opening.file_changed_ns > opening.written_ns + _CLOCK_SLACK_NS:
        return "the state directory was restored from a copy"
    quiet_ns = opening.quiet_after_ns or max(state.saved_at_ns, opening.written_ns) + _SAVE_INTERVAL_NS
    if last_modified_ns(now, state.fingerprints) > quiet_ns:
        return "an image was changed after volrep was killed"
    return None


def _cover_gaps(source: Source, state: SourceState, torn: bool) -> None:
    """Puts the writes that are missing from the log into the dirty maps.

    The intent bits cover a gap after the last save. A gap before it means that stored chunks were lost.
    """
    log, capture = source.log, source.capture
    gaps = [Chunk(state.log_start, log.start)] if state.log_start < log.start else []
    gaps += log.gaps()
    if torn:
        gaps.append(Chunk(capture.tail, capture.tail))
    marked = blocks_in(capture.intent_regions()) if gaps else None
    for gap in gaps:
        if max(gap.start, state.log_start) < min(gap.end, state.logged):
            source.report_damage(gap.end)
        source.fold(gap.end if gap.start < state.logged and gap.end > state.log_start else gap.start)
        source.labels = [label for label in source.labels if label.offset > gap.end]
        for progress in source.backups.values():
            if progress.record.replay_from < gap.end or torn:
                progress.fall_back(gap.end, state.time_ns or capture.now_ns(), suspect=marked)
    source.fold(0)
