# Prometheus alert rules. docs/operating/monitoring.md says what to do about each.
# Every node of a fleet reports the shared store's figures, so those are taken once for each job.
groups:
  - name: tollgate
    rules:
      - alert: TollgateStoreDown
        expr: tollgate_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The store of {{ $labels.instance }} is out or full, so keyed and metered requests get 503.
      - alert: TollgateUnknownOutcomes
        expr: max by (job) (tollgate_operations_unknown) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Keyed requests may or may not have taken effect. Run `caddy tollgate operations list`.
      - alert: TollgateOutboxBehind
        expr: max by (job, sink) (tollgate_outbox_oldest_age_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The sink {{ $labels.sink }} is over five minutes behind.
      - alert: TollgateDeadLetters
        expr: max by (job, sink) (tollgate_outbox_dead_letters) > 0
        labels: {severity: warning}
        annotations:
          summary: The sink {{ $labels.sink }} has rejected events for good. Run `caddy tollgate events dead`.
      - alert: TollgateUsageNotReported
        expr: max by (job) (tollgate_unreported_oldest_age_seconds) > 7200
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Postpaid usage has waited over two hours for Stripe. Run `caddy tollgate stripe reports`.
