"""Finding the recovery point that an operator means."""

import contextlib
import datetime
import time

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.base.names import no_such
from volrep.agent.base.units import parse_duration
from volrep.agent.replication.backup.moments import Moment
from volrep.agent.volume.backup.backup import Backup

_CLOCK_SKEW_NS = 2_000_000_000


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
    if time_ns > max(time.time_ns(), backup.downlink.primary_time_ns()) + _CLOCK_SKEW_NS:
        raise BadValue(
            f"{at.strip()} is in the future: it means {iso_time(time_ns)}, and now is {iso_time(time.time_ns())}. "
            "Give an earlier time, with its date and zone if need be, or leave out --at for the latest image."
        )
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
