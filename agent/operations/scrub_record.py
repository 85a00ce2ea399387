"""How far a volume's scrub has come. Every node with a copy keeps this, so it outlasts a change of primary too."""

import time
from collections.abc import Mapping, Sequence

import msgspec

from volrep.agent.base.clock import iso_time
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.checks import record_check
from volrep.agent.operations.status_types import ScrubStatus
from volrep.agent.volume.api import Check

KIND, PROGRESS_KIND = "scrub", "scrub_progress"


class ScrubRecord(msgspec.Struct, frozen=True):
    """`began_ns` is the wall time from which the next pass is counted, and `generation` that in which the last began.

    `early_ns` is when the next is due regardless. The rest is of a pass that `is_running`.
    """

    began_ns: int
    generation: int = 0
    early_ns: int | None = None
    is_running: bool = False
    disk: int = 0
    offset_bytes: int = 0
    repaired_bytes: int = 0
    damaged_bytes: int = 0
    unverified: list[str] = []

    def due_ns(self, interval_seconds: float) -> int:
        if self.is_running:
            return self.began_ns
        due_ns = self.began_ns + int(interval_seconds * 1e9)
        return min(due_ns, self.early_ns or due_ns)


def record_in(checks: Mapping[str, Check]) -> ScrubRecord | None:
    try:
        record = msgspec.convert(checks.get(PROGRESS_KIND), ScrubRecord)
    except msgspec.ValidationError:
        return None
    numbers = record.began_ns, record.early_ns or 0, record.disk, record.offset_bytes
    return record if all(0 <= number < 1 << 63 for number in numbers) else None


def save(agent: Agent, descriptor: Descriptor, record: ScrubRecord) -> None:
    record_check(agent, descriptor, PROGRESS_KIND, msgspec.to_builtins(record))


def finish(agent: Agent, descriptor: Descriptor, record: ScrubRecord) -> None:
    outcome = {key: getattr(record, key) for key in ("repaired_bytes", "damaged_bytes", "unverified")}
    record_check(agent, descriptor, KIND, {"passed": not record.damaged_bytes, **outcome})
    save(agent, descriptor, ScrubRecord(record.began_ns, record.generation))


def count_verify(agent: Agent, descriptor: Descriptor) -> None:
    """A verify that has passed has done all that a scrub would, and has settled what the last one left."""
    finish(agent, descriptor, ScrubRecord(time.time_ns(), descriptor.generation))


def status_of(checks: Mapping[str, Check], interval_seconds: float | None, sizes: Sequence[int]) -> ScrubStatus | None:
    if interval_seconds is None or (record := record_in(checks)) is None:
        return None
    return ScrubStatus(
        due_time=iso_time(record.due_ns(interval_seconds)),
        running=record.is_running,
        done_bytes=sum(sizes[: record.disk]) + record.offset_bytes,
        total_bytes=sum(sizes),
        repaired_bytes=record.repaired_bytes,
        damaged_bytes=record.damaged_bytes,
    )
