"""Folding: reducing a range of the log to the set of blocks that it wrote, for a dirty map."""

from collections.abc import Sequence
from dataclasses import dataclass

from volrep.agent.store.blocks import Blocks, all_blocks, blocks_in, blocks_of
from volrep.agent.store.log import Capture, DamagedChunk, Log, LostRecords
from volrep.kernel_shim.records import ENTRY_BYTES, BadRecord, scan, time_of


@dataclass(frozen=True)
class Fold:
    """The blocks written up to offset `end`. `time_ns` is the time of the first of those writes."""

    end: int
    time_ns: int
    dirty: Blocks | None = None
    suspect: Blocks | None = None


def fold_slice(log: Log, capture: Capture, start: int, damaged_until: int, sizes: Sequence[int]) -> Fold | None:
    """Folds one slice of the log, or returns None if a GAP record is at `start`.

    Where the stored log cannot be read, any block may have been written, so all are suspect.
    """
    head = capture.head
    try:
        if start < damaged_until:
            raise DamagedChunk(damaged_until)
        records = log.read(start, head)
        found = scan(records, start, pass_stale=True)
    except LostRecords as lost:
        return Fold(lost.end, capture.now_ns(), suspect=blocks_in(capture.intent_regions()))
    except (DamagedChunk, BadRecord) as damage:
        end = damage.end if isinstance(damage, DamagedChunk) else head
        return Fold(end, capture.now_ns(), suspect=all_blocks(sizes))
    return Fold(start + found.span, time_of(records), blocks_of(found.entries, ENTRY_BYTES)) if found.span else None
