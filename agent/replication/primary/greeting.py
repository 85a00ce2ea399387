"""Decides how to resume replication to a backup that has just connected.

the backup                                        gets
is at a position from which the log is complete   the log
is the copy that its dirty map describes          that map, and a comparison of the blocks that it reports as suspect
was written by another process                    a comparison of every block, in which its checksums count
is blank                                          every block that is not a hole
is anything else                                  a comparison of every block

Before any of that, a whole copy that is not in the primary's past is assessed (see `hold`).
"""

import msgspec

from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.replication.messages import ProtocolError
from volrep.agent.replication.primary.hold import Assessment
from volrep.agent.replication.primary.progress import BackupProgress, ProgressRecord
from volrep.agent.replication.primary.source import Source
from volrep.agent.store.blocks import Blocks, all_blocks, data_blocks, thaw
from volrep.agent.store.keyvalue import Damaged


def greet(source: Source, progress: BackupProgress, status: ReplicaStatus) -> None:
    """Updates `progress` from the backup's status. Raises `OSError`.

    If the dirty map is rebuilt for a copy that it did not describe, it is durable on return.
    """
    try:
        suspect = thaw(status.suspect) & all_blocks(source.disks.sizes)
    except Damaged as error:
        raise ProtocolError(str(error)) from error
    with source.lock:
        head, now_ns, position = source.capture.head, source.capture.now_ns(), status.position
        progress.applied, unwritten = None, Blocks()
        is_foreign = _review(source, progress, status)
        if position and not is_foreign and _can_stream(source, status, head):
            progress.restart(ProgressRecord(position.offset, resyncing=False, since=position, promotable=True))
            progress.applied = position.offset
            return
        if progress.vouches_for(status, source.lineage, head):
            progress.record.promotable = status.promotable
            progress.record.since = position if progress.record.since else None
            if status.resyncing:
                progress.record.copy_id, progress.record.parts = status.copy_id, status.parts
            suspect |= progress.assessment.unchecked if progress.assessment else Blocks()
            progress.fall_back(0, source.log.time_at(progress.record.replay_from) or now_ns, suspect=suspect)
            return
        replay_from, behind_since_ns = source.fresh_replay_from(), progress.record.behind_since_ns or now_ns
        if _knows_writes_since(source, progress, status, head):
            unwritten = all_blocks(source.disks.sizes) - progress.owed_blocks()
            replay_from = progress.record.replay_from
        setbacks = progress.setbacks
        progress.restart(ProgressRecord(replay_from, behind_since_ns=behind_since_ns, promotable=status.promotable))
    # `replay_from` is set, so whatever is written during this scan is in the log. Until `copy_id` is set
    # below, `vouches_for` accepts no copy.
    dirty = data_blocks(source.disks) if status.blank else None
    with source.lock:
        unwritten = unwritten if progress.setbacks == setbacks else Blocks()
        progress.fall_back(0, now_ns, dirty=dirty, suspect=None if status.blank else all_blocks(source.disks.sizes))
        progress.unwritten = unwritten
        progress.record.copy_id, progress.record.parts = status.copy_id, status.parts
    if progress not in source.guests:
        source.save()


def _review(source: Source, progress: BackupProgress, status: ReplicaStatus) -> bool:
    """Returns whether the copy needs a verdict, and begins its assessment unless it has one.

    A whole copy without a position has set all of its image aside. A hold outlasts damage to the copy, which may still
    be the best that there is.
    """
    position, begun = status.position, progress.record.verdict or progress.assessment
    if progress.is_held and not status.promotable and not status.blank:
        return True
    if not status.promotable or position is None or source.past.includes(position, status.seen):
        progress.forget_verdict()
        return False
    if begun is None or begun.position != position:
        progress.forget_verdict()
        # What an unfinished resync has already overwritten would not show as a difference.
        progress.assessment = Assessment(position, all_blocks(source.disks.sizes), differs=status.resyncing)
    return True


def _knows_writes_since(source: Source, progress: BackupProgress, status: ReplicaStatus, head: int) -> bool:
    """Whether the dirty map and the log have every write since the position that the copy has given up."""
    if status.as_of is None or progress.record.parts is not None or not source.past.includes(status.as_of, status.seen):
        return False
    return progress.vouches_for(msgspec.structs.replace(status, position=status.as_of), source.lineage, head)


def _can_stream(source: Source, status: ReplicaStatus, head: int) -> bool:
    position = status.position
    if position is None or status.resyncing or status.suspect or not status.promotable:
        return False
    return position.offset >= source.log.start and source.lineage.leads_on_from(position, head)
