"""Quorum systems: which sets of voters may read and which may write.

In each, a write quorum meets every read quorum and every other write quorum.
"""

from collections import Counter
from collections.abc import Mapping, Sequence, Set
from random import Random
from typing import Protocol

GROUP_SIZE = 3


class QuorumSystem(Protocol):
    def can_read(self, nodes: Set[str]) -> bool: ...

    def can_write(self, nodes: Set[str]) -> bool: ...

    def pick_readers(self, live: Set[str], near: str) -> set[str]:
        """The voters that node `near` asks first. The choice is stable, so that it keeps renewing the same leases."""

    def pick_writers(self, live: Set[str], near: str, random: Random) -> set[str]:
        """The voters that node `near` asks first."""


class LinearVoting:
    """A majority, or exactly half if that half holds the first voter."""

    def __init__(self, voters: Sequence[str]) -> None:
        self.voters = tuple(voters)

    def can_read(self, nodes: Set[str]) -> bool:
        return self.can_write(nodes)

    def can_write(self, nodes: Set[str]) -> bool:
        doubled = 2 * sum(voter in nodes for voter in self.voters)
        return doubled > len(self.voters) or (doubled == len(self.voters) > 0 and self.voters[0] in nodes)

    def pick_readers(self, live: Set[str], near: str) -> set[str]:
        picked: set[str] = set()
        for voter in sorted(self.voters, key=lambda voter: voter != near):
            if voter in live and not self.can_read(picked):
                picked.add(voter)
        return picked

    def pick_writers(self, live: Set[str], near: str, random: Random) -> set[str]:
        # Among so few, asking everyone is cheap, and a silent voter then costs no retry.
        return {voter for voter in self.voters if voter in live}


class Groups:
    """A write takes one whole group and a member of every other; a read takes either of the two."""

    def __init__(self, groups: Sequence[Sequence[str]]) -> None:
        self.groups = tuple(tuple(group) for group in groups)

    def can_read(self, nodes: Set[str]) -> bool:
        return self._holds_a_group(nodes) or self._meets_every_group(nodes)

    def can_write(self, nodes: Set[str]) -> bool:
        return self._holds_a_group(nodes) and self._meets_every_group(nodes)

    def pick_readers(self, live: Set[str], near: str) -> set[str]:
        return self._whole_group(live, near) or {voter for group in self.groups for voter in group if voter in live}

    def pick_writers(self, live: Set[str], near: str, random: Random) -> set[str]:
        picked = self._whole_group(live, near)
        for group in self.groups:
            if picked.isdisjoint(group) and (candidates := [voter for voter in group if voter in live]):
                picked.add(random.choice(candidates))
        return picked

    def _holds_a_group(self, nodes: Set[str]) -> bool:
        return any(all(voter in nodes for voter in group) for group in self.groups)

    def _meets_every_group(self, nodes: Set[str]) -> bool:
        return all(not nodes.isdisjoint(group) for group in self.groups)

    def _whole_group(self, live: Set[str], near: str) -> set[str]:
        whole = [group for group in self.groups if all(voter in live for voter in group)]
        return set(min(whole, key=lambda group: near not in group, default=()))


def form_groups(sites: Mapping[str, str]) -> list[list[str]]:
    """Cuts voters, given in rank order with their sites, into groups that each span as many sites as they can.

    The highest-ranked voters also fill up the last group.
    """
    waiting = list(sites)
    groups = []
    while waiting:
        group: list[str] = []
        while len(group) < GROUP_SIZE:
            taken = Counter(sites[voter] for voter in group)
            left = Counter(sites[voter] for voter in waiting)
            candidates = waiting or [voter for voter in sites if voter not in group]
            # Drawing on the largest site first keeps it from being all that is left for the last groups.
            group.append(min(candidates, key=lambda voter: (taken[sites[voter]], -left[sites[voter]])))
            if waiting:
                waiting.remove(group[-1])
        groups.append(group)
    return groups


def system_for(sites: Mapping[str, str]) -> QuorumSystem:
    """Every node must derive the same system from the same voters, so this rule is part of the stored format."""
    return Groups(form_groups(sites)) if len(sites) > 2 * GROUP_SIZE else LinearVoting(list(sites))
