"""Exponential backoff between attempts to connect. `hurry` ends a pause early and resets the delay."""

import threading

_FIRST_SECONDS, _LONGEST_SECONDS = 0.05, 3.0


class Backoff:
    def __init__(self) -> None:
        self._hurried = threading.Event()
        self._seconds = _FIRST_SECONDS

    def pause(self) -> None:
        if self._hurried.wait(self._seconds):
            self._hurried.clear()
            self.reset()
        else:
            self._seconds = min(self._seconds * 2, _LONGEST_SECONDS)

    def reset(self) -> None:
        self._seconds = _FIRST_SECONDS

    def hurry(self) -> None:
        self._hurried.set()
