"""How much each node should hold. Copies are spread over sites first, and then divided by capacity."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from volrep.agent.base.errors import BadValue

# Capacities are scaled to at most 1 and at least this, so no sum overflows and none underflows to zero.
_LEAST_WEIGHT = 1e-30


@dataclass(frozen=True)
class Host:
    """A storage node. Only the ratios of capacities matter. Nodes with no site count as one site."""

    name: str
    capacity: float
    site: str = ""


@dataclass(frozen=True)
class Placed:
    name: str
    primary: str
    backups: tuple[str, ...]
    size_bytes: int


# By site, then by node: the fraction of such volumes that the node should back up. Each is at most 1.
Quotas = dict[str, dict[str, float]]


class Shares:
    """The placement rules for one membership. Nothing here depends on the order in which hosts are given."""

    def __init__(self, hosts: Iterable[Host]) -> None:
        self.hosts = {host.name: host for host in sorted(hosts, key=lambda host: host.name)}
        for host in self.hosts.values():
            if not 0 <= host.capacity < math.inf:
                raise BadValue(
                    f"node {host.name} has capacity {host.capacity}; restart it with a finite --capacity of 0 or more"
                )
        largest = max((host.capacity for host in self.hosts.values()), default=0)
        self.weights = {
            name: max(host.capacity / largest, _LEAST_WEIGHT) for name, host in self.hosts.items() if host.capacity
        }
        self._sites: dict[str, dict[str, float]] = {}
        for name, weight in self.weights.items():
            self._sites.setdefault(self.hosts[name].site, {})[name] = weight

    def site_of(self, node: str | None) -> str | None:
        """None for a node that is not a member."""
        return self.hosts[node].site if node in self.hosts else None

    def most_copies(self, primary: str | None) -> int:
        return len(self.weights) - (primary in self.weights)

    def quotas(self, primary: str | None, copies: int) -> Quotas:
        """Each node's quota. The quotas add up to `copies`, or to `most_copies` if that is less."""
        home = self.site_of(primary)
        sites = dict(self._sites)
        if home in sites:
            sites[home] = {name: weight for name, weight in sites[home].items() if name != primary}
        by_site = _spread(sites, home, min(copies, self.most_copies(primary)))
        return {site: _divide(quota, sites[site]) for site, quota in by_site.items() if quota}

    def ideal_bytes(self, demands: Iterable[tuple[str, int, int]]) -> dict[str, float]:
        """What each member would hold if volumes, given as (primary, copies, size), could be cut finely."""
        totals: Counter[tuple[str, int]] = Counter()
        for primary, copies, size_bytes in demands:
            totals[primary, copies] += size_bytes
        ideal = dict.fromkeys(self.hosts, 0.0)
        for (primary, copies), size_bytes in sorted(totals.items()):
            for nodes in self.quotas(primary, copies).values():
                for name, quota in nodes.items():
                    ideal[name] += quota * size_bytes
        return ideal


def demands(volumes: Sequence[Placed]) -> list[tuple[str, int, int]]:
    return [(volume.primary, len(volume.backups), volume.size_bytes) for volume in volumes]


def backup_bytes(volumes: Sequence[Placed]) -> Counter[str]:
    held: Counter[str] = Counter()
    for volume in volumes:
        for name in volume.backups:
            held[name] += volume.size_bytes
    return held


def _spread(sites: Mapping[str, Mapping[str, float]], home: str | None, copies: int) -> dict[str, float]:
    """Deals copies to sites in rounds of one each, with the primary's site last in every round."""
    quotas = dict.fromkeys(sites, 0.0)
    dealt = 0
    while copies > 0:
        with_room = {site: sum(nodes.values()) for site, nodes in sites.items() if len(nodes) > dealt}
        for at_home in (False, True):
            takers = {site: weight for site, weight in with_room.items() if (site == home) == at_home}
            given = min(copies, len(takers))
            for site, quota in _divide(given, takers).items():
                quotas[site] += quota
            copies -= given
        dealt += 1
    return quotas


def _divide(total: float, weights: Mapping[str, float]) -> dict[str, float]:
    """Divides `total` in proportion to the weights, except that nobody gets more than 1."""
    left = dict(weights)
    full: dict[str, float] = {}
    while left:
        scale = (total - len(full)) / sum(left.values())
        if max(left.values()) * scale < 1:
            return full | {name: weight * scale for name, weight in left.items()}
        full[name := max(left, key=left.__getitem__)] = 1.0
        del left[name]
    return full
