"""Giving the primary some blocks as this backup's disk has them, with what its checksums say of each."""

from volrep.agent.base.errors import Refused
from volrep.agent.replication.backup import checking
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.messages import Fetched
from volrep.agent.store.blocks import Blocks, batch_of, freeze
from volrep.kernel_shim.patches import data_bytes_of

MOST_FETCHED_BLOCKS = 32


def fetch(replica: Replica, blocks: Blocks) -> Fetched:
    """The caller holds the replica's lock."""
    state = replica.state
    if len(blocks) > MOST_FETCHED_BLOCKS:
        raise Refused("too many blocks were asked for at once")
    if state.position is None or state.inexact or not replica.is_up_to_date():
        raise Refused("its copy is not up to date")
    batch = batch_of(blocks, state.sizes)
    if batch.blocks != blocks:
        raise Refused("its copy is smaller than the primary's")
    found = checking.check(replica, blocks)
    lengths = {block: data_bytes_of(batch_of(Blocks([block]), state.sizes).table) for block in blocks}
    data = b"".join(found.content(block)[:length] for block, length in lengths.items())
    damaged, unchecked = freeze(found.damaged | found.unreadable), freeze(found.unproven)
    return Fetched(state.position, batch.table, data, damaged, unchecked, replica.is_touched(), found.expected)
