"""A backup's part in `verify` and in healing: what its disk really holds, and what its checksums say of that.

Callers hold the replica's lock.
"""

from collections.abc import Sequence

from volrep.agent.base.errors import Refused
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.messages import Fetched
from volrep.agent.store.blocks import Blocks, batch_of, blocks_in, blocks_of, freeze

MOST_FETCHED_BLOCKS = 32


class _Inspected:
    """The image, read past its cache. `damaged` gathers the blocks that are unreadable or fail their checksums."""

    def __init__(self, replica: Replica) -> None:
        self.damaged, self.unchecked = Blocks(), Blocks()
        self._replica = replica

    @property
    def sizes(self) -> Sequence[int]:
        return self._replica.disks.sizes

    def read(self, table: bytes) -> memoryview:
        data, unreadable = self._replica.disks.read_uncached(table)
        self.damaged |= blocks_in(unreadable)
        self.unchecked |= blocks_of(table)
        return data

    def seek(self, disk: int, offset: int, *, hole: bool) -> int:
        return self._replica.disks.seek(disk, offset, hole=hole)


def fetch(replica: Replica, blocks: Blocks) -> Fetched:
    state, image = replica.state, _Inspected(replica)
    if len(blocks) > MOST_FETCHED_BLOCKS:
        raise Refused("too many blocks were asked for at once")
    if state.position is None or state.inexact or not replica.is_up_to_date():
        raise Refused("its copy is not up to date")
    batch = batch_of(blocks, state.sizes)
    if batch.blocks != blocks:
        raise Refused("its copy is smaller than the primary's")
    data = image.read(batch.table)
    return Fetched(
        state.position, batch.table, bytes(data), freeze(image.damaged), freeze(image.unchecked), replica.is_touched()
    )
