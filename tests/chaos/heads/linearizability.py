"""Whether the requests to one block fit a single order that agrees with real time. It uses none of volrep's code.

Every write has a value of its own, so no search is needed. In any such order a write and the reads of its value stand
together. If one of them ended before another began, the block held that value all the time between: a *reign*.
Otherwise it need only have held it for an instant, while all of them were under way.
The history is linearizable unless a read precedes its write, two reigns overlap, or a reign leaves a value no instant.
"""

import bisect
import itertools
import math
from typing import NamedTuple

from chaos.oracle import Violation


class Request(NamedTuple):
    """A write that failed or has not returned has no end: it may take effect at any later time, or never."""

    client: str
    is_write: bool
    value: int
    began: float
    ended: float = math.inf

    def __str__(self):
        return f"{self.client} {'wrote' if self.is_write else 'read'} {self.value} ({self.began:.4f}-{self.ended:.4f})"


class _Span(NamedTuple):
    """Of the requests with one value, the first to end and the last to begin."""

    first: Request
    last: Request

    @property
    def is_reign(self):
        return self.first.ended < self.last.began

    def __str__(self):
        return str(self.first) if self.first is self.last else f"{self.first} and {self.last}"


def check(requests, what):
    """The block begins with the value 0. Reads that failed or have not returned say nothing."""
    spans = _spans(requests, what)
    reigns = sorted((span for span in spans if span.is_reign), key=lambda span: span.first.ended)
    for one, other in itertools.pairwise(reigns):
        if other.first.ended < one.last.began:
            raise Violation(f"{what} is not linearizable: {one}, but {other}")
    for span in spans:
        before = bisect.bisect_left(reigns, span.last.began, key=lambda reign: reign.first.ended)
        if not span.is_reign and before and span.first.ended < reigns[before - 1].last.began:
            raise Violation(f"{what} is not linearizable: {reigns[before - 1]}, but in between {span}")


def _spans(requests, what):
    by_value = {0: [Request("the empty image", True, 0, -math.inf, -math.inf)]}
    for write in (request for request in requests if request.is_write):
        if write.value in by_value:
            raise ValueError(f"{write.value} is written twice")
        by_value[write.value] = [write]
    for read in (request for request in requests if not request.is_write and request.ended < math.inf):
        if read.value not in by_value or read.ended < by_value[read.value][0].began:
            raise Violation(f"{what} is not linearizable: {read}, which nobody had written")
        by_value[read.value].append(read)
    return [
        _Span(min(alike, key=lambda request: request.ended), max(alike, key=lambda request: request.began))
        for alike in by_value.values()
    ]
