"""Exponential backoff for a node that has delayed others."""


class Penalty:
    """Each penalty lasts twice as long as the previous one, up to 32 times the first.

    The length is reset once that maximum has passed without a penalty.
    """

    def __init__(self, first_ns: int) -> None:
        self._first_ns, self._longest_ns = first_ns, 32 * first_ns
        self._last_ns = self._until_ns = 0

    def is_running(self, now_ns: int) -> bool:
        return now_ns < self._until_ns

    def impose(self, now_ns: int) -> None:
        if not self.is_running(now_ns):
            is_repeat = self._last_ns and now_ns - self._until_ns < self._longest_ns
            self._last_ns = min(2 * self._last_ns, self._longest_ns) if is_repeat else self._first_ns
            self._until_ns = now_ns + self._last_ns
