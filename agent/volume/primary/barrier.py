"""Waiting until backups have applied every write up to some moment."""

import time
from collections.abc import Callable, Iterable

from volrep.agent.base.units import about_size
from volrep.agent.replication.primary.sender import Sender
from volrep.agent.rpc.call import Call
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


def await_backups(call: Call, primary: Primary, barrier: Barrier, nodes: Callable[[], Iterable[str]]) -> None:
    """For as long as `nodes` names any that have not passed."""
    while not primary.await_progress(lambda: not barrier.behind(nodes()), 0.1):
        report_progress(call, primary, barrier.behind(nodes()))


def report_progress(call: Call, primary: Primary, behind: list[str]) -> str:
    """Returns a sentence about the backup that is furthest behind."""
    reports = [backup_report(primary, uplink) for node, uplink in primary.uplinks.items() if node in behind]
    if not reports:
        call.progress(activity := "no backup has joined yet")
        return activity
    last = max(reports, key=lambda report: report.lag_bytes)
    call.progress(f"{last.node} is {last.state}", last.total_bytes - last.lag_bytes, last.total_bytes)
    return f"{last.node} is {last.state}{f' ({last.error})' if last.error else ''}, {about_size(last.lag_bytes)} behind"
