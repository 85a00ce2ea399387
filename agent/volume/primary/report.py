"""What a primary knows of its stream and its backups, as it appears in `status --json`."""

import contextlib
import time

from volrep.agent.base.units import about_size
from volrep.agent.store.blocks import bytes_in
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.primary.uplink import Uplink
from volrep.agent.volume.reports import BackupReport, PrimaryReport

_OVERRUN_SECONDS, _LOCK_SECONDS = 5, 0.1
_DAMAGE_SECONDS = 30  # a backup repeats its report at each upkeep
_SUSPENDED = "a disk has given an error, so I/O waits for a backup to take over"
_ASSESSING = (
    "the primary's image or state was changed behind volrep's back, so nothing is sent until it has been compared"
)


def primary_report(primary: Primary) -> PrimaryReport:
    uplinks, failure = primary.uplinks.values(), primary.health.failure
    troubles = [_SUSPENDED if primary.ring.is_suspended else None]
    troubles += [primary.source.error, *primary.troubles.values(), *(uplink.own_trouble for uplink in uplinks)]
    troubles += [
        f"the volume has been {activity} for {age:.0f} s" for activity, age in primary.shared.watchdog.overdue()
    ]
    return PrimaryReport(
        written_bytes=primary.ring.written_bytes,
        write_bytes_per_second=round(primary.shared.write_rate()),
        log_bytes=primary.source.log.stored_bytes,
        backups=[backup_report(primary, uplink) for uplink in uplinks],
        trouble=failure or next(filter(None, troubles), None),
        can_scrub=True,
        healed_bytes=primary.ring.healed_bytes,
        unreadable_bytes=bytes_in(primary.bad_blocks.unhealed),
        disk_has_failed=failure is not None,
    )


def backup_report(primary: Primary, uplink: Uplink) -> BackupReport:
    source, progress, tally = primary.source, uplink.progress, uplink.tally
    with contextlib.ExitStack() as locked:
        # The lock's holder may be waiting for a stalled write. Figures that do not quite agree are better than none.
        if source.lock.acquire(timeout=_LOCK_SECONDS):
            locked.callback(source.lock.release)
        record, state, head = progress.record, uplink.state, primary.ring.head
        reached = progress.applied if state == "streaming" and progress.applied is not None else record.replay_from
        replay_from, behind_since_ns, owed_bytes = record.replay_from, record.behind_since_ns, progress.owed_bytes
        is_known = bool(record.copy_id or record.since)
        held_bytes = record.verdict.lost_bytes if record.verdict and record.verdict.holds else 0
    lag_bytes = owed_bytes + max(0, head - reached) if is_known else sum(source.disks.sizes)
    oldest_ns = behind_since_ns or (source.log.time_at(replay_from) if lag_bytes else None)
    lag_seconds = max(0.0, (primary.ring.now_ns() - oldest_ns) / 1e9) if oldest_ns else 0.0
    uplink.most_owed_bytes = max(uplink.most_owed_bytes, lag_bytes) if lag_bytes and is_known else 0
    sent_rate, settled_rate, write_rate = uplink.rates()
    gain = settled_rate - write_rate
    overrun = (
        bool(uplink.sender) and lag_seconds > _OVERRUN_SECONDS and write_rate > 0 and uplink.is_losing_ground(lag_bytes)
    )
    warning = f"the link cannot keep up: {about_size(write_rate)}/s written, {about_size(sent_rate)}/s sent"
    clock_warning = primary.clock.warning_of(uplink.node) if uplink.sender else None
    return BackupReport(
        node=primary.cluster.name_of(uplink.node),
        state=state,
        promotable=record.promotable,
        lag_seconds=round(lag_seconds, 3),
        lag_bytes=lag_bytes,
        sent_bytes=uplink.sent_bytes,
        error=uplink.failure or (uplink.outage if state == "offline" else None),
        warning=uplink.hold or (_ASSESSING if progress.assessment else warning if overrun else clock_warning),
        via=primary.cluster.name_of(via) if (via := uplink.sender and uplink.sender.via) else None,
        tail=bool((sender := uplink.sender) and sender.is_tail),
        current=uplink.node in primary.descriptor.current,
        sent_bytes_per_second=round(sent_rate),
        total_bytes=max(uplink.most_owed_bytes, lag_bytes),
        seconds_left=round(lag_bytes / gain, 1) if state in ("seeding", "catching-up") and gain > 0 else None,
        saved_by_coalescing_bytes=max(0, tally.covered_bytes - tally.coalesced_bytes),
        saved_by_compression_bytes=tally.unpacked_bytes - tally.packed_bytes,
        held_bytes=held_bytes,
        damaged_bytes=uplink.damage[0] if time.monotonic() - uplink.damage[1] < _DAMAGE_SECONDS else 0,
    )
