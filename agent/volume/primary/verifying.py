"""Comparing the backups with the primary under load, and repairing what differs.

    compare     each backup in turn, by digests in its stream, which leaves few blocks in doubt
    examine     those blocks from every copy at once, to find which is wrong (`repairing`), and to repair it
    compare     what was repaired again, so that the result is what the disks now hold

Nothing is written until every backup has been compared.
"""

import contextlib
from collections.abc import Sequence

from volrep.agent.replication.primary.verification import Verification
from volrep.agent.rpc.call import Call
from volrep.agent.store.blocks import BATCH_BLOCKS, Blocks, bytes_in
from volrep.agent.volume.primary.findings import BackupAbsent, Findings, Outcome, Repair, await_streaming
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.primary.repairing import Examination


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
        outcome.remaining.add_those_of(outcome.found, outcome.absent)
    if not outcome.absent and primary.source.rot.forget(blocks - outcome.remaining.blocks):
        with contextlib.suppress(OSError):
            primary.source.save()
    return outcome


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
        finally:
            run.interrupted = True
            while uplink.sender is sender and not primary.await_progress(run.is_over, 0.1):
                continue  # answers that are under way must find it
            sender.verification = None
        differences, blocks = differences | run.differences, run.unchecked.copy()
    return differences
