apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: { name: feedertwin }
spec:
  selector:
    matchLabels: { app.kubernetes.io/component: api }
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
      relabelings:
        - { targetLabel: job, replacement: feedertwin }
        - { targetLabel: service, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_name] }
