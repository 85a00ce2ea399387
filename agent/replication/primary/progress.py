"""What the primary knows of one backup, including its dirty map.

The invariant: provided the backup is the copy we think it is (`vouches_for`), it differs from the
primary's image only in `dirty`, `suspect`, the blocks in flight, and the writes from `replay_from` on.
Dirty blocks are sent; suspect ones are compared first.
"""

import msgspec

from volrep.agent.cluster.positions import Position, ReplicaStatus
from volrep.agent.replication.lineage import Lineage
from volrep.agent.replication.primary.hold import Assessment, Verdict
from volrep.agent.store.blocks import Blocks, bytes_in, freeze, thaw


class ProgressRecord(msgspec.Struct, rename={"replay_from": "floor", "resyncing": "mending"}):
    """The stored part of a backup's progress.

    `replay_from` is the first offset of the log that the backup still needs. `since` is the position that it is known
    to have reached. If `parts` is set, the dirty map is valid only for the copy `copy_id` with at least that many
    resync parts. A `verdict` is for a copy that is not in the primary's past. `keeps_point` is for a resync by which
    a repair replaces blocks that may have been right.
    """

    replay_from: int
    resyncing: bool = True
    since: Position | None = None
    copy_id: int | None = None
    parts: int | None = None
    behind_since_ns: int | None = None
    promotable: bool = False
    verdict: Verdict | None = None
    keeps_point: bool = False


class DirtyMap(msgspec.Struct):
    dirty: bytes = b""
    suspect: bytes = b""


class BackupProgress:
    """The source's lock protects this. `setbacks` counts calls of `fall_back`, so that a sender can notice one.

    `unwritten` are suspect only because another process wrote the copy. Where one of them still matches the backup's
    checksum, a difference is the primary's rot, or a write that is still to be replayed.
    """

    def __init__(self, record: ProgressRecord, stored: DirtyMap | None = None) -> None:
        self.record = record
        self.dirty = thaw(stored.dirty) if stored else Blocks()
        self.suspect = thaw(stored.suspect) if stored else Blocks()
        self.dirty_in_flight = Blocks()
        self.suspect_in_flight = Blocks()
        self.unwritten = Blocks()
        self.map_version = 0
        self.setbacks = 0
        self.connected = False
        self.applied: int | None = None
        self.assessment: Assessment | None = None

    @property
    def is_held(self) -> bool:
        verdict = self.record.verdict
        return verdict is not None and verdict.holds

    @property
    def owed_bytes(self) -> int:
        return sum(map(bytes_in, (self.dirty, self.suspect, self.dirty_in_flight, self.suspect_in_flight)))

    def owed_blocks(self) -> Blocks:
        return self.dirty | self.suspect | self.dirty_in_flight | self.suspect_in_flight

    def dirty_map(self) -> DirtyMap:
        return DirtyMap(freeze(self.dirty | self.dirty_in_flight), freeze(self.suspect | self.suspect_in_flight))

    def fall_back(
        self, replay_from: int, time_ns: int, *, dirty: Blocks | None = None, suspect: Blocks | None = None
    ) -> None:
        """Switches the backup to a resync, in which these blocks replace the log before `replay_from`.

        `time_ns` is the time of the first write that they replace.
        """
        record = self.record
        record.replay_from, record.resyncing = max(record.replay_from, replay_from), True
        record.behind_since_ns = min(time_ns, record.behind_since_ns or time_ns)
        if dirty:
            self.dirty |= dirty
            self.unwritten -= dirty
        if suspect:
            self.suspect |= suspect
            self.unwritten -= suspect
        self.map_version += 1
        self.setbacks += 1

    def restart(self, record: ProgressRecord) -> None:
        """Replaces the record, except for what it says of keeping the copy's data, and empties the dirty map."""
        record.verdict, record.keeps_point = self.record.verdict, self.record.keeps_point and record.resyncing
        self.map_version += bool(self.owed_bytes)
        self.record, self.dirty, self.suspect, self.unwritten = record, Blocks(), Blocks(), Blocks()

    def decide(self, verdict: Verdict) -> None:
        self.record.verdict, self.assessment = verdict, None
        self.map_version += 1

    def forget_verdict(self) -> None:
        self.map_version += self.record.verdict is not None
        self.record.verdict = self.assessment = None

    def vouches_for(self, status: ReplicaStatus, lineage: Lineage, head: int) -> bool:
        """Whether the module's invariant holds for a backup that reports this status."""
        record = self.record
        if not lineage.accounts_for(status.seen):
            return False
        if record.parts is not None and (status.copy_id != record.copy_id or status.parts < record.parts):
            return False
        if record.since is None:
            return record.parts is not None
        return status.position is not None and lineage.is_at_or_after(status.position, record.since, head)
