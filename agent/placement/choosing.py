"""Chooses from the grid: a row as a volume's backups, and a column as the nodes that a reader asks.

The results do not depend on the order in which hosts and volumes are given.
"""

import zlib
from collections.abc import Iterable, Sequence

from volrep.agent.base.errors import BadValue
from volrep.agent.placement.grid import columns_of, lay_out
from volrep.agent.placement.shares import Host, Placed, Shares, backup_bytes, demands


def choose_backups(
    hosts: Iterable[Host], existing: Sequence[Placed], primary: str, copies: int, size_bytes: int
) -> list[str]:
    """The row whose nodes fall furthest short of their ideal, counting the new volume."""
    shares = Shares(hosts)
    _check_possible(shares, primary, copies)
    if copies == 0:
        return []
    ideal = shares.ideal_bytes([*demands(existing), (primary, copies, size_bytes)])
    held = backup_bytes(existing)
    rows = lay_out(shares.quotas(primary, copies))
    return sorted(max(rows, key=lambda row: sum(ideal[name] - held[name] for name in row.nodes)).nodes)


def reader_columns(hosts: Iterable[Host], volume: Placed) -> list[list[str]]:
    """The groups of nodes to ask for the freshest copy, in the order to try them. Each starts with a backup.

    Together they cover every backup. The primary comes last and alone, since it carries the live load.
    """
    shares = Shares(hosts)
    columns = columns_of(lay_out(shares.quotas(volume.primary, len(volume.backups))))
    backups = set(volume.backups)
    # Backups named by hand, or placed under another membership, need not be on the present grid.
    for stray in sorted(backups.difference(*columns)):
        if vacant := [column for column in columns if backups.isdisjoint(column)]:
            vacant[0].append(stray)
        else:
            columns.append([stray])
    columns = [sorted(column, key=lambda name: name not in backups) for column in columns if backups & set(column)]
    if columns:
        # Volumes start at different columns, which spreads their readers.
        first = zlib.crc32(volume.name.encode()) % len(columns)
        columns = columns[first:] + columns[:first]
    # A column whose only holder is no longer a member is unlikely to answer.
    columns.sort(key=lambda column: column[0] not in shares.hosts)
    return [*columns, [volume.primary]]


def _check_possible(shares: Shares, primary: str, copies: int) -> None:
    if copies < 0:
        raise BadValue(f"--copies cannot be {copies}; give the number of backups to keep")
    available = shares.most_copies(primary)
    missing = copies - available
    if missing <= 0:
        return
    steps = [f"add {_nodes(missing)} (`volrep invite`)"]
    if closed := [name for name in shares.hosts if name != primary and name not in shares.weights]:
        steps.append(f"restart {' or '.join(closed)} with a --capacity above 0")
    if available:
        steps.append(f"use --copies {available}")
    raise BadValue(
        f"--copies {copies} needs {_nodes(copies)} with capacity besides {primary}, and the cluster has {available}: "
        f"{_nodes(missing)} missing; {', or '.join(steps)}"
    )


def _nodes(count: int) -> str:
    return "1 node" if count == 1 else f"{count} nodes"
