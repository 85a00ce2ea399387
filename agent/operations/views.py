"""Views of a backup's copy: in a file that the operator keeps, or in files that nobody can see."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.layout import Layout, make_private
from volrep.agent.operations.points import find_moment
from volrep.agent.replication.backup.moments import open_view, sizes_at
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.view import View, overlay_in
from volrep.agent.volume.backup.backup import Backup

DRILL_PREFIX = "_drill-"  # no volume's name begins so


def clear_views(layout: Layout) -> None:
    make_private(layout.views)
    for leftover in (
        *layout.views.iterdir(),
        *layout.nbd_socket(DRILL_PREFIX + 8 * "0").parent.glob(f"{DRILL_PREFIX}*"),
    ):
        leftover.unlink()


@contextlib.contextmanager
def viewing(backup: Backup, fds: Sequence[int], at: str | None, diverged: bool = False) -> Iterator[tuple[View, int]]:
    """The view, and the time of its moment."""
    with backup.replica.lock:
        moment, time_ns = find_moment(backup, at, diverged)
        try:
            view = open_view(backup.replica, moment, overlay_in(fds, sizes_at(backup.replica, moment)))
        except Damaged as error:
            raise VolrepError(
                f"That image cannot be put together: {error}. Try another point or another backup."
            ) from None
    try:
        yield view, time_ns
    finally:
        view.close()


@contextlib.contextmanager
def unnamed_files(layout: Layout, count: int) -> Iterator[list[int]]:
    with contextlib.ExitStack() as files:
        yield [files.enter_context(tempfile.TemporaryFile(dir=layout.views)).fileno() for _ in range(count)]
