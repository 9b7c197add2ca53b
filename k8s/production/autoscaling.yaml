apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: { name: monitor }
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: monitor }
  minReplicas: 2
  maxReplicas: 6
  metrics: [{ type: Resource, resource: { name: cpu, target: { type: Utilization, averageUtilization: 70 } } }]
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: { name: ray-elastic }
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: ray-elastic }
  minReplicas: 1
  maxReplicas: 12
  metrics: [{ type: Resource, resource: { name: cpu, target: { type: Utilization, averageUtilization: 60 } } }]
  # A feeder that moves is compiled again, which itself takes CPU, so the pool changes slowly.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 180
      policies: [{ type: Pods, value: 2, periodSeconds: 180 }]
    scaleDown:
      stabilizationWindowSeconds: 1800
      policies: [{ type: Pods, value: 1, periodSeconds: 600 }]
