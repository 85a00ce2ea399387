"""The report behind `volrep plan`. These structs are its JSON: add fields, but never rename or drop one."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import msgspec

from volrep.agent.placement.grid import Row, lay_out
from volrep.agent.placement.moves import Move, rebalance
from volrep.agent.placement.shares import Host, Placed, Shares, backup_bytes, demands

_RATIO_DIGITS = 6


class Grid(msgspec.Struct, frozen=True):
    """The rows open to volumes with this primary and this many backups."""

    primary: str | None
    copies: int
    volume_count: int
    rows: list[Row]


class Loss(msgspec.Struct):
    lost_volumes: list[str] = []
    failover_volumes: list[str] = []
    unprotected_volumes: list[str] = []
    recopy_bytes: int = 0


class NodePlan(msgspec.Struct, frozen=True):
    name: str
    site: str | None
    capacity: float
    primary_count: int
    backup_count: int
    backup_bytes: int
    ideal_bytes: int
    share_ratio: float
    ideal_share_ratio: float
    loss: Loss


class SitePlan(msgspec.Struct, frozen=True):
    name: str | None
    nodes: list[str]
    loss: Loss


class Rebalance(msgspec.Struct, frozen=True):
    moves: list[Move]
    moved_bytes: int


class Plan(msgspec.Struct, frozen=True):
    grids: list[Grid]
    nodes: list[NodePlan]
    sites: list[SitePlan]
    rebalance: Rebalance


def plan(hosts: Iterable[Host], existing: Sequence[Placed]) -> Plan:
    shares = Shares(hosts)
    volumes = sorted(existing, key=lambda volume: volume.name)
    ideal = {name: round(size) for name, size in shares.ideal_bytes(demands(volumes)).items()}
    moves = rebalance(shares, volumes, ideal)
    return Plan(
        grids=_grids(shares, volumes),
        nodes=_nodes(shares, volumes, ideal),
        sites=_sites(shares, volumes),
        rebalance=Rebalance(moves, sum(move.size_bytes for move in moves)),
    )


def _grids(shares: Shares, volumes: Sequence[Placed]) -> list[Grid]:
    """The grids in use, busiest first. Before any volume has a backup, one grid over all nodes stands in."""
    in_use = Counter((volume.primary, len(volume.backups)) for volume in volumes if volume.backups)
    wanted: list[tuple[str | None, int, int]] = [(*kind, count) for kind, count in in_use.most_common()]
    if not wanted and shares.weights:
        wanted = [(None, 2 if len(shares.weights) > 2 else 1, 0)]
    grids = []
    for primary, copies, count in wanted:
        rows = lay_out(shares.quotas(primary, copies))
        grids.append(Grid(primary, copies, count, [Row(row.nodes, _ratio(row.share_ratio, 1)) for row in rows]))
    return grids


def _nodes(shares: Shares, volumes: Sequence[Placed], ideal: Mapping[str, int]) -> list[NodePlan]:
    held = backup_bytes(volumes)
    total = held.total()
    primaries = Counter(volume.primary for volume in volumes)
    backups = Counter(name for volume in volumes for name in volume.backups)
    losses = _losses({name: name for name in shares.hosts}, volumes)
    return [
        NodePlan(
            name=name,
            site=host.site or None,
            capacity=float(host.capacity),
            primary_count=primaries[name],
            backup_count=backups[name],
            backup_bytes=held[name],
            ideal_bytes=ideal[name],
            share_ratio=_ratio(held[name], total),
            ideal_share_ratio=_ratio(ideal[name], total),
            loss=losses[name],
        )
        for name, host in shares.hosts.items()
    ]


def _sites(shares: Shares, volumes: Sequence[Placed]) -> list[SitePlan]:
    site_of = {name: host.site for name, host in shares.hosts.items()}
    losses = _losses(site_of, volumes)
    return [
        SitePlan(site or None, [name for name in site_of if site_of[name] == site], losses[site])
        for site in sorted(losses)
    ]


def _losses(domain_of: Mapping[str, str], volumes: Sequence[Placed]) -> dict[str, Loss]:
    """What the loss of each failure domain would cost. A copy on a former member is no survivor."""
    losses = {domain: Loss() for domain in domain_of.values()}
    for volume in volumes:
        copies = [domain_of[name] for name in (volume.primary, *volume.backups) if name in domain_of]
        for domain in set(copies):
            loss, gone = losses[domain], copies.count(domain)
            if gone == len(copies):
                loss.lost_volumes.append(volume.name)
                continue
            loss.recopy_bytes += gone * volume.size_bytes
            if domain_of.get(volume.primary) == domain:
                loss.failover_volumes.append(volume.name)
            if len(copies) - gone == 1:
                loss.unprotected_volumes.append(volume.name)
    return losses


def _ratio(part: float, whole: float) -> float:
    return round(part / whole, _RATIO_DIGITS) if whole else 0.0
