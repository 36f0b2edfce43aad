global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: relayauth
    static_configs:
      - targets: ["127.0.0.1:9464"] # list each replica, and not the proxy in front of them
