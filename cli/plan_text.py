"""`volrep plan` as plain text for 80 columns. Names are never cut short, so very long ones widen a table."""

import textwrap
from collections.abc import Sequence
from typing import Any

_WIDTH = 80
_MOST_GRIDS = 3
_MOST_NAMES = 8
_NO_SITE = "(no site)"


def render_plan(plan: dict[str, Any]) -> str:
    if not plan["nodes"]:
        return "There are no storage nodes. Add one with `volrep invite`."
    sections = [*_grids(plan["grids"]), _shares(plan["nodes"]), _losses(plan), _rebalance(plan["rebalance"])]
    return "\n\n".join("\n".join(lines) for lines in sections)


def _grids(grids: list[dict[str, Any]]) -> list[list[str]]:
    if not grids:
        return [["No node takes placed copies. Restart one with a --capacity above 0."]]
    sections = [_grid(grid) for grid in grids[:_MOST_GRIDS]]
    if rest := grids[_MOST_GRIDS:]:
        sections.append([f"`volrep plan --json` lists {_count(len(rest), 'more grid')}."])
    return sections


def _grid(grid: dict[str, Any]) -> list[str]:
    scope = "over all nodes"
    if grid["primary"] is not None:
        scope = f"of a volume on {grid['primary']} ({_count(grid['volume_count'], 'volume')})"
    lines = _wrap(f"Grid for {_count(grid['copies'], 'backup')} {scope}", "")
    rows = grid["rows"]
    if not rows:
        return [*lines, "  No other node takes placed copies."]
    width = max(len(name) for row in rows for name in row["nodes"])
    per_line = max(1, (_WIDTH - 8) // (width + 2))
    for row in rows:
        for start in range(0, len(row["nodes"]), per_line):
            share = "" if start else f"{row['share_ratio']:.1%}"
            cells = "".join(f"  {name:{width}}" for name in row["nodes"][start : start + per_line])
            lines.append(f"{share:>8}{cells}".rstrip())
    return lines


def _shares(nodes: list[dict[str, Any]]) -> list[str]:
    rows = [
        [
            node["name"],
            node["site"] or "-",
            f"{node['capacity']:.4g}",
            str(node["backup_count"]),
            _size(node["backup_bytes"]),
            f"{node['share_ratio']:.1%}",
            f"{node['ideal_share_ratio']:.1%}",
        ]
        for node in nodes
    ]
    return _table(["Node", "Site", "Capacity", "Backups", "Held", "Share", "Ideal"], rows, text_columns=2)


def _losses(plan: dict[str, Any]) -> list[str]:
    losses = [(f"node {node['name']}", node["loss"]) for node in plan["nodes"]]
    if any(site["name"] for site in plan["sites"]):
        losses += [(f"site {site['name'] or _NO_SITE}", site["loss"]) for site in plan["sites"]]
    counted = ("lost_volumes", "failover_volumes", "unprotected_volumes")
    rows = [[what, *(str(len(loss[key])) for key in counted), _size(loss["recopy_bytes"])] for what, loss in losses]
    lines = _table(["Loss of", "Volumes lost", "Fail over", "One copy left", "To recopy"], rows, text_columns=1)
    for what, loss in losses:
        if lost := loss["lost_volumes"]:
            more = f" and {len(lost) - _MOST_NAMES} more" if len(lost) > _MOST_NAMES else ""
            lines += _wrap(f"Warning: {what} holds every copy of {', '.join(lost[:_MOST_NAMES])}{more}.", "  ")
    return lines


def _rebalance(rebalance: dict[str, Any]) -> list[str]:
    moves = rebalance["moves"]
    if not moves:
        return ["A rebalance would move nothing."]
    rows = [[m["volume"], m["from_node"], m["to_node"], m["reason"], _size(m["size_bytes"])] for m in moves]
    return [
        f"A rebalance would move {_count(len(moves), 'backup')}, {_size(rebalance['moved_bytes'])} in all:",
        *_table(["Volume", "From", "To", "Reason", "Size"], rows, text_columns=4),
        "Nothing has moved. Make a move with `volrep set VOLUME backups=NODE,...`.",
    ]


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(widths[column]) if column < text_columns else cell.rjust(widths[column])
            for column, cell in enumerate(row)
        )
        for row in (header, *rows)
    ]


def _wrap(text: str, indent: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _size(size_bytes: int) -> str:
    power = min(max(size_bytes.bit_length() - 1, 0) // 10, 6)
    return f"{size_bytes / 1024**power:.1f} {'KMGTPE'[power - 1]}iB" if power else f"{size_bytes} B"
