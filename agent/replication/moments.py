"""Still images of a volume for exports, drills, readers and other backups, while replication goes on."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from volrep.agent.replication.compare import Comparison
from volrep.agent.replication.messages import Ack, Answer, Commit, Mend, Probe, Standing
from volrep.agent.replication.replica import Replica
from volrep.agent.replication.sender import Sender
from volrep.agent.replication.source import Source
from volrep.agent.store.blocks import Blocks, batches, blocks_of, freeze
from volrep.agent.store.copy_on_write import DIVERGED, FALLBACK
from volrep.agent.store.disks import Disks
from volrep.agent.store.history import Point
from volrep.agent.store.view import View
from volrep.kernel_shim.patches import Patch


@dataclass(frozen=True)
class Moment:
    """The latest whole image, unless it names a `point` or the image that was set aside."""

    point: Point | None = None
    diverged: bool = False


def sizes_at(replica: Replica, moment: Moment) -> list[int]:
    if moment.diverged and replica.state.diverged:
        return replica.state.diverged.sizes
    return moment.point.sizes if moment.point else replica.state.sizes


def open_view(replica: Replica, moment: Moment, overlay: Disks) -> View:
    """The caller holds the replica's lock. The view owns the overlay. Raises `Damaged` and `OSError`."""
    view = View(replica.disks, overlay)
    try:
        for patch in _way_to(replica, moment):
            view.apply(patch)
    except BaseException:
        view.close()
        raise
    replica.cow.views.append(view)
    return view


def rewind_to(replica: Replica, number: int) -> bool:
    """Takes the copy itself back to a point, as one catch-up. False if it no longer has that point."""
    cow = replica.cow
    cow.history_is_needed = True
    try:
        replica.recover()
        history = cow.history
        point = next((point for point in history.points if point.number == number), None) if history else None
        if history is None or point is None:
            return False
        for patch in history.patches_back_to(point, replica.disks.sizes):
            replica.mend(patch, replica.state.sizes, None)
        replica.commit(point)
        return True
    finally:
        cow.history_is_needed = False


def differences(view: View, dirty: Blocks, suspect: Blocks, ask: Callable[[Probe], Answer]) -> Iterator[Patch]:
    """The dirty blocks of a view, and those suspect ones that the other side does not have."""
    for batch in batches(dirty, view):
        yield batch.read(view)
    for batch in batches(suspect - dirty, view):
        comparison = Comparison(batch, view.read(batch.table), list(view.sizes))
        yield from (found.read(view) for found in batches(comparison.differences(ask(comparison.probe)), view))


def live_copy(source: Source, progress: Callable[[int], None]) -> Iterator[Mend | Commit]:
    """Seeds a blank guest from a primary's disks. `progress` gets the bytes that remain."""
    with source.lock:
        guest = source.stranger()
        source.guests = [*source.guests, guest]
    try:
        sender, parts = Sender(source, guest, Standing(copy_id=0, blank=True)), 0
        while not isinstance(message := sender.next(), Commit):
            if isinstance(message, Mend):
                yield message
                parts += 1
                sender.receive(Ack(None, None, parts, 0))
            elif isinstance(message, Probe):
                sender.receive(_all_differ(message))
            else:
                time.sleep(0.005)  # until the log has been tended
            progress(guest.owed_bytes)
        yield message
    finally:
        with source.lock:
            source.guests = [other for other in source.guests if other is not guest]


def _all_differ(probe: Probe) -> Answer:
    return Answer(dict.fromkeys(range(len(probe.digests)), b""), freeze(blocks_of(probe.table)))


def _way_to(replica: Replica, moment: Moment) -> Iterator[Patch]:
    """A part that is staged but not applied has left no old blocks behind, so nothing would lead back past it."""
    cow, sizes = replica.cow, replica.disks.sizes
    history = cow.history if moment.point else None
    if not moment.diverged:
        for number, patch in replica.pending():
            if not history or number < history.points[-1].first_part:
                yield patch
    if kept := cow.kept.get(DIVERGED if moment.diverged else FALLBACK):
        yield from kept.patches(sizes)
    if moment.point and history:
        yield from history.patches_back_to(moment.point, sizes)
