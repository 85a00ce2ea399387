"""`mark` and `points`, and finding the recovery point that an operator means."""

import contextlib
import datetime
import time
from typing import Any

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.base.names import check_name, no_such
from volrep.agent.base.units import parse_duration
from volrep.agent.node.node import Node
from volrep.agent.operations.common import at_primary, backing_up, must_forward, serving
from volrep.agent.operations.waiting import Barrier, await_backups
from volrep.agent.replication.backup.moments import Moment
from volrep.agent.rpc.server import Caller
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.hooks import run_hook
from volrep.kernel_shim import loop


def mark(node: Node, caller: Caller, volume: str, label: str, forwarded: bool = False) -> dict[str, Any]:
    label = check_name(label, "mark")
    if elsewhere := must_forward(node, volume, forwarded):
        return at_primary(node, elsewhere, "mark", label=label)
    held, primary = serving(node, caller, volume)
    if not held.descriptor.settings.history:
        raise BadValue(
            f"{held.name} keeps no history to mark. Turn it on first, as in `volrep set {held.name} history=1h`."
        )
    # A backup that is catching up would pass the moment without stopping at it.
    await_backups(
        caller, primary, Barrier(primary), lambda: [n for n, u in primary.uplinks.items() if u.sender and not u.failure]
    )
    before = {n: (u.sender, u.progress.setbacks) for n, u in primary.uplinks.items() if u.state == "streaming"}
    if not before:
        raise Refused(f"No backup of {held.name} is streaming, so none could record a mark. See `volrep status`.")
    try:
        run_hook(node.layout, "freeze", held.name, primary.frontends.open)
        for frontend in primary.frontends.open:
            if frontend.device:
                loop.flush(frontend.device)
        offset = primary.source.label(label)
    finally:
        run_hook(node.layout, "thaw", held.name, primary.frontends.open)
    primary.ring.poke()

    def unbroken() -> list[str]:
        return [n for n, u in primary.uplinks.items() if before.get(n) == (u.sender, u.progress.setbacks)]

    await_backups(caller, primary, Barrier(primary, offset), unbroken)
    if not (recorded := unbroken()):
        raise VolrepError("Every backup fell behind before it had recorded the mark. Repeat the command.")
    names = node.cluster.name_of
    return {
        "label": label,
        "recorded": list(map(names, recorded)),
        "missed": [names(n) for n in primary.uplinks if n not in recorded],
    }


def points(node: Node, _caller: Caller, volume: str, forwarded: bool = False) -> dict[str, Any]:
    descriptor, _ = node.find(volume)
    if node.cluster.me not in descriptor.backups and not forwarded:
        answers = node.cluster.ask_each(descriptor.backups, "points", dict[str, Any], 5, volume=volume, forwarded=True)
        if not answers:
            raise VolrepError(f"Backups keep the history, and none of {descriptor.name} answers. See `volrep status`.")
        return max(answers.values(), key=lambda answer: len(answer["points"]))
    _, backup = backing_up(node, volume, "points")
    backup.prune()
    with backup.replica.lock:
        history, state = backup.replica.cow.history, backup.replica.state
        moments = [(point.time_ns, point.labels) for point in history.points] if history else []
    if state.whole and (not moments or moments[-1][0] < state.time_ns):
        moments.append((state.time_ns, []))
    return {
        "volume": descriptor.name,
        "node": node.options.name,
        "history_bytes": history.size_bytes if history else 0,
        "points": [
            {"time": iso_time(time_ns), "age_seconds": round(max(0, time.time_ns() - time_ns) / 1e9, 3), "label": label}
            for time_ns, labels in moments
            for label in [*labels, None][: len(labels) or 1]
        ],
    }


def find_moment(backup: Backup, at: str | None, diverged: bool = False) -> tuple[Moment, int]:
    """The moment and its time. The caller holds the replica's lock."""
    state, name = backup.replica.state, backup.descriptor.name
    if diverged:
        if not state.diverged:
            raise BadValue(f"This node has no writes of {name} set aside. Leave out --diverged.")
        return Moment(diverged=True), state.time_ns
    if not state.whole:
        raise Refused(
            f"This copy of {name} is not a whole image: it has not been seeded yet. See `volrep status {name}`."
        )
    if at is None:
        return Moment(), state.time_ns
    backup.prune()
    known = backup.replica.cow.history.points if backup.replica.cow.history else []
    for point in reversed(known):
        if at.strip() in point.labels:
            return Moment(point), point.time_ns
    oldest = f"The oldest point is {iso_time(known[0].time_ns if known else state.time_ns)}"
    if not backup.descriptor.settings.history:
        oldest += f", as {name} keeps no history"
    if (time_ns := _read_time(at)) is None:
        missing = no_such("mark", at.strip(), [label for point in known for label in point.labels])
        raise VolrepError(f"{missing} It may have aged out. {oldest}; see `volrep points {name}`.")
    if time_ns >= state.time_ns:
        return Moment(), state.time_ns
    for point in reversed(known):
        if point.time_ns <= time_ns:
            return Moment(point), point.time_ns
    raise VolrepError(f"History does not reach back to {iso_time(time_ns)}. {oldest}; see `volrep points {name}`.")


def _read_time(text: str) -> int | None:
    """An age, a time of day, or a timestamp, which is local time unless it names a zone."""
    typed = text.strip()
    with contextlib.suppress(BadValue):
        return time.time_ns() - int(parse_duration(typed.lower().removeprefix("-").removesuffix("ago")) * 1e9)
    typed = typed.upper().replace(" UTC", "Z")
    with contextlib.suppress(ValueError, OverflowError):
        if typed.startswith("@"):
            return int(float(typed[1:]) * 1e9)
        if typed[2:3] == ":":
            typed = f"{datetime.date.today()}T{typed}"
        return round(datetime.datetime.fromisoformat(typed).timestamp() * 1e6) * 1000
    return None
