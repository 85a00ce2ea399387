"""Overload of three mappings on the placement paper's grids, and the cost of placement at 64 nodes.

Run: python tests/bench/placement.py
"""

import argparse
import random
import statistics
import timeit
from collections import Counter, defaultdict

from volrep.agent.placement.choosing import choose_backups, reader_columns
from volrep.agent.placement.grid import lay_out, sh_map
from volrep.agent.placement.plan import plan
from volrep.agent.placement.shares import Host, Placed


def column_loads(grid, weighted=False):
    """How often each column is asked when every server takes equally many requests: equation 7 if weighted, else 8."""
    presence = defaultdict(Counter)
    for row in grid:
        for column, name in enumerate(row):
            presence[name][column] += 1
    loads = [0.0] * len(grid[0])
    for columns in presence.values():
        for column, cells in columns.items():
            loads[column] += (cells / columns.total() if weighted else 1 / len(columns)) / len(presence)
    return loads


def read_loads(grid):
    """Each server's part of all reads, by the formula of section 9.2 with flat participation."""
    loads = Counter()
    rows = [set(row) for row in grid]
    for column, asked in zip(zip(*grid, strict=True), column_loads(grid), strict=True):
        for row in rows:
            holders = [name for name in column if name in row]
            for name in holders:
                loads[name] += asked / len(grid) / len(holders)
    return loads


def worst_overload(loads, servers):
    total_load, total_size = sum(loads.values()), sum(servers.values())
    return max(loads[name] / total_load / (size / total_size) for name, size in servers.items()) - 1


def draw_servers(rng, cells):
    """The paper's mix: 40% of servers have one virtual server, 30% two, and 10% each three, four and five."""
    servers = {}
    while cells:
        size = min(cells, rng.choices([1, 2, 3, 4, 5], [4, 3, 1, 1, 1])[0])
        servers[f"s{len(servers)}"] = size
        cells -= size
    return servers


def distinct_map(servers, width):
    """The product's grid, with each row repeated to its height so that the paper's formulas apply."""
    height = sum(servers.values()) // width
    rows = lay_out({"": {name: size / height for name, size in servers.items()}})
    return [list(row.nodes) for row in rows for _ in range(round(row.share_ratio * height))]


def random_map(servers, width, rng):
    cells = [name for name, size in servers.items() for _ in range(size)]
    rng.shuffle(cells)
    return [cells[start : start + width] for start in range(0, len(cells), width)]


def compare_mappings(height, width, grids, rng):
    mappings = {"SH-Map": sh_map, "distinct": distinct_map, "random": lambda *shape: random_map(*shape, rng)}
    populations = [draw_servers(rng, height * width) for _ in range(grids)]
    for label, mapping in mappings.items():
        reads, stored, repeating = [], [], 0
        for servers in populations:
            grid = mapping(servers, width)
            reads.append(worst_overload(read_loads(grid), servers))
            stored.append(worst_overload(Counter(name for row in grid for name in set(row)), servers))
            repeating += sum(len(set(row)) < width for row in grid)
        print(
            f"{height}x{width} {label:8}  read overload: worst {max(reads):4.0%}, mean {statistics.mean(reads):4.0%}"
            f"  storage overload: worst {max(stored):4.0%}  rows that repeat a node {repeating / grids / height:4.0%}"
        )


def time_placement(sites, rng):
    hosts = [Host(f"n{number}", rng.choice([1, 2, 4, 8]) * 1e12, f"s{number % sites}") for number in range(64)]
    volumes = []
    for number in range(256):
        primary, size_bytes = rng.choice(hosts).name, rng.randint(1, 100) << 30
        backups = choose_backups(hosts, volumes, primary, 3, size_bytes)
        volumes.append(Placed(f"v{number}", primary, tuple(backups), size_bytes))
    calls = {
        "choose_backups": lambda: choose_backups(hosts, volumes, "n0", 3, 1 << 30),
        "reader_columns": lambda: reader_columns(hosts, volumes[0]),
        "plan": lambda: plan(hosts, volumes),
    }
    times = {label: statistics.median(timeit.repeat(call, number=1, repeat=15)) for label, call in calls.items()}
    print(f"64 nodes, 256 volumes, {sites} site(s):", ", ".join(f"{k} {v * 1e3:.1f} ms" for k, v in times.items()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", type=int, default=100, help="server populations per grid shape")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = random.Random(options.seed)
    for height, width in (10, 20), (20, 10):
        compare_mappings(height, width, options.grids, rng)
    for sites in 1, 8:
        time_placement(sites, rng)


if __name__ == "__main__":
    main()
