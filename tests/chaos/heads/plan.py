"""What a seed decides: rounds of one fault, or of a second inside the first. Victims are named by role."""

import itertools
import random
from typing import NamedTuple

from chaos.plan import Fault

_LASTING_SECONDS = (0.5, 1.5, 2.5, 4)
_LONGEST_SECONDS = 60
_VICTIMS = ("primary", "backup", "copyless")
_OUTAGES = ("kill", "cut_power", "freeze", "isolate")
_PARTITIONS = ("cut_link", "deafen", "mute", "cut_one_way")
_FIRST = (*_OUTAGES, *_PARTITIONS, "kill_agent", "reload", "move", "move", "reattach", "reattach")
# No power cut: after a first fault a primary may have no current backup, and may then lose what was not flushed.
_SECOND = ("kill", "freeze", "isolate", "kill_agent", "reload", "move", "reattach")


class Round(NamedTuple):
    """With `is_outlasted`, the first fault stays until the other heads write again. With `is_hushed`, it meets no
    write and its victim only reads, so that nothing but a lease or a fence stops those reads."""

    first: Fault
    second: Fault | None = None
    is_outlasted: bool = False
    is_hushed: bool = False


def _outlasted(kind, victim, **traits):
    return Round(Fault(kind, victim, 0, 0.5, _LONGEST_SECONDS), is_outlasted=True, **traits)


# Each is a moment at which one part of the design is all that keeps the promise.
WINDOWS = {
    "a write is made, and sent again": Round(
        Fault("drop_replies", "copyless", 0, 0.5, 1.2), Fault("kill_agent", "primary", 0, 1, 0)
    ),
    "a copy is cut off, and read": _outlasted("isolate", "backup", is_hushed=True),
    "the primary moves": Round(Fault("move", "primary", 0, 0.5, 0)),
    "the primary is cut off, and written": _outlasted("isolate", "primary"),
    "the primary is cut off, and read": _outlasted("isolate", "primary", is_hushed=True),
    "the primary dies": _outlasted("kill", "primary"),
}


def rounds(seed):
    """Without end. Every other round is one of the windows, in turn."""
    chance, windows = random.Random(f"heads {seed}"), list(WINDOWS.values())
    for number in itertools.count(seed):
        yield windows[number % len(windows)]
        first = _fault(chance, _FIRST, (0.3, 1))
        if chance.random() < 0.5:
            yield Round(first, _fault(chance, _SECOND, (0, 0.1, 0.3, 0.6, 1, 2.5)))
        elif first.kind in _OUTAGES and chance.random() < 0.5:
            yield _outlasted(first.kind, first.victim, is_hushed=chance.random() < 0.3)
        else:
            yield Round(first)


def _fault(chance, kinds, gaps):
    kind, victim = chance.choice(kinds), chance.choice(("primary", *_VICTIMS))
    return Fault(kind, victim, chance.randrange(12), chance.choice(gaps), chance.choice(_LASTING_SECONDS))
