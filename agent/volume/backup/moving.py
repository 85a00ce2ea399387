"""Moving a backup's copy to other files or devices, for `adopt`."""

import contextlib
import os
from collections.abc import Sequence

from volrep.agent.base.errors import BadValue
from volrep.agent.base.units import spell_size
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.resync.compare import Comparison, answer
from volrep.agent.rpc.call import Call
from volrep.agent.store.blocks import all_blocks, batches, bytes_in
from volrep.agent.volume.images import claimed, create_image, inspect_image, own_disks
from volrep.kernel_shim.images import size_of


def prepare(paths: Sequence[str], sizes: Sequence[int]) -> None:
    missing = [path for path in paths if not os.path.exists(path)]
    for path, size_bytes in zip(paths, sizes, strict=True):
        if path in missing:
            if not os.path.isdir(os.path.dirname(path)):
                raise BadValue(f"The directory of {path} does not exist. Check the path.")
            continue
        found_bytes = inspect_image(path, may_be_empty=True)
        # Its contents are about to be overwritten, and a wrong size is the one sign of a wrong path.
        if found_bytes not in (0, size_bytes) if os.path.isfile(path) else found_bytes < size_bytes:
            raise BadValue(
                f"{path} has {spell_size(found_bytes)} and the disk has {spell_size(size_bytes)}, so it is not a copy "
                f"of it. Check the path; if it is right, give it that size, as with `truncate -s {size_bytes}`."
            )
    for path in missing:
        create_image(path, 0)


def move(call: Call, replica: Replica, paths: Sequence[str], volume_sizes: Sequence[int]) -> None:
    """Only what differs is written, and the copy stays promotable."""
    with replica.lock:
        replica.recover()
        replica.checkpoint()
    sizes = [
        min(have, max(pair)) for have, *pair in zip(replica.disks.sizes, replica.state.sizes, volume_sizes, strict=True)
    ]
    with claimed(paths) as fds, contextlib.closing(own_disks(fds, list(map(size_of, fds)))) as target:
        target.grow(sizes)
        blocks, done_bytes = all_blocks(sizes), 0
        for batch in batches(blocks, replica.disks):
            comparison = Comparison(batch, replica.disks.read(batch.table), sizes)
            for differing in batches(comparison.differences(answer(target, comparison.probe)), replica.disks):
                target.apply(differing.read(replica.disks).within(sizes))
            done_bytes += bytes_in(batch.blocks)
            call.progress("moving the copy", done_bytes, bytes_in(blocks))
        target.sync()
        with replica.lock:
            replica.save(successors=target.fingerprints())
