"""`wait`: until every backup has applied every write completed before the call."""

import time
from collections.abc import Callable, Iterable
from typing import Any

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.units import about_size, spell_duration
from volrep.agent.node.node import Node
from volrep.agent.operations.common import at_primary, must_forward, serving
from volrep.agent.replication.primary.sender import Sender
from volrep.agent.rpc.server import Caller
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.primary.report import backup_report


class Barrier:
    """A backup has passed when it has the writes, and has said so since. What it said earlier may no longer hold."""

    def __init__(self, primary: Primary, target: int | None = None) -> None:
        primary.look_for_bypass()
        self._primary, self.target = primary, primary.hurry() if target is None else target
        self._echoes: dict[str, tuple[Sender, int]] = {}
        self._applied_before = {node: uplink.progress.applied for node, uplink in primary.uplinks.items()}
        self._must_echo = target is not None

    def has_passed(self, node: str) -> bool:
        uplink = self._primary.uplinks.get(node)
        if not uplink or not (sender := uplink.sender) or not uplink.has_applied(self.target):
            return False
        before = self._applied_before.get(node)
        if not self._must_echo and before is not None and before < self.target:
            return True
        if self._echoes.get(node, (None, 0))[0] is not sender:
            sender.echo_wanted = number = max(sender.echo_wanted + 1, time.monotonic_ns())
            self._echoes[node] = sender, number
            self._primary.ring.poke()
        return sender.echoed >= self._echoes[node][1]

    def behind(self, nodes: Iterable[str]) -> list[str]:
        return [node for node in nodes if not self.has_passed(node)]


def wait(node: Node, caller: Caller, volume: str, seconds: float | None, forwarded: bool = False) -> dict[str, Any]:
    if elsewhere := must_forward(node, volume, forwarded):
        return at_primary(node, elsewhere, "wait", seconds=seconds)
    deadline = time.monotonic() + (seconds if seconds is not None else float("inf"))
    held, primary = serving(node, caller, volume, deadline - time.monotonic())
    barrier = Barrier(primary)

    def unfinished() -> list[str]:
        descriptor = held.descriptor
        unlisted = [backup for backup in descriptor.backups if descriptor.rules and backup not in descriptor.current]
        return barrier.behind(descriptor.backups) or (unlisted if node.cluster.metadata.has_quorum() else [])

    while not primary.await_progress(lambda: bool(held.descriptor.backups) and not unfinished(), 0.1):
        if held.role is not primary:
            raise VolrepError(f"This node has stopped being the primary of {held.name}. See `volrep status`.")
        if not held.descriptor.backups and not held.descriptor.wants_backup:
            raise VolrepError(f"{held.name} has no backups. Give it one with `volrep set {held.name} backups=NODE`.")
        activity = report_progress(caller, primary, unfinished())
        if time.monotonic() >= deadline:
            raise VolrepError(
                f"Timed out after {spell_duration(seconds or 0)}: {activity}. See `volrep status {held.name}`."
            )
    return {"backups": [node.cluster.name_of(backup) for backup in held.descriptor.backups]}


def await_backups(caller: Caller, primary: Primary, barrier: Barrier, nodes: Callable[[], Iterable[str]]) -> None:
    """For as long as `nodes` names any that have not passed."""
    while not primary.await_progress(lambda: not barrier.behind(nodes()), 0.1):
        report_progress(caller, primary, barrier.behind(nodes()))


def report_progress(caller: Caller, primary: Primary, behind: list[str]) -> str:
    reports = [backup_report(primary, uplink) for node, uplink in primary.uplinks.items() if node in behind]
    if not reports:
        caller.progress(activity := "no backup has joined yet")
        return activity
    last = max(reports, key=lambda report: report["lag_bytes"])
    cause = f" ({last['error']})" if last["error"] else ""
    caller.progress(f"{last['node']} is {last['state']}", last["total_bytes"] - last["lag_bytes"], last["total_bytes"])
    return f"{last['node']} is {last['state']}{cause}, {about_size(last['lag_bytes'])} behind"
