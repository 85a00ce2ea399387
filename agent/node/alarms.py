"""Which changes of the warnings the `alert` hook is told of, and in what order. It does no I/O.

A warning is known by its volume, kind and subject, so its message may change freely. It is *raised* once it has been
seen for the delay, and ends once it has been gone for as long. One that keeps coming back must stay away for longer.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import msgspec

# In delays, which are 10 s unless the operator chooses otherwise.
_CALM_AFTER_RELAPSES = (1, 6, 60)
_RELAPSE_WITHIN = 360
_CALM_AFTER_RESTART = 3  # a new agent takes a while to find a hang or a lag again
_RETRIES = (0.5, 1, 3, 6, 30)


class Alert(msgspec.Struct, frozen=True):
    """`volume` is empty for a warning about the node. An end has the message of its beginning."""

    event: Literal["begin", "end"]
    volume: str
    kind: str
    subject: str
    message: str
    time: str

    @property
    def key(self) -> str:
        return "/".join(filter(None, (self.volume, self.kind, self.subject)))


class Record(msgspec.Struct):
    """What must outlast the agent: the warnings that have begun and not ended, and the alerts that are owed."""

    raised: list[Alert] = []
    owed: list[Alert] = []


@dataclass
class _Track:
    seen_at: float
    seen_seconds: float = 0.0
    relapses: int = 0
    ended_at: float | None = None


class Alarms:
    def __init__(self, delay_seconds: float, record: Record) -> None:
        self._delay = delay_seconds
        self._raised, self._owed = {alert.key: alert for alert in record.raised}, list(record.owed)
        self._tracks = {key: _Track((_CALM_AFTER_RESTART - 1) * delay_seconds) for key in self._raised}
        self._retries: dict[str, tuple[int, float]] = {}  # failures in a row, and when to try again
        self._watched_seconds = 0.0

    @property
    def record(self) -> Record:
        return Record(list(self._raised.values()), list(self._owed))

    @property
    def is_failing(self) -> bool:
        return bool(self._retries)

    def observe(self, seconds: float, time: str, seen: Iterable[Alert], is_hidden: Callable[[Alert], bool]) -> None:
        """Takes the warnings of a look that came `seconds` after the one before.

        A warning `is_hidden` while the node that would report it does not, so its absence says nothing.
        """
        step = min(seconds, self._delay / 2)  # a long gap between two looks proves nothing about the time between
        now = self._watched_seconds = self._watched_seconds + step
        present = {alert.key: alert for alert in seen}
        for key, alert in present.items():
            track = self._tracks.setdefault(key, _Track(now))
            is_new = now - track.seen_at > self._delay or track.seen_at == now
            track.seen_at, track.seen_seconds = now, 0.0 if is_new else track.seen_seconds + step
            if key not in self._raised and track.seen_seconds >= self._delay:
                track.relapses += track.ended_at is not None
                self._begin(alert)
        for key, track in list(self._tracks.items()):
            calm = self._delay * _CALM_AFTER_RELAPSES[min(track.relapses, len(_CALM_AFTER_RELAPSES) - 1)]
            if key not in self._raised:
                if now - track.seen_at > self._delay * (1 if track.ended_at is None else _RELAPSE_WITHIN):
                    del self._tracks[key]
            elif is_hidden(self._raised[key]):
                track.seen_at = max(track.seen_at, now)
            elif now - track.seen_at > calm:
                track.ended_at = now
                self._owed.append(msgspec.structs.replace(self._raised.pop(key), event="end", time=time))

    def due(self, now: float) -> Alert | None:
        """The oldest alert that is owed. One whose run has failed holds up only the later ones of its own warning."""
        return next((alert for alert in self._owed if self._retries.get(alert.key, (0, now))[1] <= now), None)

    def delivered(self, alert: Alert) -> None:
        self._owed.remove(alert)
        self._retries.pop(alert.key, None)

    def failed(self, alert: Alert, now: float) -> None:
        failures = self._retries.get(alert.key, (0, now))[0]
        self._retries[alert.key] = failures + 1, now + self._delay * _RETRIES[min(failures, len(_RETRIES) - 1)]

    def hurry(self) -> None:
        """The hook has been changed, so it may work now."""
        self._retries = dict.fromkeys(self._retries, (0, float("-inf")))

    def _begin(self, alert: Alert) -> None:
        """A warning whose beginning and end are both still owed simply goes on. That bounds what is owed."""
        self._raised[alert.key] = alert
        waiting = [number for number, owed in enumerate(self._owed) if owed.key == alert.key]
        if len(waiting) >= 2:
            del self._owed[waiting[-1]]
        else:
            self._owed.append(alert)
