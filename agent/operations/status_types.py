"""The structure of `status --json`. Scripts rely on these names."""

import msgspec

from volrep.agent.volume.api import ArchiveReport, BackupReport, Check


class Concern(msgspec.Struct, frozen=True):
    """A warning. Its `kind`, and the other node or the volume that is its `subject`, stay for as long as it lasts."""

    kind: str
    message: str
    subject: str | None = None


class DiskStatus(msgspec.Struct):
    size_bytes: int
    image: str | None
    file: str | None
    device: str | None
    nbd: str | None


class ScrubStatus(msgspec.Struct):
    """`due_time` is when the pass that is running began, or when the next will."""

    due_time: str
    running: bool
    done_bytes: int
    total_bytes: int
    repaired_bytes: int
    damaged_bytes: int


class VolumeStatus(msgspec.Struct):
    name: str
    role: str
    primary: str
    generation: int
    settings: dict[str, str]
    disks: list[DiskStatus]
    written_bytes: int
    write_bytes_per_second: int
    log_bytes: int
    diverged_bytes: int
    backups: list[BackupReport]
    serving: bool
    copy_time: str | None
    last_drill: Check | None
    last_verify: Check | None
    waiting_for: str | None
    attention: list[str] = []
    heads: list[str] = []
    healed_bytes: int = 0
    unreadable_bytes: int = 0
    archives: list[ArchiveReport] = []
    last_scrub: Check | None = None
    scrub: ScrubStatus | None = None
    warnings: list[Concern] = []

    def warn(self, *concerns: Concern) -> None:
        self.warnings += concerns
        self.attention += [concern.message for concern in concerns]


class NodeStatus(msgspec.Struct):
    name: str
    address: str
    online: bool
    witness: bool
    site: str | None
    capacity: float
    error: str | None


class KeptStatus(msgspec.Struct):
    volume: str
    state: str
    points: int
    since: str | None
    history_bytes: int
    full: bool
    seconds_left: float | None
    path: str | None
    error: str | None


class Status(msgspec.Struct):
    node: str
    agent_pid: int
    quorum: bool
    stale: bool
    nodes: list[NodeStatus]
    volumes: list[VolumeStatus]
    attention: list[str]
    keep_history_seconds: float | None = None
    kept: list[KeptStatus] = []
    warnings: list[Concern] = []
