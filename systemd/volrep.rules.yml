# Prometheus alerts for nodes that run with --metrics. Every node reports every volume, so most rules keep one
# alert for each volume or backup.
groups:
  - name: volrep
    rules:
      - alert: VolrepDown
        expr: up{job="volrep"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "volrep on {{ $labels.instance }} does not answer"
          description: "Run `systemctl status volrep` there."

      - alert: VolrepNoPrimary
        expr: max by (job, volume) (volrep_volume_serving) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Nobody serves {{ $labels.volume }}"
          description: "If its primary is lost, run `volrep failover {{ $labels.volume }}` on a backup."

      - alert: VolrepTwoPrimaries
        expr: count by (job, volume) (volrep_volume_role{role="primary"} == 1) > 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Two nodes take themselves for the primary of {{ $labels.volume }}"
          description: "Stop the application on the one with the lower generation, and reconnect the nodes."

      - alert: VolrepRpoExceeded
        expr: >
          max by (job, volume, backup) (volrep_backup_lag_seconds and volrep_backup_promotable == 1)
          > on (job, volume) group_left max by (job, volume) (volrep_volume_rpo_seconds)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.backup }} is {{ $value | humanizeDuration }} behind on {{ $labels.volume }}"
          description: "`volrep status {{ $labels.volume }}` says whether the link or the backup is to blame."

      - alert: VolrepReplicationHeld
        expr: max by (job, volume, backup) (volrep_backup_state{state="held"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The primary's image of {{ $labels.volume }} would replace most of the data on {{ $labels.backup }}"
          description: "`volrep status {{ $labels.volume }}` says how much. Then use `volrep failover` or `volrep resync`."

      - alert: VolrepKeptHistoryFull
        expr: max_over_time(volrep_kept_history_full[5m]) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no room for more history of {{ $labels.volume }}, and takes no writes"
          description: "Find out what wrote so much: it may be an attack. `volrep status` there gives the ways on."

      - alert: VolrepBackupRemoved
        expr: >
          volrep_kept_history_bytes{state="removed"}
          unless on (job, instance, volume) volrep_kept_history_bytes{state="following"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} no longer backs up {{ $labels.volume }}, and its kept history is running out"
          description: "If nobody meant that, use `volrep export {{ $labels.volume }} FILE --at POINT` there in time."

      - alert: VolrepBackupDown
        expr: max by (job, volume, backup) (volrep_backup_state{state=~"offline|failed"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backup }} receives nothing of {{ $labels.volume }}"
          description: "`volrep status {{ $labels.volume }}` gives the cause."

      - alert: VolrepArchiveRpoExceeded
        expr: >
          max by (job, volume, archive) (volrep_archive_lag_seconds
          unless ignoring (state) volrep_archive_state{state="seeding"} == 1)
          > on (job, volume) group_left max by (job, volume) (volrep_volume_rpo_seconds)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The archive of {{ $labels.volume }} on {{ $labels.archive }} is {{ $value | humanizeDuration }} behind"
          description: "`volrep status {{ $labels.volume }}` says whether the store fails or is only slow."

      - alert: VolrepArchiveFailing
        expr: max by (job, volume, archive) (volrep_archive_failing) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.archive }} cannot write the archive of {{ $labels.volume }}"
          description: "`volrep status {{ $labels.volume }}` gives the cause."

      - alert: VolrepArchiveUnattended
        expr: min by (job, volume) (volrep_archive_state{state="standby"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No node writes the archive of {{ $labels.volume }}"
          description: "Bring its writer back, or repeat `volrep archive add` on a node that stands by."

      - alert: VolrepUnprotected
        expr: >
          max by (job, volume) (volrep_volume_promotable_backups) == 0
          unless on (job, volume) volrep_archive_state{state="streaming"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "No backup could take over {{ $labels.volume }}"
          description: "It has no backup, or none is seeded. See `volrep status {{ $labels.volume }}`."

      - alert: VolrepNoQuorum
        expr: volrep_quorum == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no quorum"
          description: "Nothing can be changed, and a failover needs --force. Bring the offline nodes back."

      - alert: VolrepCopyDamaged
        expr: max by (job, volume, backup) (volrep_backup_damaged_bytes) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The copy of {{ $labels.volume }} on {{ $labels.backup }} is damaged"
          description: "Check that node's disk, and run `volrep verify {{ $labels.volume }} --repair`."

      - alert: VolrepCheckFailed
        expr: min by (job, volume, check) (volrep_check_passed{check!="scrub"}) == 0
        labels: {severity: critical}
        annotations:
          summary: "The last {{ $labels.check }} of {{ $labels.volume }} failed"
          description: "Run `volrep {{ $labels.check }} {{ $labels.volume }}` to see why."

      - alert: VolrepScrubFoundDamage
        expr: max by (job, volume) (volrep_scrub_damaged_bytes) > 0
        labels: {severity: critical}
        annotations:
          summary: "The copies of {{ $labels.volume }} differ, and a scrub could not repair them"
          description: "Run `volrep verify {{ $labels.volume }}` to see where."

      - alert: VolrepScrubRepaired
        expr: max by (job, volume) (volrep_scrub_repaired_bytes) > 0
        labels: {severity: warning}
        annotations:
          summary: "A scrub has repaired {{ $value | humanize1024 }}B of {{ $labels.volume }}"
          description: "The primary's log names the node. Check its disk, then run `volrep verify {{ $labels.volume }}`."

      - alert: VolrepScrubOverdue
        expr: >
          time() - max by (job, volume) (volrep_scrub_due_timestamp_seconds)
          > max by (job, volume) (volrep_scrub_interval_seconds)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The scrub of {{ $labels.volume }} was due {{ $value | humanizeDuration }} ago, and has not ended"
          description: "`volrep status {{ $labels.volume }}` shows whether a backup is away or behind."

      - alert: VolrepDrillOverdue
        expr: time() - max by (job, volume) (volrep_check_timestamp_seconds{check="drill"}) > 3 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has had no drill for {{ $value | humanizeDuration }}"
          description: "See `systemctl status volrep-drill@{{ $labels.volume }}` on a backup."

      - alert: VolrepWritesSetAside
        expr: volrep_volume_diverged_bytes > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds writes to {{ $labels.volume }} that it never shipped"
          description: "See them with `volrep export {{ $labels.volume }} FILE --diverged`, then `volrep discard`."

      - alert: VolrepLowSpace
        expr: volrep_state_free_bytes < 2^30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanize1024 }}B left for logs and copies"
          description: "`volrep doctor` says how much it may need."
