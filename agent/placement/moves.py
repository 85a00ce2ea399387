"""What a rebalance would move. Copying is expensive, so a copy stays unless moving that one copy helps."""

from collections.abc import Mapping, Sequence
from typing import Literal

import msgspec

from volrep.agent.placement.shares import Placed, Shares, backup_bytes

# No move is made for balance between two nodes that are both this close to their ideal.
_TOLERANCE_RATIO = 0.1

Reason = Literal["departed", "zero-capacity", "site", "balance"]


class Move(msgspec.Struct, frozen=True):
    volume: str
    from_node: str
    to_node: str
    size_bytes: int
    reason: Reason


def rebalance(shares: Shares, volumes: Sequence[Placed], ideal_bytes: Mapping[str, int]) -> list[Move]:
    """Moves after which no further move helps. Primaries stay, and every volume keeps its number of backups."""
    search = _Search(shares, volumes, ideal_bytes)
    largest_first = sorted(volumes, key=lambda volume: (-volume.size_bytes, volume.name))
    # Moves that must happen go first, since they may settle the balance too.
    for volume in largest_first:
        while search.make_safer(volume):
            pass
    # Each of these lowers the sum of squared excesses and keeps the spread over sites, so the loop ends.
    while sum(search.make_more_even(volume) for volume in largest_first):
        pass
    return [move for volume in sorted(volumes, key=lambda volume: volume.name) for move in search.net_moves(volume)]


class _Search:
    def __init__(self, shares: Shares, volumes: Sequence[Placed], ideal_bytes: Mapping[str, int]) -> None:
        self._shares = shares
        self._ideal = ideal_bytes
        held = backup_bytes(volumes)
        # Whole bytes, so that no rounding error can pass a copy back and forth.
        self._excess = {name: held[name] - ideal_bytes[name] for name in shares.weights}
        self._site = {name: shares.hosts[name].site for name in shares.weights}
        self._members: dict[str, set[str]] = {}
        for name, site in self._site.items():
            self._members.setdefault(site, set()).add(name)
        self._backups = {volume.name: list(volume.backups) for volume in volumes}
        self._reasons: dict[tuple[str, str], Reason] = {}

    def make_safer(self, volume: Placed) -> bool:
        """Moves one copy off a node that should hold none, or to a less crowded site."""
        for source in self._fullest_first(volume):
            crowding = self._crowding(volume, source)
            free = self._free_nodes(volume)
            if not free:
                return False
            least = min(map(crowding.__getitem__, free))
            reason: Reason
            if source not in self._site:
                reason = "zero-capacity" if source in self._shares.hosts else "departed"
            elif least < crowding[self._site[source]]:
                reason = "site"
            else:
                continue
            self._move(volume, source, self._emptiest(free, crowding, least), reason)
            return True
        return False

    def make_more_even(self, volume: Placed) -> bool:
        """Moves one copy to an emptier node on a site that is just as good."""
        if not volume.size_bytes:
            return False
        lowest = min(self._excess.values(), default=0)
        for source in self._fullest_first(volume):
            if source not in self._site or self._excess[source] - lowest <= volume.size_bytes:
                continue
            crowding, free = self._crowding(volume, source), self._free_nodes(volume)
            level = crowding[self._site[source]]
            if all(crowding[site] != level for site in free):
                continue
            target = self._emptiest(free, crowding, level)
            gap = self._excess[source] - self._excess[target]
            if gap > volume.size_bytes and not (self._is_near_ideal(source) and self._is_near_ideal(target)):
                self._move(volume, source, target, "balance")
                return True
        return False

    def net_moves(self, volume: Placed) -> list[Move]:
        """The volume's moves. A copy that the search moved several times goes straight to its final node."""
        before, after = volume.backups, self._backups[volume.name]
        sources = [name for name in before if name not in after]
        targets = [name for name in after if name not in before]
        return [
            Move(volume.name, source, target, volume.size_bytes, self._reasons[volume.name, source])
            for source, target in zip(sources, targets, strict=True)
        ]

    def _fullest_first(self, volume: Placed) -> list[str]:
        return sorted(self._backups[volume.name], key=lambda name: (-self._excess.get(name, float("inf")), name))

    def _crowding(self, volume: Placed, leaving: str) -> dict[str, int]:
        """Ranks sites in the order copies are dealt to them: by backups already there, then the primary's last."""
        crowding = dict.fromkeys(self._members, 0)
        if (home := self._shares.site_of(volume.primary)) in crowding:
            crowding[home] = 1
        for name in self._backups[volume.name]:
            if name != leaving and name in self._site:
                crowding[self._site[name]] += 2
        return crowding

    def _free_nodes(self, volume: Placed) -> dict[str, set[str]]:
        free = dict(self._members)
        for name in (volume.primary, *self._backups[volume.name]):
            if name in self._site:
                free[self._site[name]] = free[self._site[name]] - {name}
        return {site: nodes for site, nodes in free.items() if nodes}

    def _emptiest(self, free: Mapping[str, set[str]], crowding: Mapping[str, int], level: int) -> str:
        return min((self._excess[name], name) for site in free if crowding[site] == level for name in free[site])[1]

    def _is_near_ideal(self, name: str) -> bool:
        return abs(self._excess[name]) <= _TOLERANCE_RATIO * self._ideal[name]

    def _move(self, volume: Placed, source: str, target: str, reason: Reason) -> None:
        backups = self._backups[volume.name]
        backups[backups.index(source)] = target
        if source in self._excess:
            self._excess[source] -= volume.size_bytes
        self._excess[target] += volume.size_bytes
        self._reasons.setdefault((volume.name, source), reason)
