global:
  scrape_interval: 5s

scrape_configs:
  - job_name: sennitdb
    static_configs:
      - targets: ["server:7742"]
