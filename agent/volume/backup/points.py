"""Finding the recovery point that an operator means.

Under `--keep-history` the times are this node's own, so that no peer can move a point or hide it behind another.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.base.names import no_such
from volrep.agent.base.times import read_age, read_time
from volrep.agent.base.units import about_duration
from volrep.agent.replication.backup.moments import Moment
from volrep.agent.replication.timeline import SKEW_NS, WallTime
from volrep.agent.store.history import Point
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.reports import RecoveryPoint


class _Choice(NamedTuple):
    moment: Moment
    time: WallTime


def list_points(backup: Backup) -> list[RecoveryPoint]:
    """From the oldest. The caller holds the replica's lock."""
    state, cow = backup.replica.state, backup.replica.cow
    is_kept, known = cow.retention is not None, cow.points
    points = [RecoveryPoint(point.number, _shown_ns(backup, point), point.labels, is_kept) for point in known]
    if state.whole and _is_past_last_point(backup):
        points.append(RecoveryPoint(None, _shown_ns(backup, None), (), is_kept))
    return points


def find_moment(backup: Backup, at: str | None, diverged: bool = False) -> tuple[Moment, int]:
    """The moment and its wall time. The caller holds the replica's lock."""
    state, name, clock = backup.replica.state, backup.descriptor.name, backup.clock
    if diverged:
        if not state.diverged:
            raise BadValue(f"This node has no writes of {name} set aside. Leave out --diverged.")
        return Moment(diverged=True), clock.wall_ns(state.time_ns)
    if not state.whole:
        raise Refused(
            f"This copy of {name} is not a whole image: it has not been seeded yet. See `volrep status {name}`."
        )
    if at is None:
        return Moment(), clock.wall_ns(state.time_ns)
    backup.prune()
    at, known = at.strip(), backup.replica.cow.points
    for point in reversed(known):
        if at in point.labels:
            return Moment(point), _shown_ns(backup, point)
    age_ns, cow = read_age(at), backup.replica.cow
    candidates: list[Point | None] = [*known, None]
    if cow.retention and cow.history:
        candidates = [*cow.history.points, *[None] * _is_past_last_point(backup)]
    choices = [_Choice(Moment(point), _wall_time(backup, point, for_age=age_ns is not None)) for point in candidates]
    oldest = f"The oldest point is {iso_time(choices[0].time.shown_ns)}"
    if not backup.descriptor.settings.history and not cow.retention:
        oldest += f", as {name} keeps no history"
    if (time_ns := read_moment(at)) is None:
        missing = no_such("mark", at, [label for point in known for label in point.labels])
        raise VolrepError(f"{missing} It may have aged out. {oldest}; see `volrep points {name}`.")
    chosen = _last(choices, lambda found: abs(time_ns - found.shown_ns) < SKEW_NS and iso_time(found.shown_ns) == at)
    if chosen is None:
        check_past(at, time_ns, max(time.time_ns(), clock.wall_ns(backup.downlink.primary_time_ns())))
        chosen = _last_before(choices, time_ns, name)
    if chosen is None:
        raise VolrepError(f"History does not reach back to {iso_time(time_ns)}. {oldest}; see `volrep points {name}`.")
    return chosen.moment, chosen.time.shown_ns


def read_moment(at: str) -> int | None:
    """The wall time that an age or a timestamp means."""
    age_ns = read_age(at)
    return read_time(at) if age_ns is None else time.time_ns() - age_ns


def check_past(at: str, time_ns: int, now_ns: int) -> None:
    if time_ns > now_ns + SKEW_NS:
        raise BadValue(
            f"{at} is in the future: it means {iso_time(time_ns)}, and now is {iso_time(time.time_ns())}. "
            "Give an earlier time, with its date and zone if need be, or leave out --at for the latest image."
        )


def _is_past_last_point(backup: Backup) -> bool:
    """Whether the latest image is one that no point has."""
    replica, cow = backup.replica, backup.replica.cow
    if cow.retention and cow.history and cow.history.points:
        return not replica.state.resyncing and (cow.history.has_changed or replica.has_unapplied_groups())
    return not (known := cow.points) or known[-1].time_ns < replica.state.time_ns


def _wall_time(backup: Backup, point: Point | None, *, for_age: bool = False) -> WallTime:
    """Of a point, or else of the latest image."""
    state, cow = backup.replica.state, backup.replica.cow
    if cow.retention and (history := cow.history) and history.points:
        if point is None:
            is_late = backup.replica.has_unapplied_groups()
            stamp = cow.retention.stamp(history.points[-1].stamp) if is_late else history.latest_stamp
        else:  # one from before a resync has the image of a point in the history
            stamp = point.stamp or next((p.stamp for p in history.points if p.time_ns == point.time_ns), None)
        if stamp:
            return WallTime(stamp.wall_ns, stamp.wall_ns, stamp.wall_ns)
    return backup.clock.wall_time(point.time_ns if point else state.time_ns, for_age=for_age)


def _shown_ns(backup: Backup, point: Point | None) -> int:
    return _wall_time(backup, point).shown_ns


def _last_before(choices: list[_Choice], time_ns: int, name: str) -> _Choice | None:
    """Raises `Refused` if the answer depends on which clock was right."""
    surely = _last(choices, lambda found: found.latest_ns <= time_ns)
    perhaps = _last(choices, lambda found: found.earliest_ns <= time_ns)
    if perhaps is None or perhaps is surely:
        return surely
    doubt = about_duration((perhaps.time.latest_ns - perhaps.time.earliest_ns) / 1e9)
    earlier = f"the one listed as {iso_time(surely.time.shown_ns)}" if surely else "older than the history"
    raise Refused(
        f"The clocks that timed the points of {name} differ by {doubt}, so the last point before {iso_time(time_ns)} "
        f"may be the one listed as {iso_time(perhaps.time.shown_ns)}, or {earlier}. "
        f"Give --at a mark, or a time exactly as `volrep points {name}` lists it."
    )


def _last(choices: list[_Choice], fits: Callable[[WallTime], bool]) -> _Choice | None:
    return next((choice for choice in reversed(choices) if fits(choice.time)), None)
