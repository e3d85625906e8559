global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [rules.yaml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: abmonitor
    static_configs:
      - targets: ["monitor:9464"]
