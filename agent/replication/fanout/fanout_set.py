"""The fan-out set (the paper's view): the backups that are at the same offset, and so share each routed part.

A backup joins when its sender reaches the set's cursor. It is dropped if it falls behind the others or a routed part
cannot reach it. Its link then restarts from its own position, and it is served separately until it can join again.
Safety does not depend on anything here, because a backup accepts only the group that follows its position.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator

from volrep.agent.replication.compression import Compression
from volrep.agent.replication.fanout.members import LATE_NS, FanoutMember, RoutedPart
from volrep.agent.replication.fanout.penalty import Penalty
from volrep.agent.replication.fanout.routed_parts import Arrived, Committed, Held, Recall, Receipt, RouteLabel, wrap
from volrep.agent.replication.fanout.routes import PRIMARY, Router
from volrep.agent.replication.messages import Ack, Label
from volrep.agent.replication.primary.groups import Cutter, Part, due_at_ns, group_of, is_backlog
from volrep.agent.replication.primary.source import Source
from volrep.agent.store.log import DamagedChunk, Trimmed

_WINDOW_PARTS, _WINDOW_COUNT = 32, 1024
_MERGE_NS, _REJOIN_PENALTY_NS = 5_000_000_000, 10_000_000_000


class FanoutSet:
    """Callers hold `lock`. `wake` tells the other members' senders that they may have something to send."""

    def __init__(self, source: Source, wake: Callable[[], None]) -> None:
        self.lock, self.router, self.compression = threading.RLock(), Router(), Compression()
        self.members: dict[str, FanoutMember] = {}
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
        self._rejoin_penalties: dict[str, Penalty] = defaultdict(lambda: Penalty(_REJOIN_PENALTY_NS))
        self._progress_at_ns = 0
        self._recalled_until: int | None = None

    def is_busy(self) -> bool:
        """Whether a timeout may expire, so that `advance` must be called even if nothing else happens."""
        return bool(self._approaching) or any(member.untaken for member in list(self.members.values()))

    def join(self, node: str, cursor: int, acknowledge: Callable[[Ack], None]) -> FanoutMember | None:
        if node in self.members or self._rejoin_penalties[node].is_running(self._source.capture.now_ns()):
            return None
        if not self._active():
            self.cursor, self._group, self._within_group = cursor, iter(()), False
        if cursor != self.cursor or self._within_group:
            return None
        self._approaching.pop(node, None)
        self._labelled, self.members[node] = [], FanoutMember(node, acknowledge)
        self._wake()
        return self.members[node]

    def approach(self, node: str, cursor: int) -> int | None:
        """The offset at which a sender outside the set should stop in order to join, or None if it should not try.

        If the two are close, whichever of the sender and the set is ahead waits briefly for the other.
        """
        now_ns, near = self._source.capture.now_ns(), abs(cursor - self.cursor) <= self._window_bytes() * 2
        if not self._active() or not near or self._rejoin_penalties[node].is_running(now_ns):
            self._approaching.pop(node, None)
            return None
        since_ns = self._approaching.get(node, (0, now_ns))[1]
        self._approaching[node] = cursor, since_ns
        return max(cursor, self.cursor)

    def leave(self, node: str) -> None:
        """Removes a backup from the set and the pending routes, and drops the backups that depended on it as a
        relay.
        """
        self._approaching.pop(node, None)
        if member := self.members.pop(node, None):
            member.dropped, now_ns = True, self._source.capture.now_ns()
            for routed in member.untaken:
                if node not in routed.arrivals and routed.route[node] in routed.arrivals:
                    self.router.ended(routed.route[node], 0, now_ns)
                routed.route = {child: parent for child, parent in routed.route.items() if child != node}
            for other in list(self.members.values()):
                if any(routed.route.get(other.node) == node for routed in other.awaited()):
                    self.leave(other.node)
            self.tail = PRIMARY if self.tail == node else self.tail
            self._recall()

    def receive(self, member: FanoutMember, receipt: Receipt) -> None:
        now_ns = self._source.capture.now_ns()
        if isinstance(receipt, Arrived):
            member.arrived_at_ns = now_ns
            for routed in member.untaken:
                if routed.number == receipt.number:
                    self._arrived(routed, member.node, now_ns)
        elif isinstance(receipt, Held):
            self._hold(member, receipt, now_ns)
        elif isinstance(receipt, Committed):
            self._recalled_until = None
            for node, held in receipt.held.items():
                if node in self.members:
                    self._hold(self.members[node], held, now_ns)
            self._wake()
        elif (child := self.members.get(receipt.node)) and any(
            routed.route[child.node] == member.node and routed.number <= receipt.number for routed in child.awaited()
        ):
            self.router.shun(member.node, now_ns)
            self.leave(child.node)

    def advance(self) -> bool:
        """Gives the members the next part, if one is due and they have room. Returns whether it did."""
        source, self.due_ns = self._source, None
        self._drop_laggards(now_ns := source.capture.now_ns())
        with source.lock:
            head, labels = source.capture.head, [label for label in source.labels if label.offset >= self.cursor]
        active = self._active()
        for label in labels:
            if label.offset == self.cursor and label not in self._labelled and not self._within_group:
                self._labelled.append(label)
                for member in active:
                    member.queue.append(label)
                self._wake()
        if not active or not self._has_room(active):
            return False
        if not self._within_group:
            join_offsets = [cursor for cursor, _ in self._approaching.values()]
            stops = [stop for stop in (*(label.offset for label in labels), *join_offsets) if stop > self.cursor]
            if self.cursor >= head or (self._may_pause(head) and any(cursor <= self.cursor for cursor in join_offsets)):
                return False
            if not stops and (due_ns := due_at_ns(source, self.cursor, head)):
                self.due_ns = due_ns
                return False
            self._group = self._cutter.cut(self.cursor, min([*stops, head]), source.policy.window)
        part = self._next_part()
        if part:
            self._dispatch(part, active, now_ns)
        return part is not None

    def _next_part(self) -> Part | None:
        """Returns None if the log cannot be read. The members then fall back to their dirty maps and leave the set."""
        part = None
        try:
            part = next(self._group, None)
        except Trimmed:
            pass
        except DamagedChunk as damage:
            self._source.report_unreadable(damage)
        self._within_group = part is not None and not part.last
        return part

    def _dispatch(self, part: Part, active: list[FanoutMember], now_ns: int) -> None:
        source, self._number = self._source, self._number + 1
        backlog = is_backlog(source, source.capture.head - self.cursor)
        packed = self.compression.pack(part.patch, source.policy.compression, backlog=backlog)
        queued_bytes = sum(
            len(routed.frame)
            for member in active
            for routed in member.awaited()
            if routed.route[member.node] == PRIMARY
        )
        order = [node for node in source.backups if node in self.members and self.members[node].active]
        route = self.router.route(order or [member.node for member in active], len(packed.data), queued_bytes, now_ns)
        sizes = list(source.disks.sizes)
        group = group_of(source, part, sizes, packed)
        self.tail = self.router.tail(route, now_ns)
        frame = wrap(RouteLabel(self._number, route, self.tail), group)
        routed = RoutedPart(self._number, route, self.tail, frame, part.without_data(), len(packed.data), {})
        self._arrived(routed, PRIMARY, source.capture.now_ns())
        for member in active:
            if member.node not in route:  # it is no longer a backup
                member.active = False
                continue
            member.queue.append(routed)
            member.untaken.append(routed)
            member.untaken_bytes, member.via = member.untaken_bytes + len(frame), route[member.node]
        if part.last:
            self.cursor, self._labelled = part.end, []
        self._wake()

    def _hold(self, member: FanoutMember, held: Held, now_ns: int) -> None:
        """Handles a member's `Held`. One that names no outstanding part may be from an earlier link, and is ignored."""
        if not member.untaken or not member.untaken[0].number <= held.staged <= member.untaken[-1].number:
            return
        if held.ack:
            member.acknowledge(held.ack)
        while member.untaken and member.untaken[0].number <= held.applied:
            self._arrived(routed := member.untaken.popleft(), member.node, now_ns)
            member.untaken_bytes, self._progress_at_ns = member.untaken_bytes - len(routed.frame), now_ns

    def _recall(self) -> None:
        """The primary becomes the tail of every routed part that is outstanding."""
        funnelled = [routed for member in self.members.values() for routed in member.untaken if routed.tail != PRIMARY]
        for routed in funnelled:
            routed.tail = PRIMARY
        for member in self.members.values() if funnelled else ():
            member.queue.append(Recall())
        self._wake()

    def _recall_what_is_late(self, now_ns: int) -> None:
        """Recalls the outstanding parts if a commit is overdue.

        A slow disk on any backup also delays a commit. So the tail is penalised only if a commit is late again after
        every backup has answered the previous recall.
        """
        oldest = [member.untaken[0] for member in self.members.values() if member.untaken]
        if any(self._is_commit_late(routed, now_ns) for routed in oldest):
            if self._recalled_until and all(routed.number > self._recalled_until for routed in oldest):
                self.router.tail_penalty.impose(now_ns)
            self._recalled_until = self._number
            self._recall()

    def _is_commit_late(self, routed: RoutedPart, now_ns: int) -> bool:
        if not routed.awaits_only_its_tail():
            return False
        waited_ns = now_ns - max(self._progress_at_ns, *routed.arrivals.values())
        return waited_ns > LATE_NS + 2 * max(self.router.round_trips_ns.values(), default=0)

    def _arrived(self, routed: RoutedPart, node: str, now_ns: int) -> None:
        if node in routed.arrivals:
            return
        if (sender := routed.route.get(node)) is not None:
            self._arrived(routed, sender, now_ns)  # its report may come later than its child's
            self.router.ended(sender, len(routed.frame), now_ns)
        routed.arrivals[node] = now_ns
        for child, parent in routed.route.items():
            if parent == node and child not in routed.arrivals:
                self.router.began(node, child, now_ns)

    def _has_room(self, active: list[FanoutMember]) -> bool:
        return all(
            member.untaken_bytes < self._window_bytes()
            and len(member.untaken) < _WINDOW_COUNT
            and not any(
                isinstance(item, RoutedPart) and item.route.get(member.node) == PRIMARY for item in member.queue
            )
            for member in active
        )

    def _drop_laggards(self, now_ns: int) -> None:
        for node, (_, since_ns) in list(self._approaching.items()):
            if now_ns - since_ns > _MERGE_NS:
                del self._approaching[node]
                self._rejoin_penalties[node].impose(now_ns)
        self._recall_what_is_late(now_ns)
        is_adaptive = self.router.topology == "auto"
        least_bytes = min((member.untaken_bytes for member in self._active()), default=0)
        for member in list(self.members.values()):
            if member.dropped:
                continue
            is_far_behind = member.untaken_bytes - least_bytes > self._window_bytes() // 2
            if culprit := member.culprit(now_ns, is_far_behind=is_far_behind, is_adaptive=is_adaptive):
                if culprit == member.node:
                    self._rejoin_penalties[culprit].impose(now_ns)
                else:
                    self.router.shun(culprit, now_ns)
                self.leave(member.node)

    def _may_pause(self, head: int) -> bool:
        """Whether to wait for a backup that is about to join.

        That helps only if the uplink is the bottleneck, and is never done while a flush waits.
        """
        return is_backlog(self._source, head - self.cursor) and self._source.capture.flush_wanted <= self.cursor

    def _window_bytes(self) -> int:
        return _WINDOW_PARTS * self._part_bytes

    def _active(self) -> list[FanoutMember]:
        return [member for member in self.members.values() if member.active]
