"""The points in time that a backup can offer while replication goes on, either as a view or by rewinding."""

from collections.abc import Iterator
from dataclasses import dataclass

from volrep.agent.replication.backup import applying
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.blocks import blocks_of
from volrep.agent.store.copy_on_write import DIVERGED, FALLBACK
from volrep.agent.store.disks import Disks
from volrep.agent.store.history import Point
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.view import View
from volrep.kernel_shim.patches import Patch


@dataclass(frozen=True)
class Moment:
    """Selects the latest consistent image by default, or else a recovery `point` or the `diverged` image."""

    point: Point | None = None
    diverged: bool = False


def sizes_at(replica: Replica, moment: Moment) -> list[int]:
    if moment.diverged and replica.state.diverged:
        return replica.state.diverged.sizes
    return moment.point.sizes if moment.point else replica.state.sizes


def open_view(replica: Replica, moment: Moment, overlay: Disks) -> View:
    """The caller holds the replica's lock. The view owns the overlay. Raises `Damaged` and `OSError`."""
    view = View(replica.checked, overlay)
    try:
        for patch in _way_to(replica, moment):
            view.apply(patch)
    except BaseException:
        view.close()
        raise
    replica.cow.add_view(view)
    return view


def rewind_to(replica: Replica, number: int) -> bool:
    """Rewinds the copy itself to a recovery point, as one resync. Returns False if that point no longer exists."""
    cow = replica.cow
    cow.history_is_needed = True
    try:
        replica.recover()
        history = cow.history_with(number)
        point = next((point for point in history.points if point.number == number), None) if history else None
        if history is None or point is None:
            return False
        for patch in history.patches_back_to(point, replica.disks.sizes):
            applying.apply_part(replica, patch, replica.state.sizes, None)
        applying.commit(replica, point)
        return True
    finally:
        cow.history_is_needed = False


def _way_to(replica: Replica, moment: Moment) -> Iterator[Patch]:
    """The patches that, applied in order over the image, give `moment`.

    A part that is staged but not yet applied has saved no old blocks, so history could not undo it. For a recovery
    point, such parts are therefore included only if they precede the latest point.
    """
    cow, sizes = replica.cow, replica.disks.sizes
    history = cow.history_with(moment.point.number) if moment.point else None
    if moment.point and not (history and any(point.number == moment.point.number for point in history.points)):
        raise Damaged("the recovery point no longer exists")
    if not moment.diverged:
        for number, patch in replica.pending():
            replica.checked.unsettled |= blocks_of(patch.table)
            if not history or number < history.points[-1].first_part:
                yield patch
    if kept := cow.kept.get(DIVERGED if moment.diverged else FALLBACK):
        yield from kept.patches(sizes)
    if moment.point and history:
        yield from history.patches_back_to(moment.point, sizes)
