# For a Prometheus without the operator, sed '1,/^spec:/d' makes a plain rule file of this.
# Every monitor replica reports the whole fleet, so the fleet's series are combined with max.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: { name: feedertwin }
spec:
  groups:
    - name: feedertwin-platform
      rules:
        - alert: FeedertwinServiceDown
          expr: max by (service) (up{job="feedertwin"}) == 0
          for: 1m
          labels: { severity: critical }
          annotations: { summary: "No replica of {{ $labels.service }} answers." }
        - alert: FeedertwinMonitorAbsent
          expr: absent(up{job="feedertwin", service="monitor"})
          for: 2m
          labels: { severity: critical }
          annotations: { summary: "No monitor is scraped, so no alert about the feeders can fire." }
        - alert: FeedertwinStoreDown
          expr: max by (service) (feedertwin_store_up) == 0
          for: 1m
          labels: { severity: critical }
          annotations: { summary: "No replica of {{ $labels.service }} can use Redis." }
        - alert: FeedertwinNoWorkers
          expr: max(feedertwin_workers) == 0 and max(feedertwin_store_up) == 1
          for: 2m
          labels: { severity: critical }
          annotations: { summary: "No worker is alive, so no feeder is estimated. Look at Ray." }
        - alert: FeedertwinCallsFailing
          expr: >-
            sum by (service) (rate(feedertwin_rpc_total{code=~"UNKNOWN|INTERNAL|UNAVAILABLE|RESOURCE_EXHAUSTED"}[5m]))
            / sum by (service) (rate(feedertwin_rpc_total[5m])) > 0.05
          for: 5m
          labels: { severity: warning }
          annotations: { summary: "{{ $value | humanizePercentage }} of the calls to {{ $labels.service }} fail." }
        - alert: FeedertwinEstimatesLate
          expr: histogram_quantile(0.99, max by (le) (rate(feedertwin_snapshot_latency_seconds_bucket[5m]))) > 5
          for: 10m
          labels: { severity: warning }
          annotations: { summary: "Scans wait over 5 s for their estimate. Add workers." }
        - alert: FeedertwinScansMerged
          expr: max(rate(feedertwin_merged_scans_total[5m])) > max(sum without (status) (rate(feedertwin_estimates_total[5m])))
          for: 15m
          labels: { severity: info }
          annotations: { summary: "Most scans are merged into a later one. Add workers, or publish less often." }

    - name: feedertwin-telemetry
      rules:
        - alert: FeedertwinNoReadings
          expr: sum(rate(feedertwin_readings_total{result="accepted"}[2m])) == 0 and max(feedertwin_stale_feeders) > 0
          for: 3m
          labels: { severity: critical }
          annotations: { summary: "No reading has come in, and snapshots are stale. Look at the link to SCADA." }
        - alert: FeedertwinReadingsRefused
          expr: >-
            sum(rate(feedertwin_readings_total{result="rejected"}[5m])) / sum(rate(feedertwin_readings_total[5m])) > 0.01
          for: 10m
          labels: { severity: warning }
          annotations: { summary: "{{ $value | humanizePercentage }} of the readings are refused. Check the point maps." }
        - alert: FeedertwinSnapshotsStale
          expr: max(feedertwin_stale_feeders) > 0
          for: 5m
          labels: { severity: warning }
          annotations: { summary: "Feeders with a stale snapshot: {{ $value }}." }

    - name: feedertwin-feeders
      rules:
        - alert: FeedertwinFeedersUnsolved
          expr: max by (status) (feedertwin_feeders{status=~"diverged|unobservable|failed"}) > 0
          for: 5m
          labels: { severity: warning }
          annotations: { summary: "Feeders whose estimate is {{ $labels.status }}: {{ $value }}." }
        - alert: FeedertwinPoorFit
          expr: histogram_quantile(0.5, max by (le) (rate(feedertwin_estimate_objective_ratio_bucket[15m]))) > 2
          for: 30m
          labels: { severity: warning }
          annotations: { summary: "J is over twice its degrees of freedom in most estimates. Check the sigmas." }
        - alert: FeedertwinGenerationMismatch
          expr: max(feedertwin_alarms{kind="generation_mismatch"}) > 0
          for: 5m
          labels: { severity: warning }
          annotations: { summary: "Generators that do not produce what is declared: {{ $value }}." }
        - alert: FeedertwinModelDisagrees
          expr: max by (kind) (feedertwin_alarms{kind=~"wrong_tap|wrong_status|unexplained"}) > 0
          for: 15m
          labels: { severity: warning }
          annotations: { summary: "Standing alarms of the kind {{ $labels.kind }}: {{ $value }}." }
        - alert: FeedertwinBadMeters
          expr: max(feedertwin_alarms{kind="bad_measurement"}) > 0
          for: 30m
          labels: { severity: info }
          annotations: { summary: "Meters that are left out as wrong: {{ $value }}." }
