"""Faults to put into the production code, by changing its text, to show that the simulator catches them."""

import inspect
import sys
import textwrap
from contextlib import ExitStack, contextmanager

from volrep.agent.base.watchdog import Watchdog
from volrep.agent.cluster.records import Descriptor
from volrep.agent.keeper.tunnel import Tunnel
from volrep.agent.net.mesh import Mesh
from volrep.agent.operations import export, status
from volrep.agent.operations.scrub import Scrubber
from volrep.agent.replication import counters, ranking, succession
from volrep.agent.replication.backup import applying, checking, moments
from volrep.agent.replication.backup.clean_reads import CleanReads
from volrep.agent.replication.backup.receiver import Receiver
from volrep.agent.replication.backup.replica import Replica, create_replica
from volrep.agent.replication.fanout.fanout_set import FanoutSet
from volrep.agent.replication.lineage import Lineage
from volrep.agent.replication.past import Past
from volrep.agent.replication.primary import blame, greeting, groups, overlay, recovery
from volrep.agent.replication.primary.copier import Copier
from volrep.agent.replication.primary.evidence import Evidence
from volrep.agent.replication.primary.hold import Verdict
from volrep.agent.replication.primary.in_sync import GivenLease, InSyncSet
from volrep.agent.replication.primary.known_rot import KnownRot
from volrep.agent.replication.primary.progress import BackupProgress
from volrep.agent.replication.primary.sender import Sender
from volrep.agent.replication.primary.source import Source
from volrep.agent.rpc.peers import Peers
from volrep.agent.store import disks
from volrep.agent.store.blocks import Batch
from volrep.agent.store.checked_disks import CheckedDisks
from volrep.agent.store.checksum_table import ChecksumTable
from volrep.agent.store.copy_on_write import CopyOnWrite
from volrep.agent.store.history import History
from volrep.agent.store.kept import KeptBlocks
from volrep.agent.store.kept_points import KeptPoints
from volrep.agent.store.retention import Retention
from volrep.agent.store.thinning import Schedule
from volrep.agent.volume import copying, identity, roles
from volrep.agent.volume.backup import heir, points, pulling, readiness, restoring
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.backup.downlink import Downlink
from volrep.agent.volume.backup.handle import BackupHandle
from volrep.agent.volume.backup.heir import Heir
from volrep.agent.volume.backup.keeping import HistoryKeeping
from volrep.agent.volume.backup.pruning import Pruning
from volrep.agent.volume.clocks import BackupClock, PrimaryClock
from volrep.agent.volume.head.steps import HeadSteps
from volrep.agent.volume.host import Host
from volrep.agent.volume.kept_copies import KeptCopy
from volrep.agent.volume.lifecycle import Lifecycle
from volrep.agent.volume.lifecycle_disk import DiskWatch
from volrep.agent.volume.lifecycle_duties import Address, Hooks
from volrep.agent.volume.lifecycle_head import HeadDuty
from volrep.agent.volume.local import Home
from volrep.agent.volume.primary import healing, health, report, verifying
from volrep.agent.volume.primary.admissions import Admissions
from volrep.agent.volume.primary.bad_blocks import BadBlocks
from volrep.agent.volume.primary.evacuation import Evacuation
from volrep.agent.volume.primary.health import DiskHealth
from volrep.agent.volume.primary.in_sync_runner import InSyncRunner
from volrep.agent.volume.primary.uplink import Uplink
from volrep.agent.volume.volume import Volume
from volrep.kernel_shim.head_table import HeadTable

from simulation.replication.forwarder import FakeForwarder
from simulation.replication.head_server import FakeHeadServer
from simulation.replication.machine import Violation
from simulation.replication.trial import Trial

FAULTS = {
    "a backup does not sync its image": (Replica._sync, "self.cow.sync()", "pass"),
    "a primary does not sync its image": (Source.sync_disks, "self.disks.sync()", "pass"),
    "any device is taken for the image": (identity._is_same_device, "return False", "return True"),
    "a replaced file is not brought up to date": (restoring.restore, "(disk in disks)", "0"),
    "a replaced file is left behind at a stop": (Backup.close, "self.files.look_after(self.replica)", "pass"),
    "a restored file is not synced": (copying.copy_differences, "target.sync()", "pass"),
    "a half-applied group is not finished": (Replica.pending, "self._applied, self.state.staged", "0"),
    "a group is split": (Replica.stage, "staged=made.staged", "staged=made.next_number"),
    "marks are cleared before the log is durable": (Source.checkpoint, "self._spill(max(", "(max("),
    "marks are ignored after a power cut": (recovery._cover_gaps, "suspect=marked", "suspect=None"),
    "a power cut has everything compared": (recovery._distrust, "    return None\n", "    return 'no reason'\n"),
    "a catch-up keeps no old blocks": (CopyOnWrite.write, "kept.preserve(self.disks, blocks)", "pass"),
    "a view keeps no old blocks": (CopyOnWrite.write, "view.before_overwrite(blocks)", "pass"),
    "a catch-up replays nothing": (Sender._replay, "if self.cursor < self._commit_at:", "if False:"),
    "any copy is vouched for": (BackupProgress.vouches_for, "record = self.record", "return True"),
    "a forgotten future goes unnoticed": (
        *(Lineage.accounts_for, "if seen is None or", "if True or"),
        *(Past.includes, "or seen is None", "or True"),
    ),
    "verify ignores writes during its read": (overlay.roll_forward, "while start < end:", "while False:"),
    "a block is healed as a backup had it": (Evidence.bring_up_to_date, "start = reading.offset", "start = end"),
    "a heal overwrites a later write": (healing.rewrite, "(wanted), since,", "(wanted), primary.ring.head,"),
    "a repair takes the primary's side": (blame.judge, "elif len(sound) == 1:", "elif sound := set():"),
    "a repair asks only the first backup": (verifying.verify, "for node in nodes if", "for node in nodes[:1] if"),
    "a comparison sends known rot": (Copier.answered, " - self._rot.among(comparison, answer)", ""),
    "known rot is not saved": (Source._state, "rot=self.rot.digests,", ""),
    "known rot hides a write": (KnownRot.among, "known.get(block) == ours + theirs", "block in known"),
    "a touched copy's checksums do not count": (greeting._knows_writes_since, "status.as_of is None", "True"),
    "a touched copy misses what it is owed": (greeting.greet, " - progress.owed_blocks()", ""),
    "a touched copy's new checksums count": (Copier.next, "progress.unwritten -= unwritten", "pass"),
    "a scrub begins again after a restart": (Scrubber._save_if_wanted, ">= _SAVE_SECONDS", "< 0"),
    "a lost log forgets a foreign write": (recovery.open_source, "(capture.stream, capture.head)", "(capture.stream)"),
    "a backup ahead of the fork doubts nothing": (succession.follow, "suspect | since[1]", "suspect"),
    "an old primary doubts nothing": (succession.demoted_state, "progress.owed_blocks()", "Blocks()"),
    "a backup is listed before it has caught up": (InSyncSet.propose, "if node in listed or (", "if True or ("),
    "flushes wait for the fastest backup": (InSyncSet.held, "return min(", "return max("),
    "a lease is not waited out": (GivenLease.renew, "now_ns + LEASE_NS + _DRIFT_NS", "now_ns"),
    "no allowance for drift": (GivenLease.renew, " + _DRIFT_NS", ""),
    "a floor outlives the ring": (recovery.open_source, "min(record.replay_from, capture.tail)", "record.replay_from"),
    "a label outlives the ring": (recovery.open_source, "counters = [], None", "counters = state.labels, None"),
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

# These lie in the lifecycle and the operations.
FAULTS |= {
    "a failed switchover leaves the gate shut": (Lifecycle._when_confirming, "Fence(False)", "Fence(facts.is_fenced)"),
    "a primary with a dead disk keeps its role": (DiskWatch.must_evacuate, "return ", "return False  # "),
    "a good backup is struck off": (InSyncRunner._would_drop_a_good_backup, "return ", "return False and "),
    "a dead disk stands in the way of a failover": (Volume.means_to_serve.fget, "primary.health.failure", "False"),
    "a dead disk goes unreported": (
        *(report.primary_report, "trouble=failure or next(filter(None, troubles), None)", "trouble=None"),
        *(DiskHealth.probe, "self._strikes >= _STRIKES", "False"),
    ),
    "a backup is blamed for the primary's disk": (Uplink._run, "self.own_trouble = f", "self.failure = f"),
    "a switchover is never taken back": (Lifecycle._should_claim, "descriptor.handed_over_by == self._me", "False"),
    "a former primary's image is uncovered": (roles.demote, "was_served=True", "was_served=False"),
    "a restart forgets promote": (
        Home.__init__,
        "= path, local",
        "= path, msgspec.structs.replace(local, owes_promote=False)",
    ),
    "a restart forgets thaw": (
        Home.__init__,
        "= path, local",
        "= path, msgspec.structs.replace(local, owes_thaw=False)",
    ),
    "a warning outlives its cause": (Hooks.pay_debts, "self.forget(*facts.changed_hooks)", "pass"),
    "the address has no lifetime": (Host.hold_address, "*address, lifetime_seconds", "*address, 2**32 - 1"),
    "the address keeps its long lifetime": (Address.advance, "is_auto != self._was_auto or ", ""),
    "the address outlives the lease": (Address.advance, "min(until, facts.lease_ends)", "until"),
    "an interruption is not forwarded": (
        *(Peers._await_reply, "if not has_cancelled and (", "if call.check() or not has_cancelled and ("),
        *(Peers._still_waits, "return self.result(", "return True or self.result("),
    ),
    "status waits for a stalled write": (report.backup_report, "timeout=_LOCK_SECONDS", ""),
    "a hung thread goes unnoticed": (Watchdog.overdue, "if age >", "if False and age >"),
    "a backup's failed sync goes unreported": (
        *(Downlink.checkpoint, "self.fail(error)", "pass"),
        *(Replica.stage, "if self._failed_sync:", "if False:"),
    ),
    "an export takes the first copy that answers": (
        export.holders_by_freshness,
        "latest(copies)",
        "min(copies, default=0)",
    ),
    "status shows an old list of current backups": (
        *(InSyncRunner._swap, "shared.adopt(swapped)", "pass"),
        *(status._backup, "shown.current and is_listed", "shown.current"),
    ),
    "a generation that the quorum has lost stays lost": (
        Descriptor.caught_up_with,
        "if self.generation >=",
        "if True or self.generation >=",
    ),
    "rot in what was set aside stops a takeover": (Backup.write_out_diverged, "except Damaged", "except ()"),
    "copies are ranked by time": (
        *(
            ranking.continues,
            "if origin and origin.past",
            "if ours.stream != theirs.stream:\n        return (copy.time_ns or 1 << 63) > other.time_ns\n    if False",
        ),
        *(succession.demoted_state, "time_ns = min(", "time_ns = now_ns or min("),
    ),
}

# These lie in telling a node from its clone, and in the times of recovery points.
FAULTS |= {
    "whoever has the key gets in": (Mesh._judge, "if answer.knows_ticket or", "if True or"),
    "a vacant place is given away at once": (Mesh._vacancy_left, "return VACANCY_SECONDS -", "return 0 *"),
    "a clone goes on knocking": (Mesh._dial_at, "self.stand_aside(taken.holder)", "pass"),
    "a clone serves": (Lifecycle._when_confirming, "facts.is_clone and", "False and"),
    "a clone keeps the address": (Lifecycle._pay_debts, " and not self._facts.is_clone", ""),
    "a stream keeps the clock that it began under": (PrimaryClock._measured, "> _NOISE_NS", "< 0"),
    "the earlier of two clocks is always right": (points._last_before, "found.latest_ns <=", "found.earliest_ns <="),
    "a leap of stream time ages the history": (BackupClock.expired_before, "timeline.expired_before(spans, ", "max("),
    "a pause moves the points before it": (BackupClock._take, "timeline.paused_after(spans, self._heard_ns)", "spans"),
}

# These destroy data that no application wrote over.
FAULTS |= {
    "a blank primary is not held back": (Verdict.holds.fget, "return ", "return False and "),
    "a changed primary has no point kept": (Verdict.keep_point.fget, "if not self.differs:", "if True:"),
    "a kept point keeps no old blocks": (CopyOnWrite.write, "self.kept_points.preserve(self.disks, blocks)", "pass"),
    "a point forgets an unfinished resync": (KeptPoints.keep, "self._step_of(point).copy_from(overwritten)", "0"),
    "a switchover drops kept points": (Backup.write_out_kept_points, "if not cow.kept_points or", "if True or"),
    "a foreign write leaves the past as it was": (Source._begin_past_at, "self.past = ", ""),
    "the past is saved only after the GAP": (Source.distrust, "self._begin_past_at(self.capture.head + 1)", "pass"),
    "a restore passes for a power cut": (Past.includes, "or seen is None", "or True"),
    "a restore under steady writes passes for one too": (Past.includes, " and seen.saves <= s.saves", ""),
    "a pull takes a changed image for a later one": (ranking.continues, "if origin and origin.past", "if False"),
    "a pull sets nothing aside": (pulling._keep_what_it_lacks, "if not replica.state.whole", "if True"),
    "a backup ahead sets nothing aside": (succession.follow, "set_aside(replica, suspect) if suspect else ", ""),
    "a copy outside the past is not set aside": (succession.must_set_aside, "return primary.", "return 0 and primary."),
    "setting aside forgets an unfinished resync": (succession.set_aside, "if state.resyncing:", "if False:"),
    "a second image replaces what was set aside": (
        *(Downlink._receive, "self._write_out_diverged()", "self._replica.discard_diverged()"),
    ),
    "a copy that is not in the past is overwritten": (greeting._review, "if not status.promotable or", "if True or"),
    "the primary forgets a head's counter": (Admissions._seat, "seat and seat.session == session.id", "False"),
    "the stream carries no counters": (groups.group_of, "source.counters.at(part.end) if part.last else []", "[]"),
    "a catch-up voids the counters": (succession.promote, "if is_exact else", "if not changed else"),
    "writes do not go through": (HeadTable.set_write_through, "int(write_through)", "0"),
    "a dirty block is read from the copy": (CleanReads.note_staged, "blocks.note_part(patch.table, end)", "pass"),
    "a read lease is not waited out": (HeadTable.allow_reads, "if not may_read:", "if False:"),
    "a read lease never ends": (FakeForwarder._is_clean, " and self._now_ns() < lease.ends_ns", ""),
    "a read checks neither fence nor lease": (
        *(FakeHeadServer._serve_input, "if not self._await", "if request.op == WRITE and not self._await"),
        *(FakeHeadServer._send_replies, "if not self._await", "if not replies[-1].data and not self._await"),
    ),
    "the position that a head has seen is not checked": (counters.why_lost, "if session.stream and", "if False and"),
    "a head that is struck off is not cut off": (Admissions.follow, "in table.seats().items():", "in ():"),
    "a session is judged by the last stream alone": (Past.keeps_writes_up_to, "stretch.end is not None", "False"),
    "a lost head is not replaced": (HeadDuty._has_lost_head, '!= "auto"', '== "auto"'),
    "the heir of a fenced head does not wait": (Descriptor.by_force_from, "if is_contested", "if False"),
    "a primary that forwards keeps the address past its lease": (
        *(Address.advance, "if facts.lease_ends is not None", "if facts.lease_ends is not None and not facts.head"),
    ),
}

# These lie in leaving a disk that has died.
FAULTS |= {
    "the log is given up at a disk error": (Source._fold_holes, "if self.capture.is_suspended", "if False"),
    "a failed write counts as seen": (Evacuation.prepare, "ring.sound_head()", "ring.head"),
    "the old primary is not kept as a head": (Heir.keep_head, "if is_valid and", "if False and"),
    "a failed sync suspends nothing": (Source.sync_disks, "self.capture.suspend_after(", "("),
    "a session that was not recorded is forgotten": (HeadSteps.__init__, " or context.host.had_session(", " and ("),
    "several heads are never suspended": (Evacuation.arm, " or descriptor.writes_through", ""),
    "a diverted session waits for ever": (Tunnel.expect_answer, "if not has_ended and", "if False and"),
    "a read that meets a dead disk is failed": (BadBlocks._work, "ring.suspend_after(", "("),
    "a bad block is not healed": (BadBlocks._heal_among, "if bad:", "if False:"),
    "a bad block is taken for a dead disk": (health.check_alive, "suppress(OSError)", "suppress()"),
    "nobody checks that the backup has every write": (
        *(Evacuation._await_heir, "durable[node] == offset", "True"),
        *(heir._has_every_write, "return fork", "return True or fork"),
        *(counters.why_lost, "if session.stream and", "if False and"),
    ),
}

# These lie in a backup's checksums.
FAULTS |= {
    "checksums are not synced": (ChecksumTable.sync, "self._flush()", "pass"),
    "a replay takes a torn block for rot": (Replica.recover, "self.checked.is_replaying = True", "pass"),
    "a small write blesses rot": (CheckedDisks._sums_after, "elif block in damaged:", "elif False:"),
    "a small write is staged unchecked": (Replica.stage, "self.checked.check_partly_written(patch)", "pass"),
    "rot is kept as a good old block": (Batch.salvage, "error.data, error.blocks", "error.data, Blocks()"),
    "a view reads unchecked": (moments.open_view, "View(replica.checked", "View(replica.disks"),
    "a backup is healed with whatever the primary has": (CheckedDisks.restorable, "& ~CONFIRMED == actual", ""),
    "a built checksum counts as confirmed": (checking.check, "sums_of(contents, KNOWN)", "sums_of(contents, 3 << 32)"),
    "a comparison confirms nothing": (checking._confirm_data, "if sums != before:", "if False:"),
    "a comparison leaves the checksums of a broken resync": (
        *(checking.answer, "differing -= _changing(replica, differing)", "pass"),
    ),
    "a damaged copy takes over": (readiness.make_ready, "if damaged and", "if False and"),
}

# These shorten or spoil a history that is kept or thinned.
FAULTS |= {
    "a peer's limits prune kept history": (History.prune, "if self.retention and not", "if False and not"),
    "a full disk drops kept history": (CopyOnWrite.drop_history, "self.retention and", "False and"),
    "kept points fall due by stream time": (
        *(Replica.add_due_point, "is_point_due(self.state.sizes)", "points[-1].time_ns < self.state.time_ns"),
    ),
    "kept history ages by the wall clock": (
        *(Retention.has_expired, "self.running_ns() - stamp.running_ns", "self._wall_ns() - stamp.wall_ns"),
    ),
    "a resync that stays open ages the image before it": (applying.commit, "history.note_change()", "pass"),
    "a clock that is set back loses the image to a power cut": (Replica._changed, "self._sync()", "pass"),
    "thinning takes marks": (History._first_surplus, "point.labels or ", ""),
    "thinning ignores its intervals": (Schedule.is_surplus, "time_ns // interval_ns ==", "0 <="),
    "a merge forgets the blocks of the point that goes": (History.thin, "next(merge.pieces, None)", "None"),
    "a merge overwrites older blocks": (KeptBlocks.lacked_by, "patch if wanted == blocks else", "patch if True else"),
    "history=off ends kept history": (Pruning.prune, "retention := history.retention", "retention := None"),
    "a promotion ends kept history": (roles.promote, "backup.keeping.hand_over(", "dict(reason="),
    "a draft is not brought up to date": (HistoryKeeping._finish_copy, "stale | blocks if blocks else stale", "stale"),
    "a kept copy is not synced": (HistoryKeeping._finish_copy, "images.sync()", "pass"),
    "a rewind is repeated without its history": (HistoryKeeping.was_rewound_in, "return any(", "return 0 and any("),
    "a restart ages a kept copy": (KeptCopy.__init__, "record.age_seconds", "2 * record.age_seconds"),
    "a full node raises no alarm": (Downlink._note_failure, "retention.is_full = True", "pass"),
}

# These lie in the announcement of a restart.
FAULTS |= {
    "a restarting primary gets no grace": (Lifecycle._should_claim, "due += facts.restart_grace_seconds", "pass"),
    "a grace never runs out": (Lifecycle._should_claim, "due += facts.restart_grace_seconds", "return False"),
    "a grace outlasts the restart": (GivenLease.renew, "max(0, min(", "max(self.grace_ns, min("),
    "a grace holds up an evacuation": (BackupHandle.expect_takeover, "self.downlink.lease.grace_ns = 0", "pass"),
    "a restarting backup is struck off": (InSyncSet.excuse, "since_ns + BACKUP_RESTART_NS", "since_ns"),
    "a restarting backup lets the lease lapse": (InSyncSet.excuse, "asked_at_ns + BACKUP_RESTART_NS", "asked_at_ns"),
    "a restart forgets the longer lease": (Downlink.extend_lease, "self._home.save(promised_ns=promised_ns)", "pass"),
    "a renewal shortens the longer lease": (GivenLease.renew, "max(self.ends_ns, ", "max(0, "),
}


@contextmanager
def planted(name):
    """A fault is one or more edits, each a function, a text that occurs once in it, and what replaces that."""
    edits = FAULTS[name]
    with ExitStack() as undo:
        for function, old, new in zip(edits[::3], edits[1::3], edits[2::3], strict=True):
            text, made = inspect.getsource(function), {}
            if text.count(old) != 1:
                raise LookupError(f"{function.__qualname__} no longer has the text that this fault replaces")
            exec(textwrap.dedent(text.replace(old, new)), vars(sys.modules[function.__module__]), made)
            changed = made[function.__name__]
            undo.callback(setattr, function, "__code__", function.__code__)
            function.__code__ = getattr(changed, "fget", changed).__code__
        yield


def first_catch(name, seeds):
    """The first seed at which the fault breaks a promise, or None."""
    with planted(name):
        for seed in seeds:
            try:
                Trial(seed).run()
            except Violation:
                return seed
    return None
