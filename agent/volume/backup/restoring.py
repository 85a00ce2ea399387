"""Putting a running backup's copy back at its path, from the old file that is still open.

    old file synced -> new file made equal and synced -> its fingerprints saved -> descriptors switched

After a crash before the third step the new file matches no saved fingerprint, so it does not pass for whole.
"""

from collections.abc import Callable, Collection

from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.disks import Disks
from volrep.agent.volume.copying import copy_differences


def restore(replica: Replica, target: Disks, disks: Collection[int], switch: Callable[[], None]) -> None:
    """`target` has new files for `disks`, and the present ones for the rest. `switch` gives them to the replica.

    The caller holds the replica's lock.
    """
    replica.checkpoint()
    if replica.is_touched():  # the new fingerprints would hide that
        replica.save(touched=True)
    sizes = list(replica.disks.sizes)
    target.cut_back(sizes)
    copy_differences(replica.disks, target, [size * (disk in disks) for disk, size in enumerate(sizes)])
    fingerprints = target.fingerprints()
    replica.save(successors=fingerprints)
    switch()
    replica.save(fingerprints=fingerprints, successors=[])
