"""Comparing one backup with the primary under load, and repairing what differs."""

import time

from volrep.agent.replication.primary.verification import Verification
from volrep.agent.rpc.call import Call
from volrep.agent.store.blocks import Blocks, all_blocks, bytes_in
from volrep.agent.volume.primary.barrier import report_progress
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.primary.uplink import Uplink

_ABSENCE_SECONDS = 5


class BackupAbsent(Exception):
    """The backup could not be compared. The message says why."""


def verify(call: Call, primary: Primary, node: str, sizes: list[int], *, repair: bool) -> tuple[Blocks, Blocks]:
    """The blocks that differed, and those that still do."""
    if (uplink := primary.uplinks.get(node)) is None:
        raise BackupAbsent("it was dropped")
    found = _compare(call, primary, uplink, all_blocks(sizes))
    if not found or not repair:
        return found, found
    primary.look_for_bypass()  # or the repair would carry a foreign write to the backup
    with primary.source.lock:
        uplink.progress.fall_back(0, primary.ring.now_ns(), dirty=found)
    primary.ring.poke()
    return found, _compare(call, primary, uplink, found.copy())


def _compare(call: Call, primary: Primary, uplink: Uplink, blocks: Blocks) -> Blocks:
    """Goes on after a resync or a broken link with whatever was left."""
    differences, total_bytes, present_at = Blocks(), bytes_in(blocks), time.monotonic()
    activity = f"comparing with {primary.cluster.name_of(uplink.node)}"
    while blocks:
        sender = uplink.sender
        present_at = time.monotonic() if sender and not uplink.failure and not uplink.own_trouble else present_at
        if time.monotonic() - present_at > _ABSENCE_SECONDS:
            raise BackupAbsent(uplink.trouble or "it was dropped")
        if not sender or uplink.state != "streaming":
            report_progress(call, primary, [uplink.node])
            primary.await_progress(lambda: uplink.state == "streaming", 0.1)
            continue
        sender.verification = run = Verification(blocks)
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
