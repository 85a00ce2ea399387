"""Who passes a part to whom, and who commits it.

A route maps each backup to its parent, and lists parents before their children.

star     the primary sends every copy
chain    one line through all backups, which crosses between sites as seldom as it can
sites    one line for each site
auto     a star while the primary can send every copy before a relay could pass one on; otherwise a tree that
         gives each uplink work in proportion to its measured rate
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from volrep.agent.replication.fanout.penalty import Penalty

PRIMARY = ""

Route = dict[str, str]

_FASTEST_BYTES_PER_SECOND = 1 << 30
_BULK_BYTES = 256 << 10
_SAMPLE_BYTES, _SAMPLE_WEIGHT = 128 << 10, 0.4
_LEAST_DETOUR_SECONDS = 0.02
_PENALTY_NS = 30_000_000_000


@dataclass
class _Uplink:
    """One node's outgoing bandwidth.

    `load` is the time in seconds that it would have needed to send everything assigned to it, without a pause.
    `waiting` counts the parts that the node has and one of its children still lacks.
    """

    rate: float | None = None
    load: float = 0.0
    waiting: int = 0
    busy_since_ns: int = 0
    sample_ns: int = 0
    sample_bytes: int = 0
    penalty: Penalty = field(default_factory=lambda: Penalty(_PENALTY_NS))


class Router:
    """Measures every node's uplink from the times at which parts are reported to have arrived."""

    def __init__(self) -> None:
        self.topology = "auto"
        self.sites: Mapping[str, str] = {}
        self.cap_bytes_per_second: int | None = None
        self.round_trips_ns: dict[str, int] = {}
        self.tail_penalty = Penalty(_PENALTY_NS)
        self._uplinks: dict[str, _Uplink] = {}

    def route(self, backups: Sequence[str], size_bytes: int, queued_bytes: int, now_ns: int) -> Route:
        """Chooses the route of one part. `queued_bytes` is what the primary has yet to deliver to its children."""
        shunned = [node for node in backups if self._uplink(node).penalty.is_running(now_ns)]
        if self.topology == "auto":
            detour = max(_LEAST_DETOUR_SECONDS, *(self.round_trips_ns.get(node, 0) / 1e9 for node in backups))
            star_seconds = (queued_bytes + size_bytes * len(backups)) / self._rate(PRIMARY)
            if size_bytes >= _BULK_BYTES or star_seconds > detour:
                return self._balanced(backups, shunned, size_bytes)
        if self.topology not in ("chain", "sites"):
            return dict.fromkeys(backups, PRIMARY)
        ordered = sorted(backups, key=lambda node: (self._site(node) != self._site(PRIMARY), self._site(node)))
        lines = [list(line) for _, line in groupby(ordered, self._site)] if self.topology == "sites" else [ordered]
        route: Route = {}
        for line in lines:
            parent = PRIMARY
            for node in sorted(line, key=shunned.__contains__):
                route[node], parent = parent, parent if node in shunned else node
        return route

    def tail(self, route: Route, now_ns: int) -> str:
        """Chooses the node that collects a part's acknowledgements.

        It is the end of the longest line, which the others' acknowledgements reach no later than the data does. The
        trees of `auto` change with each part, so there one backup is used throughout. In a star it is the primary,
        because any other node would add a hop to the two that a flush takes.
        """
        sound = [node for node in route if not self._uplink(node).penalty.is_running(now_ns)]
        if not sound or set(route.values()) == {PRIMARY} or self.tail_penalty.is_running(now_ns):
            return PRIMARY
        if self.topology == "auto":
            return max(sound)
        hops = {PRIMARY: 0}
        for node, parent in route.items():
            hops[node] = hops[parent] + 1
        return max(sound, key=hops.__getitem__)

    def began(self, parent: str, child: str, now_ns: int) -> None:
        """Notes that `parent` has a part for `child`. On an idle uplink, timing starts after the link's latency."""
        uplink = self._uplink(parent)
        if not uplink.waiting:
            uplink.busy_since_ns = now_ns + self._delay_ns(parent, child)
        uplink.waiting += 1

    def ended(self, parent: str, size_bytes: int, now_ns: int) -> None:
        """Notes that a part from `began` has arrived or, if `size_bytes` is 0, is no longer expected."""
        uplink = self._uplink(parent)
        uplink.waiting -= 1
        if size_bytes:
            uplink.sample_ns += max(0, now_ns - uplink.busy_since_ns)
            uplink.sample_bytes += size_bytes
        uplink.busy_since_ns = max(uplink.busy_since_ns, now_ns)
        if uplink.sample_bytes >= _SAMPLE_BYTES:
            # Times are averaged, not rates: one part that a buffer swallowed must not hide a slow link.
            cost = max(uplink.sample_ns / 1e9 / uplink.sample_bytes, 1 / _FASTEST_BYTES_PER_SECOND)
            before = 1 / uplink.rate if uplink.rate else cost
            uplink.rate, uplink.sample_ns, uplink.sample_bytes = 1 / (before + _SAMPLE_WEIGHT * (cost - before)), 0, 0

    def shun(self, relay: str, now_ns: int) -> None:
        """Stops routing through a relay that failed to forward parts, for a period that grows with each failure."""
        uplink = self._uplink(relay)
        if not uplink.penalty.is_running(now_ns):
            uplink.penalty.impose(now_ns)
            uplink.rate = None

    def _balanced(self, backups: Sequence[str], shunned: Sequence[str], size_bytes: int) -> Route:
        def finish(node: str) -> float:
            return float("inf") if node in shunned else self._uplink(node).load + size_bytes / self._rate(node)

        primary = self._uplink(PRIMARY)
        for node in backups:
            # An idle uplink earns no credit. Its estimated rate rises slowly, so that it is eventually tried again.
            uplink = self._uplink(node)
            if uplink.load < primary.load and uplink.rate and not uplink.waiting:
                uplink.rate *= 1.002
            uplink.load = max(uplink.load, primary.load - size_bytes / self._rate(PRIMARY))
        route: Route = {}
        for node in sorted(backups, key=finish):
            route[node] = parent = min([*route, PRIMARY], key=finish)
            self._uplink(parent).load = finish(parent)
        return route

    def _rate(self, node: str) -> float:
        """A relay that has not been measured is taken to be as fast as the primary."""
        rate = self._uplink(node).rate or self._uplink(PRIMARY).rate or _FASTEST_BYTES_PER_SECOND
        return min(rate, self.cap_bytes_per_second or rate)

    def _delay_ns(self, parent: str, child: str) -> int:
        """How much later than the parent's report the child's comes, for a part that takes no time to send."""
        ours, theirs = self.round_trips_ns.get(parent, 0), self.round_trips_ns.get(child, 0)
        if parent == PRIMARY:
            return theirs
        between = 0 if self._site(parent) and self._site(parent) == self._site(child) else max(ours, theirs)
        return max(0, between + theirs - ours) // 2

    def _site(self, node: str) -> str:
        return self.sites.get(node, "")

    def _uplink(self, node: str) -> _Uplink:
        return self._uplinks.setdefault(node, _Uplink())
