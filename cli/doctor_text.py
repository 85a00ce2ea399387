"""The doctor's findings as text."""

from collections.abc import Sequence
from typing import Any

from volrep.cli.terminal import plain, style, wrap

_MARKS = {"ok": ("ok", "green"), "warning": ("warning", "yellow"), "problem": ("PROBLEM", "red")}
_MARK_COLUMNS, _SUBJECT_COLUMNS = 9, 14


def render_findings(findings: Sequence[dict[str, Any]], width: int) -> str:
    lines, indent = [], " " * (_MARK_COLUMNS + _SUBJECT_COLUMNS)
    for finding in findings:
        mark, colour = _MARKS[finding["level"]]
        head = f"{mark:{_MARK_COLUMNS}}{plain(finding['subject']):{_SUBJECT_COLUMNS - 1}} "
        first, *rest = wrap(finding["detail"], width, head, indent)
        advice = wrap(finding["advice"] or "", width, indent, indent)
        lines += [style(mark, fg=colour) + first[len(mark) :], *rest, *(style(line, bold=True) for line in advice)]
    return "\n".join(lines)
