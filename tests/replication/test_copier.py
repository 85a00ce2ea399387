"""The copying phase of a resync, between two real images."""

import contextlib
import threading
from random import Random

from store.images import content, make_disks, patch_of

from volrep.agent.replication.messages import Probe
from volrep.agent.replication.primary.copier import Copier
from volrep.agent.replication.primary.progress import BackupProgress, ProgressRecord
from volrep.agent.replication.resync.compare import answer
from volrep.agent.store.blocks import all_blocks
from volrep.kernel_shim.patches import BLOCK_BYTES

BATCH_BYTES = 8 * BLOCK_BYTES
SIZE = 20 * BATCH_BYTES


def test_scattered_differences_share_a_mend():
    with contextlib.closing(make_disks(SIZE)) as ours, contextlib.closing(make_disks(SIZE)) as theirs:
        for disks in (ours, theirs):
            disks.apply(patch_of(0, Random(0).randbytes(SIZE)))
        for offset in range(0, SIZE, BATCH_BYTES):
            ours.apply(patch_of(offset, b"changed"))
        progress = BackupProgress(ProgressRecord(replay_from=0))
        progress.suspect = all_blocks(ours.sizes)
        copier, resynced_blocks = Copier(ours, progress, threading.RLock(), BATCH_BYTES), []
        while step := copier.next(len(resynced_blocks) + 1):
            if isinstance(step, Probe):
                copier.answered(answer(theirs, step))
            else:
                theirs.apply(step)
                resynced_blocks.append(len(step.data) // BLOCK_BYTES)
        assert copier.is_done()
        assert resynced_blocks == [8, 8, 4]
        assert content(theirs, 0) == content(ours, 0)
