# For a collector started with --metrics-listen 127.0.0.1:9447.
rule_files:
  - rules.yml
scrape_configs:
  - job_name: ipcaudit
    scrape_interval: 1m
    static_configs:
      - targets: ["127.0.0.1:9447"]
