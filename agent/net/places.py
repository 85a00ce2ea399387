"""One place for each identity: of two running agents with the same key, a peer deals only with the first.

The agent at the other end of a peer's mesh connection holds the place. Before the peer serves any further connection
with that key, it asks the holder whether it knows the connection's ticket.

| The holder                           | The caller                                                            |
|--------------------------------------|-----------------------------------------------------------------------|
| Knows the ticket                     | Is the holder, and gets in                                            |
| Answers, and does not know it        | Is a clone. It is told so, and stands aside                           |
| Is gone, and had the same address    | Has restarted, and gets in at once                                    |
| Is gone, and had another address     | Has moved, and gets in once the place has been vacant for a while     |

So only an answer from a live holder ever makes a node a clone. No stored value or clock does.
"""

import contextlib
import itertools
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import msgspec

from volrep.agent.base.clock import boot_time_ns
from volrep.agent.net.callers import Holder
from volrep.agent.net.channel import Channel
from volrep.agent.net.endpoint import Reply, decode, raw

QUESTION = "knows_ticket"
"""A method, because a release that lacks it then answers with an error, which shows that it is alive."""

VACANCY_SECONDS = 5.0
"""Time for an agent to restart, or for a broken connection to be dialled again."""

_SIGHTING_SECONDS = 10.0
_RECENT_TICKETS = 256


class Answer(msgspec.Struct, frozen=True):
    """Both fields are None from a release that does not know the question."""

    knows_ticket: bool | None = None
    running_seconds: float | None = None


class _Sighting(NamedTuple):
    where: str
    at: float


class Places:
    """`first` is set if this node is a clone."""

    def __init__(self) -> None:
        self.first: Holder | None = None
        self.stood_aside: Callable[[], None] = lambda: None
        self.sighted: Callable[[str, str], None] = lambda _node, _where: None
        self._started_at = time.monotonic()
        self._tickets: set[str] = set()
        self._recent: deque[str] = deque(maxlen=_RECENT_TICKETS)
        self._numbers = itertools.count(-1, -1)  # ordinary calls have positive numbers
        self._answers: dict[int, Answer | None] = {}
        self._news = threading.Condition()
        self._sightings: dict[str, _Sighting] = {}

    @property
    def running_seconds(self) -> float:
        return time.monotonic() - self._started_at

    @contextlib.contextmanager
    def new_ticket(self) -> Iterator[str]:
        """The time is part of it, as copies of one running machine may draw the same random numbers."""
        ticket = f"{secrets.token_hex(8)}-{boot_time_ns()}"
        self._tickets.add(ticket)
        try:
            yield ticket
        finally:
            self.remember(ticket)
            self._tickets.discard(ticket)

    def remember(self, ticket: str) -> None:
        self._recent.append(ticket)

    def knows(self, ticket: object) -> bool:
        return isinstance(ticket, str) and (ticket in self._tickets or ticket in self._recent)

    def reply_to(self, ticket: object) -> Reply:
        return Reply(raw(Answer(self.knows(ticket), self.running_seconds)))

    def ask(self, channels: Sequence[Channel], question: Callable[[int], bytes], seconds: float) -> Answer | None:
        """The first answer. None if the channels have all ended without one, or the time is up."""
        with self._news:
            self._answers[number := next(self._numbers)] = None
        for channel in channels:
            channel.send(question(number))
        with self._news:
            self._news.wait_for(lambda: self._answers[number] or all(c.ended is not None for c in channels), seconds)
            return self._answers.pop(number)

    def take_reply(self, number: int, reply: Reply) -> None:
        answer = Answer() if reply.error is not None else decode(reply.body, Answer)
        with self._news:
            if number in self._answers:
                self._answers[number] = self._answers[number] or answer
                self._news.notify_all()

    def channels_changed(self) -> None:
        with self._news:
            self._news.notify_all()

    def await_channel(self, has_come: Callable[[], object], seconds: float) -> None:
        with self._news:
            self._news.wait_for(has_come, seconds)

    def note_clone(self, node: str, where: str) -> None:
        is_news = node not in self.clones()
        self._sightings = self._sightings | {node: _Sighting(where, time.monotonic())}
        if is_news:
            self.sighted(node, where)

    def clones(self) -> dict[str, str]:
        """Where a clone of each node has called from in the last seconds."""
        now = time.monotonic()
        return {node: seen.where for node, seen in self._sightings.items() if now - seen.at < _SIGHTING_SECONDS}
