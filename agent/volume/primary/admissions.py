"""Which heads a primary serves, and the counters of their writes.

This is the one place that keeps two nodes from writing at once: a head is admitted only while the descriptor lists it,
and only after every head that it does not list has been cut off.
"""

import threading
import time
from collections.abc import Callable, Collection
from typing import Protocol

import msgspec

from volrep.agent.base.clock import boot_time_ns
from volrep.agent.base.errors import Refused
from volrep.agent.cluster.records import Descriptor
from volrep.agent.replication.counters import UNKNOWN_SESSION, Counter, Inherited, Session, why_lost
from volrep.agent.replication.primary.source import Source
from volrep.kernel_shim.head_table import MAX_HEADS, HeadTable


class Greeting(msgspec.Struct, frozen=True):
    """What a head's descriptor, at `revision`, says: who is primary, and the number of that head's attachment."""

    volume: str
    primary_term: str
    revision: int
    attachment: int


class SessionLost(Exception):
    """The head's open files must fail. The message says why."""


class Servers(Protocol):
    def open_head_table(self) -> HeadTable: ...

    def drop_head(self, seat: int) -> None:
        """When this returns, nothing more of that seat's link reaches the volume."""


class Admissions:
    """Until a descriptor lists heads, there is no table, and no session to count for."""

    def __init__(self, servers: Servers, source: Source, descriptor: Descriptor) -> None:
        self._servers, self._source, self._descriptor = servers, source, descriptor
        self._table: HeadTable | None = None
        self._changed, self._seating = threading.Condition(), threading.Lock()
        self._is_open = self._is_closed = self._writes_through = False
        self._readers: Collection[str] = ()
        self._met_at_ns: dict[str, int] = {}
        self._last_ticket: dict[str, int] = {}
        if descriptor.heads:
            self._open_table()

    def follow(self, descriptor: Descriptor) -> None:
        """Cuts off the heads that it does not list."""
        with self._changed:
            before, now_ns = self._descriptor, boot_time_ns()
            if table := self._table or (self._open_table() if descriptor.heads else None):
                for node, seat in table.seats().items():
                    attachment = descriptor.heads.get(node)
                    if attachment is None or attachment != before.heads.get(node, attachment):
                        self._servers.drop_head(seat.number)
                        with self._seating:
                            table.free(seat.number)
                self._writes_through = descriptor.writes_through
                self.allow_reads()
                table.set_write_through(descriptor.writes_through)
            else:
                self._source.counters = Inherited([], 0)
            kept = {n: at for n, at in self._met_at_ns.items() if (n, before.heads[n]) in descriptor.heads.items()}
            self._descriptor, self._met_at_ns = descriptor, dict.fromkeys(descriptor.heads, now_ns) | kept
            self._changed.notify_all()

    def open(self, *, may_admit: bool) -> None:
        """No head is admitted unless this node serves, nor while its own frontends write to the images directly."""
        with self._changed:
            if may_admit and not self._is_open:
                self._met_at_ns = dict.fromkeys(self._descriptor.heads, boot_time_ns())
            self._is_open = may_admit
            self._changed.notify_all()

    def close(self) -> None:
        """Admits no more. A fence is what ends the links that there are."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def admit(
        self, node: str, greeting: Greeting, session: Session, ticket: int, seconds: float, serve: Callable[[int], None]
    ) -> None:
        """Calls `serve` with the head's seat. Raises `SessionLost`, or `Refused` if it is worth another try.

        `ticket` is the time at which the link arrived. An older one, which may be of an older session, gives way.
        """

        def is_decided() -> bool:
            ours = self._descriptor
            is_listed = ours.heads.get(node) == greeting.attachment
            return self._is_closed or (self._is_open if is_listed else ours.revision >= greeting.revision)

        with self._changed:
            self._last_ticket[node] = max(ticket, self._last_ticket.get(node, 0))
            is_ready = self._changed.wait_for(is_decided, seconds) and not self._is_closed
            if not is_ready or self._descriptor.primary_term != greeting.primary_term:
                raise Refused("it is not ready to serve this head")
            if ticket < self._last_ticket[node]:
                raise Refused("this node has connected again")
            if not (table := self._table) or self._descriptor.heads.get(node) != greeting.attachment:
                raise SessionLost("this node is no longer a head")
            serve(self._seat(table, node, session))
            self._met_at_ns[node] = boot_time_ns()

    def at(self, offset: int) -> list[Counter] | None:
        """The counters at an offset of the stream."""
        table, counters = self._table, []
        if table is None or offset < (table.start or 0):
            return None
        with self._seating:
            for node, seat in table.seats().items():
                written, failed = table.counters_at(seat.number, offset)
                session = UNKNOWN_SESSION if written is None else seat.session
                counters.append(Counter(node, session, written or 0, failed))
        return counters

    def allow_reads(self, nodes: Collection[str] | None = None) -> None:
        """With write-through, these may read their copies. Leave a node out before flushes stop waiting for it."""
        with self._seating:
            self._readers = self._readers if nodes is None else nodes
            if table := self._table:
                for node, seat in table.seats().items():
                    table.allow_reads(seat.number, self._writes_through and node in self._readers)

    def await_end_of_reads(self, *, but: Collection[str] = ()) -> None:
        """Waits out the read leases of heads that have lost their seats. If no head can get a reply, those of the
        others end too."""
        if table := self._table:
            ends_ns = [table.reads_until_ns(seat.number) for node, seat in table.seats().items() if node not in but]
            time.sleep(max(0, max([table.replies_wait_until_ns, *ends_ns]) - boot_time_ns()) / 1e9)

    def heard_at(self) -> dict[str, float]:
        """When each head last made a request, or could first have, in seconds of CLOCK_BOOTTIME."""
        table, met_at_ns = self._table, self._met_at_ns
        if not table or not self._is_open:
            return {}
        heard_at_ns = {node: table.heard_at_ns(seat.number) for node, seat in table.seats().items()}
        return {node: max(at_ns, heard_at_ns.get(node, 0)) / 1e9 for node, at_ns in met_at_ns.items()}

    def _open_table(self) -> HeadTable:
        table, source = self._servers.open_head_table(), self._source
        if table.start is None:
            head = source.capture.head
            inherited = source.counters.at(head)
            unknown = [Counter(node, UNKNOWN_SESSION) for node in self._descriptor.heads]
            for number, counter in enumerate((unknown if inherited is None else inherited)[:MAX_HEADS]):
                table.seat(number, counter.node, counter.session, counter.written, counter.failed)
            table.begin(head)
        self._table, source.counters = table, self
        return table

    def _seat(self, table: HeadTable, node: str, session: Session) -> int:
        seats, source = table.seats(), self._source
        if seat := seats.get(node):
            self._servers.drop_head(seat.number)
        known = Counter(node, seat.session) if seat else None
        if cause := why_lost(session, known, source.lineage, source.past, source.capture.head):
            raise SessionLost(cause)
        if seat and seat.session == session.id:
            return seat.number
        number = seat.number if seat else min({*range(MAX_HEADS)} - {other.number for other in seats.values()})
        with self._seating:
            table.seat(number, node, session.id, 0, 0)
            table.allow_reads(number, self._writes_through and node in self._readers)
        return number
