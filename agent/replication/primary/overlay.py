"""Bringing blocks that were read at one position of the stream forward to a later one, with the writes in the log."""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager

from volrep.agent.replication.primary.groups import Cutter
from volrep.agent.replication.primary.progress import BackupProgress, ProgressRecord
from volrep.agent.replication.primary.source import Source
from volrep.agent.store.blocks import Batch, Blocks, blocks_of
from volrep.kernel_shim.patches import DATA, Patch, rows


def roll_forward(
    source: Source, batch: Batch, data: memoryview, start: int, end: int, written: Blocks | None = None
) -> bool:
    """Lays the writes between two positions over the batch. False if it has to be read again.

    `data` may already hold any of those writes. The blocks that they touch are added to `written`. Raises
    `Trimmed` and `DamagedChunk`.
    """
    cutter = Cutter(source.log)
    while start < end:
        reached = start
        for part in cutter.cut(start, end, None):
            reached = part.end
            if touched := blocks_of(part.patch.table) & batch.blocks:
                if written is not None:
                    written |= touched
                if not data:  # a hole, which now has data in it
                    return False
                _overlay(batch.table, data, part.patch)
        if reached == start:
            return False
        start = reached
    return True


@contextmanager
def log_retained(source: Source) -> Iterator[None]:
    """Keeps the log from the position of any backup that is streaming now, unless it overflows."""
    with source.lock:
        records = [progress.record for progress in source.backups.values() if progress.connected]
        starts = [record.replay_from for record in records if not record.resyncing]
        reader = BackupProgress(ProgressRecord(min([source.fresh_replay_from(), *starts]), resyncing=False))
        source.guests = [*source.guests, reader]
    try:
        yield
    finally:
        with source.lock:
            source.guests = [other for other in source.guests if other is not reader]
        source.release()


def _overlay(table: bytes, data: memoryview, patch: Patch) -> None:
    targets = [(row, piece) for row, piece in Patch(table, data).pieces() if row.kind == DATA and piece is not None]
    ends = [(row.disk, row.offset + row.length) for row in rows(table)]
    for change, new in patch.pieces():
        for row, piece in targets[bisect_right(ends, (change.disk, change.offset)) :]:
            first, last = max(row.offset, change.offset), min(row.offset + row.length, change.offset + change.length)
            if row.disk != change.disk or first >= last:
                break
            replacement = bytes(last - first) if new is None else new[first - change.offset : last - change.offset]
            piece[first - row.offset : last - row.offset] = replacement
