"""Whether the reads and writes of one block could have happened one at a time, each between its start and its end.

Every write has its own value, so no search is needed (Gibbons and Korach, "Testing shared memories"). A write and the
reads of its value form a cluster. If one of them ended before another began, the block had that value all the time in
between. No two such zones may overlap, and no other cluster may be confined to one.
"""

from collections import defaultdict
from itertools import pairwise

NEVER = float("inf")


def flaw_in(writes, reads):
    """`writes` gives each value's start and end, and `reads` are values with theirs. None if there is no flaw."""
    clusters = defaultdict(list, {value: [span] for value, span in writes.items()})
    for value, began, ended in reads:
        if ended < writes[value][0]:
            return f"write {value} was read before it began"
        clusters[value].append((began, ended))
    zones = sorted((min(e for _, e in spans), max(b for b, _ in spans), value) for value, spans in clusters.items())
    held = [(first_end, last_start, value) for first_end, last_start, value in zones if first_end < last_start]
    for (_, until, value), (since, _, other) in pairwise(held):
        if since < until:
            return f"writes {value} and {other} were each read after the other had taken effect"
    for first_end, last_start, value in zones:
        for since, until, other in held if last_start < first_end else ():
            if since < last_start and first_end < until:
                return f"write {other} was read after write {value} had replaced it"
    return None
