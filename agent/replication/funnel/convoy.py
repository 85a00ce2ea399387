"""The convoy, which is the paper's view: the backups that are at one point of the stream, and share each parcel.

A backup boards when its sender reaches the convoy's cursor. If it falls behind the others, or a parcel cannot reach
it, it is dropped: its link starts again from what it has, it catches up alone, and it boards again. Nothing here is
needed for safety, as a backup accepts only the group that follows its position.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator

from volrep.agent.replication.compression import Compression
from volrep.agent.replication.funnel.parcels import Arrived, Committed, Held, ParcelLabel, Recall, Receipt, wrap
from volrep.agent.replication.funnel.penalty import Penalty
from volrep.agent.replication.funnel.riders import LATE_NS, Parcel, Rider
from volrep.agent.replication.funnel.routes import PRIMARY, Router
from volrep.agent.replication.groups import Cutter, Part, due_at_ns, is_backlog
from volrep.agent.replication.messages import Ack, Group, Label
from volrep.agent.replication.source import Source
from volrep.agent.store.log import DamagedChunk, Trimmed

_WINDOW_PARTS, _WINDOW_COUNT = 32, 1024
_MERGE_NS, _REST_NS = 5_000_000_000, 10_000_000_000


class Convoy:
    """Callers hold `lock`. `wake` tells the other senders that something is there for them."""

    def __init__(self, source: Source, wake: Callable[[], None]) -> None:
        self.lock, self.router, self.compression = threading.RLock(), Router(), Compression()
        self.riders: dict[str, Rider] = {}
        self.cursor, self.tail = 0, PRIMARY
        self.due_ns: int | None = None
        self._source, self._wake = source, wake
        self._part_bytes = max(1, source.policy.slice_bytes // 4)
        self._cutter = Cutter(source.log, self._part_bytes)
        self._group: Iterator[Part] = iter(())
        self._within_group = False
        self._labelled: list[Label] = []
        self._number = source.capture.now_ns()
        self._approaching: dict[str, tuple[int, int]] = {}
        self._rests: dict[str, Penalty] = defaultdict(lambda: Penalty(_REST_NS))
        self._progress_at_ns = 0
        self._recalled_until: int | None = None

    def is_busy(self) -> bool:
        """Whether time alone may change something."""
        return bool(self._approaching) or any(rider.untaken for rider in list(self.riders.values()))

    def board(self, node: str, cursor: int, acknowledge: Callable[[Ack], None]) -> Rider | None:
        if node in self.riders or self._rests[node].is_running(self._source.capture.now_ns()):
            return None
        if not self._aboard():
            self.cursor, self._group, self._within_group = cursor, iter(()), False
        if cursor != self.cursor or self._within_group:
            return None
        self._approaching.pop(node, None)
        self._labelled, self.riders[node] = [], Rider(node, acknowledge)
        self._wake()
        return self.riders[node]

    def approach(self, node: str, cursor: int) -> int | None:
        """Where a sender on its own should stop. Whichever is ahead waits a moment for the other, if that is near."""
        now_ns, near = self._source.capture.now_ns(), abs(cursor - self.cursor) <= self._window_bytes() * 2
        if not self._aboard() or not near or self._rests[node].is_running(now_ns):
            self._approaching.pop(node, None)
            return None
        since_ns = self._approaching.get(node, (0, now_ns))[1]
        self._approaching[node] = cursor, since_ns
        return max(cursor, self.cursor)

    def leave(self, node: str) -> None:
        """Its link has ended. So have the hopes of those that were to get parcels through it."""
        self._approaching.pop(node, None)
        if rider := self.riders.pop(node, None):
            rider.dropped, now_ns = True, self._source.capture.now_ns()
            for parcel in rider.untaken:
                if node not in parcel.arrivals and parcel.route[node] in parcel.arrivals:
                    self.router.ended(parcel.route[node], 0, now_ns)
                parcel.route = {child: parent for child, parent in parcel.route.items() if child != node}
            for other in list(self.riders.values()):
                if any(parcel.route.get(other.node) == node for parcel in other.awaited()):
                    self.leave(other.node)
            self.tail = PRIMARY if self.tail == node else self.tail
            self._recall()

    def receive(self, rider: Rider, receipt: Receipt) -> None:
        now_ns = self._source.capture.now_ns()
        if isinstance(receipt, Arrived):
            rider.arrived_at_ns = now_ns
            for parcel in rider.untaken:
                if parcel.number == receipt.number:
                    self._arrived(parcel, rider.node, now_ns)
        elif isinstance(receipt, Held):
            self._hold(rider, receipt, now_ns)
        elif isinstance(receipt, Committed):
            self._recalled_until = None
            for node, held in receipt.held.items():
                if node in self.riders:
                    self._hold(self.riders[node], held, now_ns)
            self._wake()
        elif (child := self.riders.get(receipt.node)) and any(
            parcel.route[child.node] == rider.node and parcel.number <= receipt.number for parcel in child.awaited()
        ):
            self.router.shun(rider.node, now_ns)
            self.leave(child.node)

    def advance(self) -> bool:
        """Gives the riders the next part, if one is due and they have room. Returns whether it did."""
        source, self.due_ns = self._source, None
        self._drop_laggards(now_ns := source.capture.now_ns())
        with source.lock:
            head, labels = source.capture.head, [label for label in source.labels if label.offset >= self.cursor]
        aboard = self._aboard()
        for label in labels:
            if label.offset == self.cursor and label not in self._labelled and not self._within_group:
                self._labelled.append(label)
                for rider in aboard:
                    rider.queue.append(label)
                self._wake()
        if not aboard or not self._has_room(aboard):
            return False
        if not self._within_group:
            meetings = [cursor for cursor, _ in self._approaching.values()]
            stops = [stop for stop in (*(label.offset for label in labels), *meetings) if stop > self.cursor]
            if self.cursor >= head or (self._may_pause(head) and any(cursor <= self.cursor for cursor in meetings)):
                return False
            if not stops and (due_ns := due_at_ns(source, self.cursor, head)):
                self.due_ns = due_ns
                return False
            self._group = self._cutter.cut(self.cursor, min([*stops, head]), source.policy.window)
        part = self._next_part()
        if part:
            self._dispatch(part, aboard, now_ns)
        return part is not None

    def _next_part(self) -> Part | None:
        """If the log fails it, the riders fall back to their maps, and leave."""
        part = None
        try:
            part = next(self._group, None)
        except Trimmed:
            pass
        except DamagedChunk as damage:
            self._source.report_damage(damage.end)
        self._within_group = part is not None and not part.last
        return part

    def _dispatch(self, part: Part, aboard: list[Rider], now_ns: int) -> None:
        source, self._number = self._source, self._number + 1
        backlog = is_backlog(source, source.capture.head - self.cursor)
        packed = self.compression.pack(part.patch, source.policy.compression, backlog=backlog)
        queued_bytes = sum(len(p.frame) for r in aboard for p in r.awaited() if p.route[r.node] == PRIMARY)
        order = [node for node in source.followers if node in self.riders and self.riders[node].aboard]
        route = self.router.route(order or [rider.node for rider in aboard], len(packed.data), queued_bytes, now_ns)
        sizes = list(source.disks.sizes)
        group = Group(part.start, part.end, part.index, part.last, part.time_ns, source.stamp(), sizes, packed)
        self.tail = self.router.tail(route, now_ns)
        frame = wrap(ParcelLabel(self._number, route, self.tail), group)
        parcel = Parcel(self._number, route, self.tail, frame, part.without_data(), len(packed.data), {})
        self._arrived(parcel, PRIMARY, source.capture.now_ns())
        for rider in aboard:
            if rider.node not in route:  # it is no longer a backup
                rider.aboard = False
                continue
            rider.queue.append(parcel)
            rider.untaken.append(parcel)
            rider.untaken_bytes, rider.via = rider.untaken_bytes + len(frame), route[rider.node]
        if part.last:
            self.cursor, self._labelled = part.end, []
        self._wake()

    def _hold(self, rider: Rider, held: Held, now_ns: int) -> None:
        """Only a parcel that is outstanding shows that the report is of this link, and not of an earlier one."""
        if not rider.untaken or not rider.untaken[0].number <= held.staged <= rider.untaken[-1].number:
            return
        if held.ack:
            rider.acknowledge(held.ack)
        while rider.untaken and rider.untaken[0].number <= held.applied:
            self._arrived(parcel := rider.untaken.popleft(), rider.node, now_ns)
            rider.untaken_bytes, self._progress_at_ns = rider.untaken_bytes - len(parcel.frame), now_ns

    def _recall(self) -> None:
        """The primary becomes the tail of every parcel that is outstanding."""
        funnelled = [parcel for rider in self.riders.values() for parcel in rider.untaken if parcel.tail != PRIMARY]
        for parcel in funnelled:
            parcel.tail = PRIMARY
        for rider in self.riders.values() if funnelled else ():
            rider.queue.append(Recall())
        self._wake()

    def _recall_what_is_late(self, now_ns: int) -> None:
        """A slow disk makes a commit late too. The tail is to blame if it is late again after everyone has reported."""
        oldest = [rider.untaken[0] for rider in self.riders.values() if rider.untaken]
        if any(self._is_commit_late(parcel, now_ns) for parcel in oldest):
            if self._recalled_until and all(parcel.number > self._recalled_until for parcel in oldest):
                self.router.tail_penalty.impose(now_ns)
            self._recalled_until = self._number
            self._recall()

    def _is_commit_late(self, parcel: Parcel, now_ns: int) -> bool:
        if not parcel.awaits_only_its_tail():
            return False
        waited_ns = now_ns - max(self._progress_at_ns, *parcel.arrivals.values())
        return waited_ns > LATE_NS + 2 * max(self.router.round_trips_ns.values(), default=0)

    def _arrived(self, parcel: Parcel, node: str, now_ns: int) -> None:
        if node in parcel.arrivals:
            return
        if (sender := parcel.route.get(node)) is not None:
            self._arrived(parcel, sender, now_ns)  # its report may come later than its child's
            self.router.ended(sender, len(parcel.frame), now_ns)
        parcel.arrivals[node] = now_ns
        for child, parent in parcel.route.items():
            if parent == node and child not in parcel.arrivals:
                self.router.began(node, child, now_ns)

    def _has_room(self, aboard: list[Rider]) -> bool:
        return all(
            rider.untaken_bytes < self._window_bytes()
            and len(rider.untaken) < _WINDOW_COUNT
            and not any(isinstance(item, Parcel) and item.route.get(rider.node) == PRIMARY for item in rider.queue)
            for rider in aboard
        )

    def _drop_laggards(self, now_ns: int) -> None:
        for node, (_, since_ns) in list(self._approaching.items()):
            if now_ns - since_ns > _MERGE_NS:
                del self._approaching[node]
                self._rests[node].impose(now_ns)
        self._recall_what_is_late(now_ns)
        is_adaptive = self.router.topology == "auto"
        least_bytes = min((rider.untaken_bytes for rider in self._aboard()), default=0)
        for rider in list(self.riders.values()):
            if rider.dropped:
                continue
            is_far_behind = rider.untaken_bytes - least_bytes > self._window_bytes() // 2
            if culprit := rider.culprit(now_ns, is_far_behind=is_far_behind, is_adaptive=is_adaptive):
                if culprit == rider.node:
                    self._rests[culprit].impose(now_ns)
                else:
                    self.router.shun(culprit, now_ns)
                self.leave(rider.node)

    def _may_pause(self, head: int) -> bool:
        """Waiting for a straggler pays only if the uplink is short, and never while a flush waits."""
        return is_backlog(self._source, head - self.cursor) and self._source.capture.flush_wanted <= self.cursor

    def _window_bytes(self) -> int:
        return _WINDOW_PARTS * self._part_bytes

    def _aboard(self) -> list[Rider]:
        return [rider for rider in self.riders.values() if rider.aboard]
