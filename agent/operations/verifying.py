"""`verify`: comparing every backup with the primary under load, and repairing what differs."""

import contextlib
import os
import time
from typing import Any

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.node.node import Node
from volrep.agent.operations.checks import record_check
from volrep.agent.operations.common import at_primary, backing_up, must_forward, serving
from volrep.agent.operations.waiting import report_progress
from volrep.agent.replication.resync.verification import Verification
from volrep.agent.rpc.server import Caller
from volrep.agent.store.blocks import Blocks, all_blocks, bytes_in, extents_of
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.primary.uplink import Uplink

_ABSENCE_SECONDS = 5
_MAX_LISTED = 10_000


class _Absent(Exception):
    pass


def verify(node: Node, caller: Caller, volume: str, repair: bool, forwarded: bool = False) -> dict[str, Any]:
    if elsewhere := must_forward(node, volume, forwarded):
        return at_primary(node, elsewhere, "verify", repair=repair)
    held, primary = serving(node, caller, volume)
    if not primary.uplinks:
        raise VolrepError(
            f"{held.name} has no backup to compare. Give it one with `volrep set {held.name} backups=NODE`."
        )
    if not primary.verifying.acquire(blocking=False):
        raise Refused(f"A verify of {held.name} is already running. Wait for it to end.")
    sizes, began = list(primary.disks.sizes), time.monotonic()
    result: dict[str, Any] = {"volume": held.name, "differences": [], "repaired": [], "verified": [], "unverified": []}
    try:
        for backup, uplink in primary.uplinks.items():
            name = node.cluster.name_of(backup)
            node.cluster.ask_each([backup], "drop_cache", bool, 5, volume=held.name)
            try:
                found = remaining = _compare(caller, primary, uplink, all_blocks(sizes))
                if found and repair:
                    _resync(primary, uplink, found)
                    remaining = _compare(caller, primary, uplink, found.copy())
            except _Absent:
                result["unverified"].append(
                    {"node": name, "error": uplink.failure or uplink.outage or "it was dropped"}
                )
                continue
            result["verified"].append(name)
            result["differences"] += _listed(name, remaining, sizes)
            result["repaired"] += _listed(name, found - remaining, sizes)
            if not remaining:
                node.cluster.ask_each([backup], "vouch", bool, 5, volume=held.name)
    finally:
        primary.verifying.release()
    result |= {"passed": not result["differences"] and not result["unverified"], "size_bytes": sum(sizes)}
    result["seconds"] = round(time.monotonic() - began, 3)
    record_check(node, held.descriptor, "verify", passed=result["passed"])
    return result


def drop_cache(node: Node, _caller: Caller, volume: str) -> bool:
    """Rot lies on the disk, where the page cache would hide it."""
    _, backup = backing_up(node, volume, "verify")
    with backup.replica.lock, contextlib.suppress(OSError):
        for fd in backup.disks.fds:
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    return True


def vouch(node: Node, _caller: Caller, volume: str) -> bool:
    """Whatever another process did to this copy has been undone, or was harmless."""
    _, backup = backing_up(node, volume, "verify")
    with backup.replica.lock, contextlib.suppress(OSError):
        if backup.replica.is_touched():
            backup.replica.checkpoint()
            backup.disks.sync()
            backup.replica.save(touched=False, fingerprints=backup.disks.fingerprints())
    return True


def _compare(caller: Caller, primary: Primary, uplink: Uplink, blocks: Blocks) -> Blocks:
    """Goes on after a resync or a broken link with whatever was left."""
    differences, total_bytes, present_at = Blocks(), bytes_in(blocks), time.monotonic()
    activity = f"comparing with {primary.cluster.name_of(uplink.node)}"
    while blocks:
        sender = uplink.sender
        present_at = time.monotonic() if sender and not uplink.failure else present_at
        if time.monotonic() - present_at > _ABSENCE_SECONDS:
            raise _Absent
        if not sender or uplink.state != "streaming":
            report_progress(caller, primary, [uplink.node])
            primary.await_progress(lambda: uplink.state == "streaming", 0.1)
            continue
        sender.verification = run = Verification(blocks)
        primary.ring.poke()
        try:
            while uplink.sender is sender and not primary.await_progress(run.is_over, 0.1):
                caller.progress(activity, total_bytes - run.unchecked_bytes, total_bytes)
        finally:
            run.interrupted = True
            while uplink.sender is sender and not primary.await_progress(run.is_over, 0.1):
                continue  # answers that are under way must find it
            sender.verification = None
        differences, blocks = differences | run.differences, run.unchecked.copy()
    return differences


def _resync(primary: Primary, uplink: Uplink, blocks: Blocks) -> None:
    with primary.source.lock:
        uplink.progress.fall_back(0, primary.ring.now_ns(), dirty=blocks)
    primary.ring.poke()


def _listed(node: str, blocks: Blocks, sizes: list[int]) -> list[dict[str, Any]]:
    """Past the limit, ranges are merged rather than left out."""
    listed: list[dict[str, Any]] = []
    for offset, length, disk, _ in extents_of(blocks, sizes):
        if len(listed) >= _MAX_LISTED and listed[-1]["disk"] == disk:
            listed[-1]["length_bytes"] = offset + length - listed[-1]["offset_bytes"]
        else:
            listed.append({"node": node, "disk": disk, "offset_bytes": offset, "length_bytes": length})
    return listed
