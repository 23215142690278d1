# Prometheus alert rules, for a scrape job named "tenure". The thresholds are places to start from.
groups:
  - name: tenure
    rules:
      - alert: TenureDown
        expr: up{job="tenure"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: TenureRestarting
        expr: changes(tenure_start_time_seconds[30m]) > 2
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. Its log says why."

      - alert: TenurePolicyFailing
        expr: tenure_policy_healthy == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "LRU is standing in for the policy of {{ $labels.tenant }}. Roll it back, or load another."

      - alert: TenureMissesDoubled
        expr: |
          rate(tenure_tenant_misses_total[10m])
            / (rate(tenure_tenant_hits_total[10m]) + rate(tenure_tenant_misses_total[10m]))
          > 0.02 + 2 * rate(tenure_tenant_misses_total[6h])
            / (rate(tenure_tenant_hits_total[6h]) + rate(tenure_tenant_misses_total[6h]))
          and rate(tenure_tenant_misses_total[10m]) > 10
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.tenant }} misses {{ $value | humanizePercentage }} of its reads, twice as much as usual."

      - alert: TenureWritesRefused
        expr: rate(tenure_tenant_refused_writes_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Writes of {{ $labels.tenant }} are refused, as too large or for lack of memory."

      - alert: TenureCleanerBehind
        expr: rate(tenure_write_waits_total[5m]) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Writes on {{ $labels.instance }} wait for free memory. Raise cleaners, or look for a slow policy."

      - alert: TenureSlow
        expr: histogram_quantile(0.99, rate(tenure_request_duration_seconds_bucket[5m])) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One request in a hundred takes {{ $labels.instance }} more than {{ $value | humanizeDuration }}."

      - alert: TenureConnectionsNearLimit
        expr: tenure_connections / tenure_connections_limit > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of max_connections."

      - alert: TenureLoginsFailing
        expr: rate(tenure_failed_logins_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Clients of {{ $labels.instance }} keep giving a wrong password."

      - alert: TenureMoreMemoryWouldHelp
        expr: |
          tenure_estimated_miss_ratio{split="planned"} > 0.05
          and ignoring (split)
          tenure_estimated_miss_ratio{split="double_memory"} < ignoring (split)
            0.5 * tenure_estimated_miss_ratio{split="planned"}
        for: 6h
        labels: { severity: info }
        annotations:
          summary: "Twice the memory would halve the misses on {{ $labels.instance }}, by the curves' estimate."
