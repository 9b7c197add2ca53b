# The whole platform on one machine, with its embedded Ray and store:
#   docker compose -f docker/compose.yaml [--profile monitoring] up --build
# It has neither TLS nor tokens, so its ports are published on this machine's loopback only.
name: feedertwin

services:
  platform:
    build: { context: .., dockerfile: docker/Dockerfile }
    image: feedertwin:0.1.0
    command: [feedertwin, serve]
    environment:
      FEEDERTWIN_HOST: 0.0.0.0
      FEEDERTWIN_INSECURE: "true"
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:50051-50055:50051-50055
    volumes: [data:/data]
    read_only: true
    tmpfs: ["/tmp:exec,mode=1777"]
    shm_size: 256m
    cap_drop: [ALL]
    security_opt: [no-new-privileges:true]
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, python3, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9054/readyz', timeout=3)"]
      interval: 10s
      start_period: 30s

  prometheus:
    image: prom/prometheus:v3.5.0
    profiles: [monitoring]
    # The rules are kept once, as a PrometheusRule, whose spec is a plain rule file.
    entrypoint: [sh, -c]
    command:
      - >-
        sed '1,/^spec:/d' /etc/feedertwin/alerts.yaml >/tmp/alerts.yaml &&
        exec prometheus --config.file=/etc/prometheus/prometheus.yaml --storage.tsdb.path=/prometheus
    ports: [127.0.0.1:9090:9090]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yaml:ro
      - ../k8s/monitoring/alerts.yaml:/etc/feedertwin/alerts.yaml:ro
      - metrics:/prometheus

  grafana:
    image: grafana/grafana:12.1.0
    profiles: [monitoring]
    environment:
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/feedertwin/dashboard.json
    ports: [127.0.0.1:3000:3000]
    volumes:
      - ../k8s/monitoring/dashboard.json:/etc/feedertwin/dashboard.json:ro
    configs:
      - { source: datasource, target: /etc/grafana/provisioning/datasources/prometheus.yaml }

configs:
  datasource:
    content: |
      apiVersion: 1
      datasources:
        - { name: Prometheus, type: prometheus, url: "http://prometheus:9090", isDefault: true }

volumes:
  data:
  metrics:
