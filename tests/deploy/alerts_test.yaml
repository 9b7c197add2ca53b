# For promtool. Two monitor replicas are given wherever counting them twice would show.
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a healthy platform raises nothing
    interval: 1m
    input_series:
      - { series: 'up{job="feedertwin", service="monitor", instance="a"}', values: 1x60 }
      - { series: 'up{job="feedertwin", service="monitor", instance="b"}', values: 0x60 }
      - { series: 'feedertwin_store_up{service="monitor"}', values: 1x60 }
      - { series: feedertwin_workers, values: 2x20 0 2x40 }
      - { series: feedertwin_stale_feeders, values: 0x20 1 1 0x40 }
      - { series: 'feedertwin_rpc_total{service="monitor", code="OK"}', values: 0+100x60 }
      - { series: 'feedertwin_rpc_total{service="monitor", code="NOT_FOUND"}', values: 0+100x60 }
      - { series: 'feedertwin_readings_total{result="accepted"}', values: 0+1000x60 }
      - { series: 'feedertwin_readings_total{result="rejected"}', values: 0+5x60 }
      - { series: 'feedertwin_feeders{status="converged"}', values: 9x60 }
      - { series: 'feedertwin_feeders{status="waiting"}', values: 1x60 }
      - { series: 'feedertwin_estimates_total{status="converged"}', values: 0+100x60 }
      - { series: 'feedertwin_merged_scans_total{instance="a"}', values: 0+60x60 }
      - { series: 'feedertwin_merged_scans_total{instance="b"}', values: 0+60x60 }
      - { series: 'feedertwin_snapshot_latency_seconds_bucket{le="1"}', values: 0+100x60 }
      - { series: 'feedertwin_snapshot_latency_seconds_bucket{le="+Inf"}', values: 0+100x60 }
      - { series: 'feedertwin_estimate_objective_ratio_bucket{le="1.5"}', values: 0+90x60 }
      - { series: 'feedertwin_estimate_objective_ratio_bucket{le="10"}', values: 0+100x60 }
      - { series: 'feedertwin_estimate_objective_ratio_bucket{le="+Inf"}', values: 0+100x60 }
      - { series: 'feedertwin_alarms{kind="bad_measurement"}', values: 1x10 0x50 }
    promql_expr_test:
      - { expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 1h, exp_samples: [] }

  - name: Redis going away is not blamed on Ray
    interval: 1m
    input_series:
      - { series: 'feedertwin_store_up{service="monitor"}', values: 0x10 }
      - { series: feedertwin_workers, values: 0x10 }
    alert_rule_test:
      - { alertname: FeedertwinNoWorkers, eval_time: 10m, exp_alerts: [] }

  - name: a service with no replica up
    interval: 1m
    input_series:
      - { series: 'up{job="feedertwin", service="demand"}', values: 0x5 }
    alert_rule_test:
      - alertname: FeedertwinServiceDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, service: demand }
            exp_annotations: { summary: "No replica of demand answers." }

  - name: a monitor that is not even a target
    interval: 1m
    input_series:
      - { series: 'up{job="feedertwin", service="demand"}', values: 1x5 }
    alert_rule_test:
      - alertname: FeedertwinMonitorAbsent
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: feedertwin, service: monitor }
            exp_annotations: { summary: "No monitor is scraped, so no alert about the feeders can fire." }

  - name: a service cut off from Redis
    interval: 1m
    input_series:
      - { series: 'feedertwin_store_up{service="topology"}', values: 0x5 }
    alert_rule_test:
      - alertname: FeedertwinStoreDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, service: topology }
            exp_annotations: { summary: "No replica of topology can use Redis." }

  - name: no worker
    interval: 1m
    input_series:
      - { series: 'feedertwin_store_up', values: 1x5 }
      - { series: 'feedertwin_workers', values: 0x5 }
    alert_rule_test:
      - alertname: FeedertwinNoWorkers
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "No worker is alive, so no feeder is estimated. Look at Ray." }

  - name: one call in ten fails
    interval: 1m
    input_series:
      - { series: 'feedertwin_rpc_total{service="monitor", code="OK"}', values: 0+90x10 }
      - { series: 'feedertwin_rpc_total{service="monitor", code="UNAVAILABLE"}', values: 0+10x10 }
    alert_rule_test:
      - alertname: FeedertwinCallsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, service: monitor }
            exp_annotations: { summary: "10% of the calls to monitor fail." }

  - name: one scan in ten is late
    interval: 1m
    input_series:
      - { series: 'feedertwin_snapshot_latency_seconds_bucket{le="5"}', values: 0+90x15 }
      - { series: 'feedertwin_snapshot_latency_seconds_bucket{le="10"}', values: 0+100x15 }
      - { series: 'feedertwin_snapshot_latency_seconds_bucket{le="+Inf"}', values: 0+100x15 }
    alert_rule_test:
      - alertname: FeedertwinEstimatesLate
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "Scans wait over 5 s for their estimate. Add workers." }

  - name: overload
    interval: 1m
    input_series:
      - { series: 'feedertwin_merged_scans_total', values: 0+150x20 }
      - { series: 'feedertwin_estimates_total{status="converged", instance="a"}', values: 0+100x20 }
      - { series: 'feedertwin_estimates_total{status="converged", instance="b"}', values: 0+100x20 }
    alert_rule_test:
      - alertname: FeedertwinScansMerged
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: info }
            exp_annotations: { summary: "Most scans are merged into a later one. Add workers, or publish less often." }

  - name: telemetry stops
    interval: 1m
    input_series:
      - { series: 'feedertwin_readings_total{result="accepted"}', values: 500x10 }
      - { series: 'feedertwin_stale_feeders', values: 3x10 }
    alert_rule_test:
      - alertname: FeedertwinNoReadings
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "No reading has come in, and snapshots are stale. Look at the link to SCADA." }

  - name: a wrong point map
    interval: 1m
    input_series:
      - { series: 'feedertwin_readings_total{result="accepted"}', values: 0+95x15 }
      - { series: 'feedertwin_readings_total{result="rejected"}', values: 0+5x15 }
    alert_rule_test:
      - alertname: FeedertwinReadingsRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "5% of the readings are refused. Check the point maps." }

  - name: stale feeders are counted once
    interval: 1m
    input_series:
      - { series: 'feedertwin_stale_feeders{instance="a"}', values: 3x10 }
      - { series: 'feedertwin_stale_feeders{instance="b"}', values: 3x10 }
    alert_rule_test:
      - alertname: FeedertwinSnapshotsStale
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "Feeders with a stale snapshot: 3." }

  - name: unobservable feeders
    interval: 1m
    input_series:
      - { series: 'feedertwin_feeders{status="unobservable"}', values: 2x10 }
      - { series: 'feedertwin_feeders{status="diverged"}', values: 0x10 }
    alert_rule_test:
      - alertname: FeedertwinFeedersUnsolved
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, status: unobservable }
            exp_annotations: { summary: "Feeders whose estimate is unobservable: 2." }

  - name: sigmas that are too small
    interval: 1m
    input_series:
      - { series: 'feedertwin_estimate_objective_ratio_bucket{le="2"}', values: 0+20x40 }
      - { series: 'feedertwin_estimate_objective_ratio_bucket{le="5"}', values: 0+100x40 }
      - { series: 'feedertwin_estimate_objective_ratio_bucket{le="+Inf"}', values: 0+100x40 }
    alert_rule_test:
      - alertname: FeedertwinPoorFit
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "J is over twice its degrees of freedom in most estimates. Check the sigmas." }

  - name: a generator that has tripped
    interval: 1m
    input_series:
      - { series: 'feedertwin_alarms{kind="generation_mismatch"}', values: 1x10 }
    alert_rule_test:
      - alertname: FeedertwinGenerationMismatch
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "Generators that do not produce what is declared: 1." }

  - name: a wrong tap
    interval: 1m
    input_series:
      - { series: 'feedertwin_alarms{kind="wrong_tap"}', values: 1x20 }
    alert_rule_test:
      - alertname: FeedertwinModelDisagrees
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, kind: wrong_tap }
            exp_annotations: { summary: "Standing alarms of the kind wrong_tap: 1." }

  - name: meters that stay wrong
    interval: 1m
    input_series:
      - { series: 'feedertwin_alarms{kind="bad_measurement"}', values: 4x40 }
    alert_rule_test:
      - alertname: FeedertwinBadMeters
        eval_time: 31m
        exp_alerts:
          - exp_labels: { severity: info }
            exp_annotations: { summary: "Meters that are left out as wrong: 4." }
