"""Sending a consistent image of a primary that is being written, to someone who is not its backup."""

from collections.abc import Callable, Iterator

from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.replication.messages import Ack, Answer, Commit, Probe, ResyncPart
from volrep.agent.replication.primary.sender import Sender
from volrep.agent.replication.primary.source import Source
from volrep.agent.store.blocks import blocks_of, freeze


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
                sender.receive(all_differ(message))
            else:
                wait()
        yield message
    finally:
        with source.lock:
            source.guests = [other for other in source.guests if other is not guest]


def all_differ(probe: Probe) -> Answer:
    return Answer(dict.fromkeys(range(len(probe.digests)), b""), freeze(blocks_of(probe.table)))
