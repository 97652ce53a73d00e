# For each alert, series under which it must be silent and series under which it must fire.
# Samples are 2 minutes apart, and are judged after 90 minutes unless "at" says otherwise.
WaypostDown:
  well: {'up{job="waypost-rdsys"}': 1+0x60, 'up{job="other"}': 0+0x60}
  ill: {'up{job="waypost-rdsys"}': 0+0x60}
WaypostDegraded:
  well: {waypost_healthy: 1+0x60}
  ill: {waypost_healthy: 0+0x60}
WaypostRestarting:
  well: {'process_start_time_seconds{job="waypost-rdsys"}': 1+0x38 2+0x20}
  ill: {'process_start_time_seconds{job="waypost-rdsys"}': 0+120x60}
WaypostReloadFailed:
  well: {waypost_last_reload_successful: 1+0x60}
  ill: {waypost_last_reload_successful: 0+0x60}
WaypostCertificateExpiring:
  well: {waypost_certificate_expiry_timestamp_seconds: 1000000+0x60}
  ill: {waypost_certificate_expiry_timestamp_seconds: 800000+0x60}
WaypostOnionDown:
  well: {waypost_onion_published: 1+0x40 0 0 1+0x20}
  ill: {waypost_onion_published: 0+0x60}
WaypostNearConnectionLimit:
  well: {waypost_open_connections: 72+0x60, waypost_max_connections: 100+0x60}
  ill: {waypost_open_connections: 88+0x60, waypost_max_connections: 100+0x60}
WaypostBusy:
  well: {'process_cpu_seconds_total{job="waypost-rdsys"}': 0+60x60}
  ill: {'process_cpu_seconds_total{job="waypost-rdsys"}': 0+115x60}
SnowflakeNoProxies:
  well: {'snowflake_available_proxies{nat="a"}': 0+0x60, 'snowflake_available_proxies{nat="b"}': 1+0x60}
  ill: {'snowflake_available_proxies{nat="a"}': 0+0x60, 'snowflake_available_proxies{nat="b"}': 0+0x60}
SnowflakeClientsUnmatched:
  well:
    snowflake_rounded_client_poll_total{status="matched"}: 0+80x60
    snowflake_rounded_client_poll_total{status="denied"}: 0+8x60
  ill:
    snowflake_rounded_client_poll_total{status="matched"}: 0+80x60
    snowflake_rounded_client_poll_total{status="denied"}: 0+40x60
RdsysFileDistrusted:
  well: {rdsys_backend_file_distrusted: 0+0x60}
  ill: {rdsys_backend_file_distrusted: 1+0x60}
RdsysFilesStale:
  at: 4h
  well: {rdsys_backend_last_load_timestamp_seconds: 0+120x140}
  ill: {rdsys_backend_last_load_timestamp_seconds: 60+0x140}
RdsysTesterFailing:
  well: {rdsys_backend_tester_failing: 0+0x60}
  ill: {rdsys_backend_tester_failing: 1+0x60}
RdsysDistributorCutOff:
  well: {rdsys_distributor_backend_connected: 1+0x60}
  ill: {rdsys_distributor_backend_connected: 0+0x60}
RdsysDistributorEmpty:
  well: {'rdsys_distributor_bridges{transport="a"}': 0+0x60, 'rdsys_distributor_bridges{transport="b"}': 1+0x60}
  ill: {'rdsys_distributor_bridges{transport="a"}': 0+0x60}
OonidQuotaNearlyFull:
  well: {oonid_results_bytes: 80+0x60, oonid_quota_bytes: 100+0x60}
  ill: {oonid_results_bytes: 95+0x60, oonid_quota_bytes: 100+0x60}
OonidUploadsStuck:
  at: 13h
  well: {oonid_pending_uploads: 1+0x200 0 1+0x200}
  ill: {oonid_pending_uploads: 1+0x400}
InvariantServersGone:
  well: {invariant_servers: 100+0x20 70+0x40}
  ill: {invariant_servers: 100+0x20 30+0x40}
DelegatedRoutingRefusing:
  well: {'delegated_routing_refusals_total{status="501"}': 0+5x60}
  ill: {'delegated_routing_refusals_total{status="507"}': 0+5x60}
