"""Faults to put into the production code, by changing its text, to show that the simulator catches them."""

import inspect
import sys
import textwrap
from contextlib import ExitStack, contextmanager

from volrep.agent.replication import succession
from volrep.agent.replication.backup import applying, moments
from volrep.agent.replication.backup.receiver import Receiver
from volrep.agent.replication.backup.replica import Replica, create_replica
from volrep.agent.replication.fanout.fanout_set import FanoutSet
from volrep.agent.replication.lineage import Lineage
from volrep.agent.replication.primary import greeting, recovery, verification
from volrep.agent.replication.primary.in_sync import GivenLease, InSyncSet
from volrep.agent.replication.primary.progress import BackupProgress
from volrep.agent.replication.primary.sender import Sender
from volrep.agent.replication.primary.source import Source
from volrep.agent.store import disks
from volrep.agent.store.copy_on_write import CopyOnWrite

from simulation.replication.machine import Violation
from simulation.replication.scale import scaled_down
from simulation.replication.trial import Trial

FAULTS = {
    "a backup does not sync its image": (Replica.checkpoint, "self.cow.sync()", "pass"),
    "a primary does not sync its image": (Source.sync_disks, "self.disks.sync()", "pass"),
    "a half-applied group is not finished": (Replica.pending, "self._applied, self.state.staged", "0"),
    "a group is split": (Replica.stage, "staged=made.staged", "staged=made.next_number"),
    "marks are cleared before the log is durable": (Source.checkpoint, "self._spill(max(", "(max("),
    "marks are ignored after a power cut": (recovery._cover_gaps, "suspect=marked", "suspect=None"),
    "a power cut has everything compared": (recovery._distrust, "    return None\n", "    return 'no reason'\n"),
    "a catch-up keeps no old blocks": (CopyOnWrite.write, "kept.preserve(self.disks, blocks)", "pass"),
    "a view keeps no old blocks": (CopyOnWrite.write, "view.before_overwrite(blocks)", "pass"),
    "a catch-up replays nothing": (Sender._replay, "if self.cursor < self._commit_at:", "if False:"),
    "any copy is vouched for": (BackupProgress.vouches_for, "record = self.record", "return True"),
    "a forgotten future goes unnoticed": (Lineage.accounts_for, "if seen is None or", "if True or"),
    "verify ignores writes during its read": (verification._catch_up, "while start < end:", "while False:"),
    "a backup ahead of the fork doubts nothing": (succession.follow, "suspect | since[1]", "suspect"),
    "an old primary doubts nothing": (succession.demoted_state, "progress.owed_blocks()", "Blocks()"),
    "a backup is listed before it has caught up": (InSyncSet.propose, "if node in listed or (", "if True or ("),
    "flushes wait for the fastest backup": (InSyncSet.held, "return min(", "return max("),
    "a lease is not waited out": (GivenLease.renew, "now_ns + LEASE_NS + _DRIFT_NS", "now_ns"),
    "no allowance for drift": (GivenLease.renew, " + _DRIFT_NS", ""),
    "a floor outlives the ring": (recovery.open_source, "min(record.replay_from, capture.tail)", "record.replay_from"),
    "a label outlives the ring": (recovery.open_source, "state.labels = []", "pass"),
    "a failed sync leaves no GAP": (Source.sync_disks, "self.capture.report_gap()", "self.capture.on_gap()"),
    "a new follower starts past a GAP": (greeting.greet, "source.fresh_replay_from()", "head"),
    "a point shows unapplied parts": (moments._way_to, "if not history or", "if True or"),
    "a copy that is not whole takes over": (succession.promote, "if not replica.state.whole:", "if False:"),
    "a restored copy completes a switchover": (succession.check_handover, "not has_all", "False"),
    "a promoted copy keeps its tail": (applying.roll_back, "replica.cut_back()", "pass"),
    "an undone catch-up is not set aside": (succession.demoted_state, "if inexact else", "if False else"),
    "an inexact copy is taken at its word": (succession.promote, "or state.inexact ", ""),
    "unsynced parts are compared": (Receiver.__init__, "if replica.state.resyncing and", "if False and"),
    "unsynced parts of this link are compared": (applying.sync_parts, "replica.checkpoint()", "pass"),
    "a death in a sync is forgotten": (recovery.open_source, "resumed and state.syncing", "False"),
    "a catch-up that never began keeps blocks": (applying.apply_part, "replica.cow.discard(FALLBACK)  #", "#"),
    "a stream begins at 0": (recovery.next_stream_start, "HEADER.size, ", ""),
    "an old primary is not synced first": (succession.demoted_state, "source.sync_disks()", "source.disks.sync()"),
    "a late commit is awaited for ever": (FanoutSet._is_commit_late, "return waited_ns >", "return False and"),
    "an overtaken acknowledgement counts": (Sender._acknowledged, "max(progress.applied or 0, ", "("),
    "a bypass leaves no mark": (Source.distrust, "everywhere=True", ""),
    "a copy is saved before it is judged": (
        Replica.__init__,
        "if (trust :=",
        "if self._resume_keeping() or (trust :=",
    ),
    "a new copy is not synced": (create_replica, "disks.sync()", "pass"),
    "a changed image is not synced": (recovery._sync_untracked_writes, "disks.sync()", "pass"),
    "times from before the clock was set back count": (
        disks.last_modified_ns,
        "not old - _WRITEBACK_NS <= new <= old",
        "1",
    ),
}


@contextmanager
def planted(name):
    function, old, new = FAULTS[name]
    text = inspect.getsource(function)
    if text.count(old) != 1:
        raise LookupError(f"{function.__qualname__} no longer has the text that this fault replaces")
    made = {}
    exec(textwrap.dedent(text.replace(old, new)), vars(sys.modules[function.__module__]), made)
    with ExitStack() as undo:
        undo.callback(setattr, function, "__code__", function.__code__)
        function.__code__ = made[function.__name__].__code__
        yield


def first_catch(name, seeds):
    """The first seed at which the fault breaks a promise, or None."""
    with scaled_down(), planted(name):
        for seed in seeds:
            try:
                Trial(seed).run()
            except Violation:
                return seed
    return None
