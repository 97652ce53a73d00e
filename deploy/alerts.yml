# Alerting rules for the jobs in prometheus.yml. The thresholds are starting points.

groups:
  - name: waypost
    rules:
      - alert: WaypostDown
        expr: up{job=~"waypost-.+"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} does not answer."
      - alert: WaypostDegraded
        expr: waypost_healthy == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} serves with a part missing. See its /healthz and its log."
      - alert: WaypostRestarting
        expr: changes(process_start_time_seconds{job=~"waypost-.+"}[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} keeps restarting."
      - alert: WaypostReloadFailed
        expr: waypost_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} refused a file at its last reload, and would not start with it."
      - alert: WaypostCertificateExpiring
        expr: waypost_certificate_expiry_timestamp_seconds - time() < 10 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.job }} has under 10 days left."
      - alert: WaypostOnionDown
        expr: waypost_onion_published == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The onion service of {{ $labels.job }} is not published."
      - alert: WaypostNearConnectionLimit
        expr: waypost_open_connections / waypost_max_connections > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has over 80% of the connections that it may."
      - alert: WaypostBusy
        expr: rate(process_cpu_seconds_total{job=~"waypost-.+"}[5m]) > 0.85
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} uses nearly all of the one core that a process can."

  - name: snowflake-broker
    rules:
      - alert: SnowflakeNoProxies
        expr: sum by (job) (snowflake_available_proxies) == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No proxy is waiting for a client.
      - alert: SnowflakeClientsUnmatched
        expr: >
          sum by (job) (rate(snowflake_rounded_client_poll_total{status=~"denied|timeout"}[15m]))
          / sum by (job) (rate(snowflake_rounded_client_poll_total[15m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of clients get no proxy.

  - name: rdsys
    rules:
      - alert: RdsysFileDistrusted
        expr: rdsys_backend_file_distrusted == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.file }} is missing or looks damaged."
      - alert: RdsysFilesStale
        expr: time() - rdsys_backend_last_load_timestamp_seconds > 3 * 3600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: No new files have come from the bridge authority for three hours.
      - alert: RdsysTesterFailing
        expr: rdsys_backend_tester_failing == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.measure }} tests give no results."
      - alert: RdsysDistributorCutOff
        expr: rdsys_distributor_backend_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} cannot reach the backend, and hands out the bridges that it last knew."
      - alert: RdsysDistributorEmpty
        expr: sum by (job, instance) (rdsys_distributor_bridges) == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} has no bridge to hand out."

  - name: oonid
    rules:
      - alert: OonidQuotaNearlyFull
        expr: oonid_results_bytes / oonid_quota_bytes > 0.9
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Results take over 90% of --quota.
      - alert: OonidUploadsStuck
        expr: oonid_pending_uploads > 0
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: Results have been waiting for a collector for 12 hours.

  - name: routing
    rules:
      - alert: InvariantServersGone
        expr: invariant_servers < 0.5 * max_over_time(invariant_servers[2h])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over half of the registered servers have gone within two hours.
      - alert: DelegatedRoutingRefusing
        expr: sum by (job, instance) (rate(delegated_routing_refusals_total{status=~"50[03-9]"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The router is failing requests, or has reached a cap on what it stores.
