"""Judges a run by what its callers saw.

Every swap appends its own number to a record. A history is then linearizable exactly if the values of each
record are prefixes of one another, no number appears twice, and no call misses a swap that ended before it began.
"""

from collections import defaultdict


class Violation(AssertionError):
    pass


def numbers(value):
    return (value or b"").split()


class Oracle:
    def __init__(self):
        self.suspended = False
        """Forcing a quorum gives up these guarantees."""
        self.swaps = self.reads = 0
        self._longest = defaultdict(list)
        self._completed = defaultdict(int)
        self._states = {}
        self._split = None

    def begin(self):
        """What any call that starts now must reflect."""
        return dict(self._completed), self._split

    def swapped(self, node, begun, key, number, value):
        completed, split = begun
        self.swaps += 1
        self.saw(key, value)
        self._require(numbers(value)[-1:] == [number], f"swap {number} returned {value}")
        self._require(len(numbers(value)) > completed.get(key, 0), f"swap {number} of {key} missed an earlier swap")
        self._completed[key] = max(self._completed[key], len(numbers(value)))
        if split is not None and split is self._split:
            side, writing_sides = split
            writing_sides.add(node in side)
            self._require(len(writing_sides) == 1, f"both {sorted(side)} and the rest wrote while apart")

    def read(self, node, begun, key, value):
        self.reads += 1
        self.saw(key, value)
        self._require(len(numbers(value)) >= begun[0].get(key, 0), f"{node} read a stale {key}: {value}")

    def saw(self, key, value):
        seen = numbers(value)
        shorter, longer = sorted((seen, self._longest[key]), key=len)
        self._require(len(set(seen)) == len(seen), f"a swap of {key} was applied twice: {value}")
        self._require(longer[: len(shorter)] == shorter, f"{key} has two histories: {shorter} and {longer}")
        self._longest[key] = longer

    def committed(self, state):
        content = state.arrangement, state.entries
        first = self._states.setdefault((state.era, state.version), content)
        if first != content:
            raise Violation(f"two different states were committed as version {state.version}")

    def split(self, side):
        """None if the nodes are not cut cleanly in two."""
        self._split = None if side is None else (side, set())

    def _require(self, holds, problem):
        if not holds and not self.suspended:
            raise Violation(problem)
