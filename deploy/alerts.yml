# Prometheus alert rules for kvd. They assume a scrape job named "kvd".
groups:
  - name: kvd
    rules:
      - alert: KvdNodeDown
        expr: up{job="kvd"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Restart it before another node fails."
      - alert: KvdNodeUnreachable
        expr: kvd_unreachable_nodes > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $value }} nodes. See kvctl status."
      - alert: KvdGroupWithoutLeader
        expr: kvd_leaderless_groups > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} finds no leader for {{ $value }} groups. See kvctl status."
      - alert: KvdUnderReplicated
        expr: kvd_under_replicated_groups > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} finds {{ $value }} groups short of replicas. kvctl status says whether they need another node."
      - alert: KvdReplicasDiffer
        expr: kvd_differing_groups > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} finds {{ $value }} groups whose replicas differ. See kvctl status and kvctl check."
      - alert: KvdReplicaWasWrong
        expr: increase(kvd_replica_quarantines_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "A replica on {{ $labels.instance }} held wrong data, and may have served it. Check that machine's disk and memory."
      - alert: KvdTransactionInDoubt
        expr: kvd_in_doubt_oldest_age_seconds > 30
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "A transaction keeps its locks on {{ $labels.instance }} and cannot learn its outcome. See kvctl txns."
      - alert: KvdPreparedTransactionForgotten
        expr: kvd_held_oldest_age_seconds > 600
        labels: {severity: warning}
        annotations:
          summary: "A prepared transaction has waited 10 minutes for its caller. Commit or abort it; kvctl txns lists it."
      - alert: KvdLongLockWait
        expr: kvd_lock_wait_oldest_age_seconds > 30
        labels: {severity: warning}
        annotations:
          summary: "A transaction has waited over 30 seconds for a lock on {{ $labels.instance }}. kvctl txns shows who holds it, and kvctl resolve ends that one."
      - alert: KvdSlowLockWaits
        expr: rate(kvd_lock_wait_duration_seconds_sum[5m]) / rate(kvd_lock_wait_duration_seconds_count[5m]) > 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Waits for locks on {{ $labels.instance }} take over 2 seconds on average. kvctl txns shows who holds them."
      - alert: KvdDiskFilling
        expr: kvd_disk_free_bytes / kvd_disk_size_bytes < 0.15
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has less than 15% of its disk free."
      - alert: KvdDiskFull
        expr: kvd_disk_low == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is nearly out of disk, and puts are refused."
      - alert: KvdReplicaLagging
        expr: kvd_replica_lag_entries > 10000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.follower }} is {{ $value }} entries behind {{ $labels.instance }}."
      - alert: KvdFrequentElections
        expr: increase(kvd_elections_won_total[10m]) > 5 * (kvd_shards + 2)
        labels: {severity: warning}
        annotations:
          summary: "Leadership keeps moving to {{ $labels.instance }}. Look for a slow disk or network."
      - alert: KvdClockSkewed
        expr: abs(kvd_clock_skew_seconds) > 5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} is {{ $value }} s from the majority's. Check its time service."
      - alert: KvdTimestampsAhead
        expr: kvd_time_ahead_seconds > 5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Timestamps are {{ $value }} s ahead of the clocks, which are or were wrong. See Wrong clocks in docs/operations.md."
      - alert: KvdCertificateExpiring
        expr: kvd_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} ends within two weeks. Use kvd certs renew."
      - alert: KvdCertificateRefused
        expr: kvd_certificate_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use its changed certificate files, and would not start with them. Its log says why."
