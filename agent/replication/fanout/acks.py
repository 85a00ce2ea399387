"""A backup's acknowledgements of routed parts. They go to the part's tail, which commits for all the backups.

    each backup --- Held ---> the tail --- Committed ---> the primary

The tail commits when every node on the part's route has staged it, and again when all have applied it. A `Held` may be
lost, and the tail may fail. The primary then sends `Recall`, and each backup answers on its own link with its latest
`Held`.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from itertools import groupby

from volrep.agent.replication.fanout.routed_parts import Committed, Held, Recall, Receipt, RouteLabel
from volrep.agent.replication.fanout.routes import PRIMARY
from volrep.agent.replication.messages import Ack, ToBackup, ToPrimary

Delivery = tuple[RouteLabel | None, ToBackup | Recall]


class Tail:
    """Decides when to commit the routed parts that name this node as their tail."""

    def __init__(self, commit: Callable[[Committed], None]) -> None:
        self._commit, self._lock = commit, threading.Lock()
        self._heard: dict[str, Held] = {}
        self._unstaged: deque[RouteLabel] = deque()
        self._unapplied: deque[RouteLabel] = deque()

    def expect(self, labels: Sequence[RouteLabel]) -> None:
        with self._lock:
            self._unstaged += labels
            self._unapplied += labels

    def forget(self) -> None:
        with self._lock:
            self._unstaged.clear()
            self._unapplied.clear()

    def hear(self, node: str, held: Held) -> None:
        with self._lock:
            known = self._heard.get(node, held)
            self._heard[node] = max(held, known, key=lambda found: (found.staged, found.applied))
            nodes = self._pop_reached(self._unstaged, lambda found: found.staged)
            nodes |= self._pop_reached(self._unapplied, lambda found: found.applied)
            if nodes:
                self._commit(Committed({node: self._heard[node] for node in sorted(nodes)}))

    def _pop_reached(self, waiting: deque[RouteLabel], reached: Callable[[Held], int]) -> set[str]:
        """Drops the routed parts that every node on their route has reached, and returns those nodes."""
        heard, nodes = self._heard, set[str]()
        while waiting and all(node in heard and reached(heard[node]) >= waiting[0].number for node in waiting[0].route):
            nodes.update(waiting.popleft().route)
        return nodes


class AckRouter:
    """Sends a `Receiver`'s acknowledgements to the tail or to the primary, for the life of one link.

    Other threads may call only `tail.hear`.
    """

    def __init__(
        self, me: str, to_primary: Callable[[ToPrimary | Receipt], None], to_tail: Callable[[str, Held], None]
    ) -> None:
        self.tail = Tail(to_primary)
        self._me, self._to_primary, self._to_tail = me, to_primary, to_tail
        self._held = Held(0, 0, None)
        self._delivering: RouteLabel | None = None

    def deliver(self, run: Sequence[Delivery], receive: Callable[[Sequence[ToBackup]], None]) -> None:
        for _, alike in groupby(run, lambda item: item[0].tail if item[0] else isinstance(item[1], Recall)):
            labels, messages = zip(*alike, strict=True)
            if isinstance(messages[0], Recall):
                self.tail.forget()
                self._to_primary(self._held)
            elif (last := labels[-1]) is None:
                receive(messages)
            else:
                if last.tail == self._me:
                    self.tail.expect(labels)
                self._delivering = last
                receive(messages)
                self._delivering, self._held = None, Held(last.number, last.number, self._held.ack)
                self._report(last.tail)

    def reply(self, message: ToPrimary) -> None:
        """Takes the receiver's replies. `deliver` reports that routed parts are applied, at the end of their run."""
        if not isinstance(message, Ack) or (label := self._delivering) is None:
            self._to_primary(message)
            return
        self._held = Held(label.number, self._held.applied, message)
        if message.applied != message.durable:
            self._report(label.tail)

    def _report(self, tail: str) -> None:
        if tail == PRIMARY:
            self._to_primary(self._held)
        elif tail == self._me:
            self.tail.hear(tail, self._held)
        else:
            self._to_tail(tail, self._held)
