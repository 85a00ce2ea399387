"""What every volume on a node shares."""

from dataclasses import dataclass

from volrep.agent.base.layout import Layout
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.keeper.wire import KeeperClient
from volrep.kernel_shim.mounts import can_mount
from volrep.kernel_shim.process import may_be_flusher, memory_limit_bytes

_MIB = 1 << 20
_TIGHT_LIMIT_BYTES = 1 << 30


@dataclass(frozen=True)
class Context:
    layout: Layout
    cluster: Cluster
    keeper: KeeperClient


@dataclass(frozen=True)
class Allowance:
    """Rings and threads are set aside for good, so later volumes get less, and all do under a memory limit."""

    ring_bytes: int
    fuse_threads: int
    direct: bool

    @classmethod
    def for_volume(cls, earlier_volumes: int) -> "Allowance":
        mebibytes = next(
            size for count, size in ((1, 64), (2, 32), (4, 16), (16, 8), (1 << 30, 4)) if earlier_volumes < count
        )
        limit = memory_limit_bytes()
        ring_bytes = min(mebibytes, max(2, (limit or 1 << 40) // 16 // _MIB)) * _MIB
        # Under a limit that a writer may share, dirtying the page cache could wait for that writer's own writeback.
        # A flusher is spared the wait, but under a tight limit it may then find no page at all.
        direct = limit is not None and can_mount() and (limit < _TIGHT_LIMIT_BYTES or not may_be_flusher())
        return cls(ring_bytes, 4 if ring_bytes >= 16 * _MIB else 2 if earlier_volumes < 16 else 1, direct)
