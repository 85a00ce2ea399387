"""Where to take up with a backup that has just connected.

the backup                                        gets
is at a position from which the log leads on      the log
is the copy that its dirty map describes          that map, and the blocks that it doubts itself
is blank                                          every block that is not a hole
is anything else                                  a comparison of every block
"""

from volrep.agent.replication.follower import Follower, FollowerRecord
from volrep.agent.replication.messages import ProtocolError, Standing
from volrep.agent.replication.source import Source
from volrep.agent.store.blocks import all_blocks, data_blocks, thaw
from volrep.agent.store.keyvalue import Damaged


def greet(source: Source, follower: Follower, standing: Standing) -> None:
    """If this changes what the map takes for granted, that is durable on return. Raises `OSError`."""
    try:
        doubt = thaw(standing.doubt) & all_blocks(source.disks.sizes)
    except Damaged as error:
        raise ProtocolError(str(error)) from error
    with source.lock:
        head, now_ns, position = source.capture.head, source.capture.now_ns(), standing.position
        follower.applied = None
        if position and _can_stream(source, standing, head):
            follower.restart(FollowerRecord(position.offset, mending=False, since=position, promotable=True))
            follower.applied = position.offset
            return
        if follower.vouches_for(standing, source.lineage, head):
            follower.record.promotable = standing.promotable
            follower.record.since = position if follower.record.since else None
            if standing.mending:
                follower.record.copy_id, follower.record.parts = standing.copy_id, standing.parts
            follower.fall_back(0, source.log.time_at(follower.record.floor) or now_ns, suspect=doubt)
            return
        floor, behind_since_ns = source.fresh_floor(), follower.record.behind_since_ns or now_ns
        follower.restart(FollowerRecord(floor, behind_since_ns=behind_since_ns, promotable=standing.promotable))
    # The floor is set, so whatever is written during this scan is in the log. Until the copy is named
    # below, the record vouches for nobody.
    dirty = data_blocks(source.disks) if standing.blank else None
    with source.lock:
        follower.fall_back(0, now_ns, dirty=dirty, suspect=None if standing.blank else all_blocks(source.disks.sizes))
        follower.record.copy_id, follower.record.parts = standing.copy_id, standing.parts
    if follower not in source.guests:
        source.save()


def _can_stream(source: Source, standing: Standing, head: int) -> bool:
    position = standing.position
    if position is None or standing.mending or standing.doubt or not standing.promotable:
        return False
    return position.offset >= source.log.start and source.lineage.leads_on_from(position, head)
