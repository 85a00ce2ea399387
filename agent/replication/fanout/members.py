"""What the primary knows of each backup in the fan-out set, and of the routed parts that are on their way to it."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from volrep.agent.replication.fanout.routed_parts import Recall
from volrep.agent.replication.fanout.routes import PRIMARY, Route
from volrep.agent.replication.messages import Ack, Label
from volrep.agent.replication.primary.groups import Part

LATE_NS = 1_000_000_000

_STALLED_NS, _CRAWLING_NS = 6_000_000_000, 3_000_000_000


@dataclass
class RoutedPart:
    """A part in flight. `arrivals` has the time at which the primary learned that each node had it."""

    number: int
    route: Route
    tail: str
    frame: bytearray
    part: Part
    packed_bytes: int
    arrivals: dict[str, int]

    def awaits_only_its_tail(self) -> bool:
        return self.tail != PRIMARY and self.route.keys() <= self.arrivals.keys()


@dataclass
class FanoutMember:
    """One backup in the fan-out set. A member that is not `active` gets no new parts.

    `queue` has what is still to be sent on its link, and `untaken` has the parts that it has not yet applied.
    """

    node: str
    acknowledge: Callable[[Ack], None]
    active: bool = True
    dropped: bool = False
    via: str = PRIMARY
    queue: deque[RoutedPart | Label | Recall] = field(default_factory=deque)
    untaken: deque[RoutedPart] = field(default_factory=deque)
    untaken_bytes: int = 0
    arrived_at_ns: int = 0
    crawling_since_ns: int | None = None

    def awaited(self) -> Iterator[RoutedPart]:
        return (routed for routed in self.untaken if self.node not in routed.arrivals)

    def culprit(self, now_ns: int, *, is_far_behind: bool, is_adaptive: bool) -> str | None:
        """The node at fault if this member is delaying the others: either the member itself or its relay.

        A fixed topology (not `is_adaptive`) tolerates a relay that is merely slow.
        """
        if not self.untaken:
            return None
        routed = self.untaken[0]
        parent, is_there = routed.route[self.node], self.node in routed.arrivals
        crawls = is_far_behind and (is_adaptive or is_there)
        self.crawling_since_ns = (self.crawling_since_ns or now_ns) if crawls else None
        if now_ns - (self.crawling_since_ns or now_ns) > _CRAWLING_NS:
            return self.node if is_there or parent == PRIMARY else parent
        others = [at_ns for node, at_ns in routed.arrivals.items() if node not in (PRIMARY, self.node)]
        if is_there or not others or parent not in routed.arrivals:
            return None
        first_hop_ns = min(others) - routed.arrivals[PRIMARY]
        waited_ns = now_ns - max(min(others), routed.arrivals[parent], 0 if is_adaptive else self.arrived_at_ns)
        if waited_ns > (LATE_NS if is_adaptive else _STALLED_NS) + 2 * first_hop_ns:
            return self.node if parent == PRIMARY else parent
        return None
