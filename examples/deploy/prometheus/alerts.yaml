groups:
  - name: relayauth
    rules:
      - alert: RelayauthDown
        expr: up{job="relayauth"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: RelayauthUnavailable
        expr: increase(relayauth_requests_unavailable_total[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} keeps answering 503. Its log names the cause."

      - alert: RelayauthChangeRefused
        expr: relayauth_reload_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused a change, and serves the older policies."

      - alert: RelayauthTenantHeldBack
        expr: relayauth_tenants_held_back > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The files of the tenant {{ $labels.relayauth_tenant }} have a fault."

      - alert: RelayauthSourceFailing
        expr: sum by (relayauth_source) (increase(relayauth_source_failures_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The source of {{ $labels.relayauth_source }} keeps failing."

      - alert: RelayauthUpstreamFailing
        expr: sum by (relayauth_upstream) (increase(relayauth_upstream_failures_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The upstream {{ $labels.relayauth_upstream }} keeps failing."

      - alert: RelayauthProviderSlow
        expr: >-
          histogram_quantile(0.95, sum by (le, relayauth_tenant)
          (rate(relayauth_provider_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The identity provider of {{ $labels.relayauth_tenant }} takes over a second."

      - alert: RelayauthManyDenials
        expr: >-
          sum(rate(relayauth_decisions_total{relayauth_outcome=~"deny|hidden"}[5m]))
          / sum(rate(relayauth_decisions_total[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over half of all calls are refused. Has a policy or a claim changed?"

      # Every replica reports the same requests, so this takes the largest count and not the sum.
      - alert: RelayauthApprovalsWaiting
        expr: max by (relayauth_tenant) (relayauth_approvals_waiting) > 10
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "Over ten requests of {{ $labels.relayauth_tenant }} wait for an answer."
