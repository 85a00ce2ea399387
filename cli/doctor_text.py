"""The doctor's findings as text."""

from collections.abc import Sequence
from typing import Any

from volrep.cli.terminal import plain, style, wrap

_LEVELS = {"ok": ("ok", "green"), "warning": ("warning", "yellow"), "problem": ("PROBLEM", "red")}
_LEVEL_COLUMNS, _SUBJECT_COLUMNS = 9, 14


def render_findings(findings: Sequence[dict[str, Any]], width: int) -> str:
    lines, indent = [], " " * (_LEVEL_COLUMNS + _SUBJECT_COLUMNS)
    for finding in findings:
        level, colour = _LEVELS[finding["level"]]
        head = f"{level:{_LEVEL_COLUMNS}}{plain(finding['subject']):{_SUBJECT_COLUMNS - 1}} "
        first, *rest = wrap(finding["detail"], width, head, indent)
        advice = wrap(finding["advice"] or "", width, indent, indent)
        lines += [style(level, fg=colour) + first[len(level) :], *rest, *(style(line, bold=True) for line in advice)]
    return "\n".join(lines)
