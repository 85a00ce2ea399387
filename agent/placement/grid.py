"""The grid: SH-Map, combined with cluster mapping so that no row holds a node twice.

Every column has height 1. A node is one vertical strip as tall as its quota, and the strips of a site
adjoin. A strip that reaches the foot of a column goes on at the head of the next. Rows are cut wherever a
strip ends, so the grid is always full and there are no more rows than nodes.

    a | c       quotas: a 1/2, b 1/2, c 1/4, d 3/4
    a | d       rows:   (a, c) 1/4, (a, d) 1/4, (b, d) 1/2
    b | d
    b | d

An unbroken run of height h crosses every row floor(h) or ceil(h) times. So a row holds a node at most
once, and holds each site as often as that site's quota allows.
"""

import math
from bisect import bisect
from collections.abc import Mapping
from itertools import accumulate, pairwise

import msgspec

from volrep.agent.placement.shares import Quotas

# Bounds SH-Map's work however unequal the capacities are. It affects the order of strips, not their height.
_MOST_VIRTUAL_SERVERS = 8
# Far above the rounding error in the heights, so a thinner row is an artefact and could repeat a node.
_THINNEST_ROW = 1e-9


class Row(msgspec.Struct, frozen=True):
    nodes: tuple[str, ...]
    share_ratio: float


def sh_map(virtual_servers: Mapping[str, int], width: int) -> list[list[str | None]]:
    """Lays servers out from smallest to largest, turning at each row's end. Cells left over are None."""
    cells: list[str | None] = []
    for name in sorted(virtual_servers, key=virtual_servers.__getitem__):
        cells += [name] * virtual_servers[name]
    cells += [None] * (-len(cells) % width)
    rows = [cells[start : start + width] for start in range(0, len(cells), width)]
    return [row[::-1] if number % 2 else row for number, row in enumerate(rows)]


def lay_out(quotas: Quotas) -> list[Row]:
    """The grid for quotas that add up to a whole number, which is its width."""
    sites = {site: sum(nodes.values()) for site, nodes in quotas.items()}
    strips = [(name, quotas[site][name]) for site in _cluster(sites) for name in _cluster(quotas[site])]
    if not strips:
        return []
    names = [name for name, _ in strips]
    ends = list(accumulate(height for _, height in strips))
    columns = range(round(ends[-1]))
    return [
        Row(tuple(names[bisect(ends, column + (top + foot) / 2)] for column in columns), foot - top)
        for top, foot in pairwise(sorted({0.0, 1.0, *(end % 1 for end in ends)}))
        if foot - top > _THINNEST_ROW
    ]


def columns_of(rows: list[Row]) -> list[list[str]]:
    return [list(dict.fromkeys(column)) for column in zip(*(row.nodes for row in rows), strict=True)]


def _cluster(heights: Mapping[str, float]) -> list[str]:
    """Assigns each server to the emptiest of the columns that SH-Map gave it, and lists them column by column.

    SH-Map gives every column a similar mix of small and large servers, which keeps the columns' loads even.
    """
    width = math.ceil(sum(heights.values()) - _THINNEST_ROW)
    if width <= 1:
        return list(heights)
    unit = max(min(heights.values()), max(heights.values()) / _MOST_VIRTUAL_SERVERS)
    grid = sh_map({name: max(1, round(height / unit)) for name, height in heights.items()}, width)
    offered: dict[str, list[int]] = {}
    for row in grid:
        for column, name in enumerate(row):
            if name is not None:
                offered.setdefault(name, []).append(column)
    filled = [0.0] * width
    home: dict[str, int] = {}
    # The smallest have the fewest columns to choose from, so they choose first.
    for name in sorted(heights, key=heights.__getitem__):
        home[name] = min(offered[name], key=filled.__getitem__)
        filled[home[name]] += heights[name]
    return sorted(home, key=home.__getitem__)
