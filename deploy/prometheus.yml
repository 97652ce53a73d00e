# Prometheus on the daemons' own machine. Keep the jobs of those that you run.
# alerts.yml finds the daemons by these jobs' names, which must start with "waypost-".

global:
  scrape_interval: 30s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: waypost-snowflake-broker
    metrics_path: /prometheus
    static_configs: [{targets: ["127.0.0.1:8080"]}]
  - job_name: waypost-rdsys
    metrics_path: /prometheus
    static_configs: [{targets: ["127.0.0.1:7100"]}]
  - job_name: waypost-rdsys-https
    metrics_path: /prometheus
    static_configs: [{targets: ["127.0.0.1:7200"]}]
  - job_name: waypost-rdsys-moat
    metrics_path: /prometheus
    static_configs: [{targets: ["127.0.0.1:7500"]}]
  - job_name: waypost-oonid
    metrics_path: /prometheus
    static_configs: [{targets: ["127.0.0.1:8842"]}]
  - job_name: waypost-ooni-helpers
    metrics_path: /prometheus
    static_configs: [{targets: ["127.0.0.1:8843"]}]
  - job_name: waypost-delegated-routing
    metrics_path: /prometheus
    static_configs: [{targets: ["127.0.0.1:8190"]}]
  - job_name: waypost-invariant-broker
    metrics_path: /prometheus
    static_configs: [{targets: ["127.0.0.1:8280"]}]
