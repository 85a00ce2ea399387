"""Comparing the backups with the primary under load, and repairing what differs.

    compare     each backup in turn, by digests in its stream, which leaves few blocks in doubt
    examine     those blocks from every copy at once, to find which is wrong (`repairing`), and to repair it
    compare     what was repaired again, so that the result is what the disks now hold

Nothing is written until every backup has been compared.
"""

import logging
import time
from collections.abc import Sequence

from volrep.agent.base.units import about_size
from volrep.agent.replication.primary.verification import Verification
from volrep.agent.rpc.call import Call, Cancelled
from volrep.agent.store.blocks import BATCH_BLOCKS, Blocks, bytes_in, extents_of
from volrep.agent.volume.primary.findings import BackupAbsent, Findings, Outcome, Repair, await_streaming
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.primary.repairing import Examination

_SCRUB_BATCH_BLOCKS, _SCRUB_STEP_SECONDS = 128, 300
_MOST_ROT_BYTES = 1 << 20  # in one step of a scrub; more than that looks like a write that someone meant
_log = logging.getLogger(__name__)


def verify(
    call: Call, primary: Primary, nodes: Sequence[str], blocks: Blocks, repair: Repair | None,
    batch_blocks: int = BATCH_BLOCKS,
) -> Outcome:  # fmt: skip
    def look(wanted: Blocks, how: Repair | None) -> Findings:
        doubts = {}
        for node in [node for node in nodes if node not in outcome.absent]:
            try:
                doubts[node] = _compare(call, primary, node, wanted, batch_blocks)
            except BackupAbsent as cause:
                outcome.absent[node] = str(cause)
        return Examination(call, primary, doubts, how, outcome).run()

    outcome = Outcome()
    primary.look_for_bypass()  # a foreign write that left its trace is no rot, and goes by way of a resync
    outcome.found = outcome.remaining = look(blocks, repair)
    if repair and outcome.found.blocks:
        outcome.remaining = look(outcome.found.blocks, None)
        # A flood of writes keeps the primary's blocks from being rewritten, and may be over.
        if not outcome.obstacle and any(damaged == primary.cluster.me for _, damaged in outcome.remaining.by_node):
            look(outcome.remaining.blocks, repair)
            outcome.remaining = look(outcome.remaining.blocks, None)
        outcome.remaining.add_those_of(outcome.found, outcome.absent)
    if repair and repair.is_by_operator:
        _forget_reported_damage(primary, nodes, outcome)
    _log_repairs(primary, outcome)
    if (
        not outcome.absent
        and {*nodes} >= {*primary.uplinks}
        and primary.source.rot.forget(blocks - outcome.remaining.blocks)
    ):
        primary.save_if_possible()
    return outcome


def scrub(primary: Primary, nodes: Sequence[str], blocks: Blocks) -> Outcome:
    """Its batches are small, as the stream to a backup waits while either side reads one. Raises `Cancelled`."""
    repair = Repair(is_by_operator=False, most_bytes=_MOST_ROT_BYTES)
    return verify(_ScrubCall(primary), primary, nodes, blocks, repair, _SCRUB_BATCH_BLOCKS)


class _ScrubCall(Call):
    """Gives way to a verify, and does not wait out a long resync."""

    def __init__(self, primary: Primary) -> None:
        super().__init__()
        self._primary, self._deadline = primary, time.monotonic() + _SCRUB_STEP_SECONDS

    def check(self) -> None:
        if self._primary.verifying.locked() or self._primary.is_closed or time.monotonic() > self._deadline:
            raise Cancelled


def _compare(call: Call, primary: Primary, node: str, blocks: Blocks, batch_blocks: int) -> Blocks:
    """Goes on after a resync or a broken link with whatever was left."""
    differences, total_bytes = Blocks(), bytes_in(blocks)
    activity = f"comparing with {primary.cluster.name_of(node)}"
    while blocks:
        uplink, sender = await_streaming(call, primary, node)
        sender.verification = run = Verification(blocks, batch_blocks)
        primary.ring.poke()
        try:
            while uplink.sender is sender and not primary.await_progress(run.is_over, 0.1):
                call.progress(activity, total_bytes - run.unchecked_bytes, total_bytes)
                if (failure := primary.health.failure) and bytes_in(run.differences) > _MOST_ROT_BYTES:
                    raise BackupAbsent(f"the primary's disk has failed ({failure})")  # so every block would be listed
        finally:
            run.interrupted = True
            while uplink.sender is sender and not primary.await_progress(run.is_over, 0.1):
                continue  # answers that are under way must find it
            sender.verification = None
        differences, blocks = differences | run.differences, run.unchecked.copy()
    return differences


def _forget_reported_damage(primary: Primary, nodes: Sequence[str], outcome: Outcome) -> None:
    """Of each backup that has just been found sound. It would say so itself only at its next upkeep."""
    for node in nodes:
        if (uplink := primary.uplinks.get(node)) and node not in outcome.absent and not outcome.remaining.of(node):
            uplink.damage = 0, 0.0


def _log_repairs(primary: Primary, outcome: Outcome) -> None:
    name_of = primary.cluster.name_of
    for (node, damaged), blocks in outcome.repaired.by_node.items():
        first = next(extents_of(blocks, primary.ring.sizes))
        _log.warning(
            "%s: repaired %s that differed from %s, the first at byte %d of disk %d; the damage was on %s",
            primary.descriptor.name, about_size(bytes_in(blocks)), name_of(node), first.offset, first.disk,
            name_of(damaged) if damaged else "an unknown side",
        )  # fmt: skip
    if outcome.kept_in:
        _log.warning("%s: the blocks that were replaced are kept in %s", primary.descriptor.name, outcome.kept_in)
