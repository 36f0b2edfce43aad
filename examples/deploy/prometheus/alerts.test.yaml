# Run these with: promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]

tests:
  - name: every alert fires for a lasting fault
    interval: 1m
    input_series:
      - {series: 'up{job="relayauth"}', values: 0x40}
      - {series: relayauth_requests_unavailable_total, values: 0+1x40}
      - {series: relayauth_reload_failing, values: 1x40}
      - {series: 'relayauth_tenants_held_back{relayauth_tenant="acme"}', values: 1x40}
      - {series: 'relayauth_source_failures_total{relayauth_source="Order"}', values: 0+1x40}
      - {series: 'relayauth_upstream_failures_total{relayauth_upstream="wiki"}', values: 0+1x40}
      - {series: 'relayauth_provider_duration_seconds_bucket{le="1"}', values: 0x40}
      - {series: 'relayauth_provider_duration_seconds_bucket{le="2.5"}', values: 0+1x40}
      - {series: 'relayauth_provider_duration_seconds_bucket{le="+Inf"}', values: 0+1x40}
      - {series: 'relayauth_decisions_total{relayauth_outcome="allow"}', values: 0+1x40}
      - {series: 'relayauth_decisions_total{relayauth_outcome="deny"}', values: 0+2x40}
      - {series: 'relayauth_approvals_waiting{relayauth_tenant="acme"}', values: 11x40}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{labels: "{}", value: 9}]

  - name: one failure and a few waiting requests on two replicas raise no alert
    interval: 1m
    input_series:
      - {series: relayauth_requests_unavailable_total, values: 0 1x40}
      - {series: 'relayauth_source_failures_total{relayauth_source="Order"}', values: 0 1x40}
      - {series: 'relayauth_approvals_waiting{instance="a"}', values: 6x40}
      - {series: 'relayauth_approvals_waiting{instance="b"}', values: 6x40}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[35m])
        eval_time: 35m
        exp_samples: []
