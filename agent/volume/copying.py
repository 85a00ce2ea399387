"""Making one set of disks on this machine equal to another."""

from collections.abc import Callable, Sequence

from volrep.agent.replication.resync.compare import Comparison, answer
from volrep.agent.store.blocks import all_blocks, batches, bytes_in
from volrep.agent.store.disks import Disks, Readable


def copy_differences(
    source: Readable, target: Disks, sizes: Sequence[int], progress: Callable[[int, int], None] = lambda *_: None
) -> None:
    """Up to `sizes`, and durably. Only what differs is written, so holes and shared extents stay as they are."""
    target.grow(sizes)
    blocks, done_bytes = all_blocks(sizes), 0
    for batch in batches(blocks, source):
        comparison = Comparison(batch, source.read(batch.table), list(sizes))
        for differing in batches(comparison.differences(answer(target, comparison.probe)), source):
            target.apply(differing.read(source).within(sizes))
        done_bytes += bytes_in(batch.blocks)
        progress(done_bytes, bytes_in(blocks))
    target.sync()
