"""A copy that has just been moved to other images must survive a kill."""

import contextlib
import time

from volrep.agent.replication.backup.replica import Keeping, Replica, create_replica
from volrep.agent.replication.backup.replica_state import ReplicaState
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.volume.images import claimed, writable_disks
from volrep.kernel_shim.patches import Extent, Patch, table_of

from support.machine import MIB, sparse


def disks_at(path):
    with claimed([str(sparse(path, MIB))]) as fds:
        return contextlib.closing(writable_disks(fds))


def test_a_moved_copy_stays_whole_through_a_kill_before_its_first_checkpoint(tmp_path):
    with (
        contextlib.closing(LmdbFolder(tmp_path)) as folder,
        disks_at(tmp_path / "old.img") as old,
        disks_at(tmp_path / "new.img") as new,
    ):
        create_replica(folder, old, ReplicaState(1, [MIB], whole=True))
        Replica(folder, old, Keeping(), time.time_ns).save(successors=new.fingerprints())
        Replica(folder, new, Keeping(), time.time_ns).write(Patch(table_of([Extent(0, 4, 0)]), b"data"))
        assert Replica(folder, new, Keeping(), time.time_ns).state.whole
