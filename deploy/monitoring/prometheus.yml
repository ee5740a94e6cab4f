# Scrapes the cluster of deploy/machines.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: kiloslot-dashboard
    scheme: https
    tls_config:
      ca_file: /etc/ssl/kiloslot/ca.pem
    authorization:
      credentials_file: /etc/prometheus/kiloslot-read-only-password
    static_configs:
      - targets: ["10.77.0.11:18080", "10.77.0.21:18080"]
        labels: { cluster: default }

  - job_name: kiloslot-proxy
    scheme: https
    tls_config:
      ca_file: /etc/ssl/kiloslot/ca.pem
    static_configs:
      - targets: ["10.77.0.11:19100", "10.77.0.21:19100"]
        labels: { cluster: default }

  - job_name: kiloslot-server
    scheme: https
    tls_config:
      ca_file: /etc/ssl/kiloslot/ca.pem
    static_configs:
      - targets: ["10.77.0.11:7101", "10.77.0.11:7102", "10.77.0.21:7101", "10.77.0.21:7102"]
        labels: { cluster: default }
