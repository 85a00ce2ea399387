"""What a seed decides before its history begins. Each history has only some kinds of fault, and so more of those."""

from dataclasses import dataclass

from volrep.agent.replication.backup.replica import Keeping
from volrep.agent.replication.primary.source import Policy
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.machine import SECOND

KIB = 1024


@dataclass
class Plan:
    """The first region of disk 0 is never written. `meddling` is the chance that another thread runs at an I/O step."""

    sizes: list
    backups: int
    policy: Policy
    keeping: Keeping
    settings: dict
    ring_bytes: int = 64 * KIB
    region_bytes: int = 2 * BLOCK_BYTES
    regions_ahead: int = 0
    meddling: float = 0.0


def random_plan(random):
    def size():
        return random.randint(5, 12) * BLOCK_BYTES - random.choice([0, 0, 512, random.randrange(BLOCK_BYTES)])

    ring_bytes = random.choice([4, 16, 64, 64, 256]) * KIB
    log_bytes = random.choice([32, 128, 1024]) * KIB
    policy = Policy(
        log_bytes,
        window=random.choice([None, None, 1, 2, 5, 1000]),
        compression=random.choice([None, 0, 0, 1]),
        slice_bytes=min(ring_bytes, log_bytes) // 8,
        spill_after_ns=random.choice([SECOND // 100, SECOND]),
        large_map_bytes=random.choice([8, 1024]) * KIB,
    )
    backups = random.choice([1, 1, 2, 2, 3])
    keeping = Keeping(
        history_ns=random.choice([0, 3 * SECOND, 1000 * SECOND]),
        history_bytes=random.choice([16, 1024]) * KIB,
        retained_bytes=random.choice([16, 4096, 4096]) * KIB * (backups > 1),
        unsynced_bytes=random.choice([32, 4096]) * KIB,
    )
    return Plan(
        [size() for _ in range(random.choice([1, 1, 2, 3]))],
        backups,
        policy,
        keeping,
        random_settings(random),
        ring_bytes,
        regions_ahead=random.choice([0, 0, 1]),
        meddling=random.choice([0, 0.03, 0.15]),
    )


def random_settings(random):
    return {
        "mode": random.choice(["async", "async", "sync"]),
        "failover": random.choice(["manual", "manual", "auto"]),
        "topology": random.choice(["star", "chain", "sites", "auto"]),
    }
