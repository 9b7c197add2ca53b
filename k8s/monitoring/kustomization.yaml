# Scraping and alerts for the Prometheus operator, and the dashboard for Grafana's sidecar.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: feedertwin

resources:
  - scraping.yaml
  - alerts.yaml

configMapGenerator:
  - name: dashboard
    files: [feedertwin.json=dashboard.json]
    options: { disableNameSuffixHash: true, labels: { grafana_dashboard: "1" } }
