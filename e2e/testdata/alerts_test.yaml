# For `promtool test rules`: all is well for ten minutes, and then nothing is.
rule_files: [../../examples/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'tollgate_store_up{job="api", instance="a"}', values: 1x10 0x10}
      - {series: 'tollgate_operations_unknown{job="api", instance="a"}', values: 0x10 2x10}
      - {series: 'tollgate_operations_unknown{job="api", instance="b"}', values: 0x10 2x10}
      - {series: 'tollgate_outbox_oldest_age_seconds{job="api", sink="s"}', values: 1x10 301+60x10}
      - {series: 'tollgate_outbox_dead_letters{job="api", sink="s"}', values: 0x10 1x10}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 10m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="TollgateStoreDown"}', value: 1}
          - {labels: '{alertname="TollgateUnknownOutcomes"}', value: 1}
          - {labels: '{alertname="TollgateOutboxBehind"}', value: 1}
          - {labels: '{alertname="TollgateDeadLetters"}', value: 1}
