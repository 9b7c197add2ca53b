# Redis and Ray's head have one pod each. A budget for them would only stop a node from ever being drained.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: topology }
spec: { maxUnavailable: 1, selector: { matchLabels: { app.kubernetes.io/name: topology } } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: demand }
spec: { maxUnavailable: 1, selector: { matchLabels: { app.kubernetes.io/name: demand } } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: load-estimator }
spec: { maxUnavailable: 1, selector: { matchLabels: { app.kubernetes.io/name: load-estimator } } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: monitor }
spec: { maxUnavailable: 1, selector: { matchLabels: { app.kubernetes.io/name: monitor } } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: observability }
spec: { maxUnavailable: 1, selector: { matchLabels: { app.kubernetes.io/name: observability } } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: console }
spec: { maxUnavailable: 1, selector: { matchLabels: { app.kubernetes.io/name: console } } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: ray-elastic }
spec: { maxUnavailable: 1, selector: { matchLabels: { app.kubernetes.io/name: ray-elastic } } }
---
# KubeRay's pods have no scale to count against, so this budget needs a number: one less than the group's replicas.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: ray-worker }
spec: { minAvailable: 1, selector: { matchLabels: { feedertwin/ray-group: workers } } }
