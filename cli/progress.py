"""A progress bar on standard error, for work that takes long enough to want one, and only on a terminal."""

import sys
import time
from typing import Any

from volrep.cli.terminal import plain

_PATIENCE_SECONDS = 0.4


class ProgressBar:
    def __init__(self) -> None:
        self._began = time.monotonic()
        self._display: Any = None
        self._activity: str | None = None

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def __call__(self, progress: dict[str, Any]) -> None:
        if not sys.stderr.isatty() or time.monotonic() - self._began < _PATIENCE_SECONDS:
            return
        if progress["activity"] != self._activity:
            self.clear()
            self._activity, self._display = progress["activity"], _start(progress["activity"], progress["total_bytes"])
        task = self._display.task_ids[0]
        self._display.update(task, completed=progress["done_bytes"], total=progress["total_bytes"] or None)

    def clear(self) -> None:
        if self._display:
            self._display.stop()
        self._display = self._activity = None


def _start(activity: str, total_bytes: int) -> Any:
    from rich import progress
    from rich.console import Console

    amounts = [progress.DownloadColumn(binary_units=True), progress.TimeRemainingColumn()] if total_bytes else []
    label = progress.TextColumn("{task.description}", markup=False)
    # The bar draws with escapes, so it writes past the filter on standard error. Nothing else may take that way.
    display = progress.Progress(
        label, progress.BarColumn(), *amounts, console=Console(file=sys.__stderr__), transient=True,
        redirect_stdout=False, redirect_stderr=False,
    )  # fmt: skip
    display.add_task(plain(activity), total=total_bytes or None)
    display.start()
    return display
