"""The heads' counters, and whether a head's session may go on with a primary.

A head numbers its requests, and sends those without an answer again after a break. The primary knows the counter of
each head's last write, and so tells a repeat. Every group carries these counters as they are at its end, so a backup
that takes over knows them too.
"""

from typing import Protocol

import msgspec

from volrep.agent.cluster.positions import Position
from volrep.agent.replication.lineage import Lineage
from volrep.agent.replication.past import Past

UNKNOWN_SESSION = 1
"""Stands for whichever session a head has, if its counter is not known."""


class Counter(msgspec.Struct, frozen=True, array_like=True):
    """The stream has the session's writes up to `written`. One of those up to `failed` did not go well."""

    node: str
    session: int
    written: int = 0
    failed: int = 0


class CounterSource(Protocol):
    def at(self, offset: int) -> list[Counter] | None:
        """A session that is not listed has written nothing. None means that nothing is known of any."""


class Inherited:
    """The counters at the start of a stream, which stay as they are for as long as no head is served."""

    def __init__(self, counters: list[Counter] | None, start: int) -> None:
        self._counters, self._start = counters, start

    def at(self, offset: int) -> list[Counter] | None:
        return self._counters if offset >= self._start or not self._counters else None


class Session(msgspec.Struct, frozen=True):
    """What a head says of itself on a new link. Its applications have seen `stream` up to `position`, and writes with a
    counter above `answered`, up to `sent`, may or may not have been made."""

    id: int
    stream: int = 0
    position: int = 0
    answered: int = 0
    sent: int = 0


def why_lost(session: Session, known: Counter | None, lineage: Lineage, past: Past, head: int) -> str | None:
    """Why the session must end rather than go on with a primary whose stream has this lineage and head.

    A lineage begins at the last change of primary. The past is for a head that has missed more than one.
    """
    seen = Position(session.stream, session.position)
    if session.stream and not lineage.leads_on_from(seen, head) and not past.keeps_writes_up_to(seen):
        return "the primary may lack writes that had completed"
    if known and known.session == UNKNOWN_SESSION and session.sent > session.answered:
        return "the primary cannot tell which of the last writes it has"
    return None
