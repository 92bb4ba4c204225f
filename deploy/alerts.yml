# Alert rules for Prometheus. Name this file in rule_files, as prometheus.yml does. The first rule
# expects the job to be called sennitdb.
groups:
  - name: sennitdb
    rules:
      - alert: SennitDBDown
        expr: up{job="sennitdb"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: SennitDBStorageFailed
        expr: sennitdb_storage_failed == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} takes no commits. Mend the disk and restart it."

      - alert: SennitDBMemoryNearlyFull
        expr: >-
          sum without (part) (sennitdb_memory_bytes{part=~"data|transactions"})
          / sennitdb_memory_limit_bytes > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} will soon refuse writes. Delete keys or raise max-memory."

      - alert: SennitDBManyAborts
        expr: >-
          sum without (rule) (rate(sennitdb_aborts_total[5m]))
          > clamp_min(rate(sennitdb_commits_total[5m]), 1)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Most attempts on {{ $labels.instance }} abort. `sennitdb top` shows the hot keys."

      - alert: SennitDBOldTransaction
        expr: sennitdb_oldest_transaction_seconds > 300
        labels: { severity: warning }
        annotations:
          summary: "A transaction on {{ $labels.instance }} is over five minutes old."

      - alert: SennitDBSlowDisk
        expr: >-
          rate(sennitdb_log_flush_duration_seconds_sum[5m])
          / rate(sennitdb_log_flush_duration_seconds_count[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A flush of the log on {{ $labels.instance }} takes over 100 ms on average."

      # A checkpoint is due when the log is larger than the data and than checkpoint-after. Raise
      # the 256 MiB if you raise that setting.
      - alert: SennitDBCheckpointsFailing
        expr: >-
          sennitdb_log_bytes
          > ignoring (part) (2 * sennitdb_memory_bytes{part="data"} + 256 * 2^20)
          and increase(sennitdb_checkpoints_total[15m]) == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The log of {{ $labels.instance }} grows, and no checkpoint shortens it."

      - alert: SennitDBReloadFailed
        expr: sennitdb_reload_failed == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} still uses old tokens or certificates. Its log says why."

      - alert: SennitDBLogLinesDropped
        expr: increase(sennitdb_dropped_log_lines_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Whatever reads the standard error of {{ $labels.instance }} does not keep up."

      - alert: SennitDBNodeUnhealthy
        expr: sennitdb_cluster_healthy == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} takes no part in its cluster. `sennitdb cluster status` says why."

      - alert: SennitDBNodeUnreachable
        expr: sennitdb_cluster_nodes{role="unreachable"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach another node. Mend that one, or replace it."

      - alert: SennitDBFrequentElections
        expr: changes(sennitdb_cluster_term[30m]) > 6
        labels: { severity: warning }
        annotations:
          summary: "The cluster of {{ $labels.instance }} keeps changing its leader."
