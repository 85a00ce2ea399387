"""What a seed decides before its history begins. Each history has only some kinds of fault, and so more of those."""

from dataclasses import dataclass

from volrep.agent.replication.backup.replica import Keeping
from volrep.agent.replication.primary.source import Policy
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.machine import MILLISECOND, SECOND

KIB = 1024
ADDRESS = "192.0.2.10/24%eth0"


@dataclass
class Plan:
    """The first region of disk 0 is never written. `meddling` is the chance of pre-emption at an I/O step.

    `room_bytes` in flight fill a link. Hooks are quick and succeed, unless `hooks_misbehave`. Every node has
    `keep_seconds` as its `--keep-history`, and `tiers` replace those of thinning.
    """

    sizes: list
    backups: int
    policy: Policy
    keeping: Keeping
    settings: dict
    ring_bytes: int = 64 * KIB
    region_bytes: int = 2 * BLOCK_BYTES
    regions_ahead: int = 0
    meddling: float = 0.0
    witnesses: int = 0
    delay_ns: int = MILLISECOND // 4
    room_bytes: int = 1024 * KIB
    upkeep_seconds: float = 5.0
    rest_seconds: float = 1.0
    hooks_misbehave: bool = False
    keep_seconds: float | None = None
    tiers: tuple | None = None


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
    witnesses = int(random.random() < (0.7 if backups == 1 else 0.25))
    settings = random_settings(random, voters=1 + backups + witnesses)
    return Plan(
        [size() for _ in range(random.choice([1, 1, 2, 3]))],
        backups,
        policy,
        keeping,
        settings | ({"address": ADDRESS} if random.random() < 0.4 else {}),
        ring_bytes,
        regions_ahead=random.choice([0, 0, 1]),
        meddling=random.choice([0, 0.03, 0.15]),
        witnesses=witnesses,
        delay_ns=random.choice([1, 1, 12, 60]) * MILLISECOND // 4,
        room_bytes=random.choice([2, 1024]) * KIB,
        upkeep_seconds=random.choice([0.4, 1.5, 5.0]),
        rest_seconds=random.choice([0.1, 1.0]),
        hooks_misbehave=random.random() < 0.4,
    )


def random_settings(random, voters):
    return {
        "mode": random.choice(["async", "sync"]),
        "failover": random.choice(["manual", "auto"]) if voters >= 3 else "manual",
        "topology": random.choice(["star", "chain", "sites", "auto"]),
    }
