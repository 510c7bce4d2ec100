# A Prometheus rule file. With metrics.rules.enabled, the chart makes a PrometheusRule of it.
groups:
  - name: disklock
    rules:
      # A healthy holder has 0.43 to 0.53 of failoverAfter left, and is warned at 0.23.
      - alert: DiskLockRenewalLate
        expr: disklock_time_to_fence_seconds < 0.23 * disklock_failover_after_seconds
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot renew the lock {{ $labels.lock }}."
          description: It is stopped or paused unless its storage answers. Check the storage.
      # A series that is new has no increase, so the second half catches a reason's first fence.
      - alert: DiskLockPodFenced
        expr: >-
          sum by (node, reason) (increase(disklock_fences_total[15m])) > 0
          or sum by (node, reason) (disklock_fences_total > 0 unless disklock_fences_total offset 15m)
        labels: { severity: warning }
        annotations:
          summary: "A pod on {{ $labels.node }} was fenced: {{ $labels.reason }}."
          description: "Find it with: kubectl get events -A --field-selector reason=Fenced"
      - alert: DiskLockRenewalsSlow
        expr: histogram_quantile(0.99, sum by (node, le) (rate(disklock_renewal_duration_seconds_bucket[10m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Renewals on {{ $labels.node }} take over a second."
          description: Check the storage, or give its locks a longer failoverAfter.
      # A standby waits for as long as the holder lives, which is no cause for alarm.
      - alert: DiskLockPodStuck
        expr: max by (namespace, pod, reason) (disklock_waiting_seconds{reason!~"HeldElsewhere|HandingOver|Acquiring"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot get its locks: {{ $labels.reason }}."
          description: "Run: kubectl disklock why {{ $labels.pod }} -n {{ $labels.namespace }}"
      - alert: DiskLockNotReady
        expr: max by (namespace, lock, reason) (disklock_lock_condition{type="Ready", status!="True"})
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The DiskLock {{ $labels.namespace }}/{{ $labels.lock }} is not ready: {{ $labels.reason }}."
          description: "Run: kubectl describe disklock {{ $labels.lock }} -n {{ $labels.namespace }}"
      # The two reasons that are left out are choices.
      - alert: DiskLockFailoverNotReady
        expr: >-
          max by (namespace, lock, reason) (disklock_lock_condition{type="FailoverReady", status="False",
          reason!~"ManualTakeover|PauseKeepsWrites"})
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.lock }} cannot fail over safely by itself: {{ $labels.reason }}."
          description: "Run: kubectl describe disklock {{ $labels.lock }} -n {{ $labels.namespace }}"
      - alert: DiskLockNodeNotReady
        expr: min by (node) (disklock_node_ready * disklock_keeper_up) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} cannot grant locks."
          description: "Run: kubectl disklock doctor"
      - alert: DiskLockNoLeader
        expr: absent(disklock_operator_leader == 1)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No operator leads, or none is scraped.
          description: "Holders run on, but new locked pods may be refused. Run: kubectl disklock doctor"
      - alert: DiskLockReconcileErrors
        expr: sum by (controller) (rate(disklock_reconciles_total{result="error"}[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The controller {{ $labels.controller }} keeps failing."
          description: Look for "reconcile failed" in disklock's logs.
      - alert: DiskLockHandoverFailed
        expr: sum by (mode) (increase(disklock_handovers_total{outcome="Failed"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "A {{ $labels.mode }} handover failed."
          description: "Find it with: kubectl get lockhandovers -A"
