# Prometheus alert rules. prometheus.yml beside this file loads them, and gives every target a `cluster` label.
# Each dashboard reports the whole cluster, so a rule on their figures takes the best of their views.
groups:
  - name: kiloslot
    rules:
      - alert: KiloslotGroupDown
        expr: max by (cluster, group) (kiloslot_group_ready) == 0 and max by (cluster, group) (kiloslot_group_slots) > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Group {{ $labels.group }} has no working primary.
          description: Requests for its slots fail. No replica in sync could take over, so start its servers again.

      - alert: KiloslotNoProxy
        expr: max by (cluster) (kiloslot_cluster_proxies) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: No proxy is running.
          description: Clients have nothing to connect to.

      - alert: KiloslotDiskFailing
        expr: kiloslot_server_persistence_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to disk."
          description: Writes may be refused. Free some disk space, and see the server's log.

      - alert: KiloslotCoordinatorDown
        expr: max by (cluster) (kiloslot_cluster_coordinator_up) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The coordinator is out of reach, or takes no change.
          description: Traffic goes on, but no failover or move can happen. `kiloslot admin health` has the cause.

      - alert: KiloslotNoDashboardActs
        expr: max by (cluster) (kiloslot_dashboard_acting) == 0 or absent(kiloslot_dashboard_acting)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No dashboard is acting.
          description: Traffic goes on, but a primary that fails will not be replaced.

      - alert: KiloslotReplicaNotInSync
        expr: max by (cluster, group) (kiloslot_group_replicas_in_sync) < max by (cluster, group) (kiloslot_group_replicas)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A replica of group {{ $labels.group }} is down or behind.
          description: It cannot take over. Start it again, or remove it if it is gone for good.

      - alert: KiloslotFailingOverOften
        expr: max by (cluster, group) (changes(kiloslot_group_epoch[30m])) >= 3
        labels: { severity: warning }
        annotations:
          summary: Group {{ $labels.group }} has changed its primary {{ $value }} times in 30 minutes.
          description: The dashboard's events say why.

      - alert: KiloslotMemoryNearlyFull
        # A cache is meant to be full.
        expr: >
          max by (cluster, group) (kiloslot_group_memory_bytes / (kiloslot_group_max_memory_bytes > 0)) > 0.9
          unless max by (cluster, group) (kiloslot_group_evicts) == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Group {{ $labels.group }} is at {{ $value | humanizePercentage }} of maxmemory.
          description: It has no keys to evict, so at the limit it refuses writes. Move slots away, or raise maxmemory.

      - alert: KiloslotManyErrors
        expr: >
          sum by (cluster) (rate(kiloslot_proxy_command_errors_total[5m]))
          / sum by (cluster) (rate(kiloslot_proxy_commands_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests get an error."
          description: INFO errorstats tells which errors they are.

      - alert: KiloslotSlow
        expr: >
          histogram_quantile(0.99, sum by (cluster, le)
          (rate(kiloslot_proxy_command_duration_seconds_bucket{command=~"get|set|hget|hset"}[5m]))) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One simple command in a hundred takes over {{ $value | humanizeDuration }}.
          description: See the dashboard's slow log and hottest keys.

      - alert: KiloslotMoveStalled
        expr: max by (cluster) (kiloslot_cluster_slots_moving > 0 and changes(kiloslot_cluster_slots_moving[30m]) == 0)
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: A move has handed over no slot for a long time.
          description: It may be paused or limited, or its groups may not reach each other. Cancelling is always safe.

      - alert: KiloslotArchiveBehind
        expr: min by (cluster) (kiloslot_cluster_archive_age_seconds) > 60
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The latest moment that can be restored is {{ $value | humanizeDuration }} old.
          description: See that `kiloslot admin backup --follow` runs, and what it says.
