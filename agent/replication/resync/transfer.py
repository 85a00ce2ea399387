"""Sending a whole image to a receiver that is not a backup of this primary: an export, or a backup that pulls."""

from collections.abc import Callable, Iterator

from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.replication.messages import Ack, Answer, Commit, Probe, ResyncPart
from volrep.agent.replication.primary.sender import Sender
from volrep.agent.replication.primary.source import Source
from volrep.agent.replication.resync.compare import Comparison
from volrep.agent.store.blocks import Blocks, batches, blocks_of, freeze
from volrep.agent.store.view import View
from volrep.kernel_shim.patches import Patch


def differences(view: View, dirty: Blocks, suspect: Blocks, ask: Callable[[Probe], Answer]) -> Iterator[Patch]:
    """The dirty blocks of a view, and those suspect ones that the other side does not have."""
    for batch in batches(dirty, view):
        yield batch.read(view)
    for batch in batches(suspect - dirty, view):
        comparison = Comparison(batch, view.read(batch.table), list(view.sizes))
        yield from (found.read(view) for found in batches(comparison.differences(ask(comparison.probe)), view))


def live_copy(source: Source, wait: Callable[[], None]) -> Iterator[ResyncPart | Commit]:
    """Yields a full resync of a primary's disks, as for a blank backup, which is tracked in `source.guests`.

    `wait` is called whenever nothing can be sent until `Source.drain_ring` has run.
    """
    with source.lock:
        guest = source.stranger()
        source.guests = [*source.guests, guest]
    try:
        sender, parts = Sender(source, guest, ReplicaStatus(copy_id=0, blank=True)), 0
        while not isinstance(message := sender.next(), Commit):
            if isinstance(message, ResyncPart):
                yield message
                parts += 1
                sender.receive(Ack(None, None, parts, 0))
            elif isinstance(message, Probe):
                sender.receive(_all_differ(message))
            else:
                wait()
        yield message
    finally:
        with source.lock:
            source.guests = [other for other in source.guests if other is not guest]


def _all_differ(probe: Probe) -> Answer:
    return Answer(dict.fromkeys(range(len(probe.digests)), b""), freeze(blocks_of(probe.table)))
