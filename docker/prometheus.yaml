global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [/tmp/alerts.yaml]
scrape_configs:
  - job_name: feedertwin
    static_configs:
      - { targets: ["platform:9051"], labels: { service: topology } }
      - { targets: ["platform:9052"], labels: { service: demand } }
      - { targets: ["platform:9053"], labels: { service: load-estimator } }
      - { targets: ["platform:9054"], labels: { service: monitor } }
      - { targets: ["platform:9055"], labels: { service: observability } }
