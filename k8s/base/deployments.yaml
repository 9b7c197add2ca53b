# What sets each one apart. What they share is in patches/.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: topology
  labels: { app.kubernetes.io/component: api }
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: topology }
  template:
    metadata:
      labels: { app.kubernetes.io/name: topology, app.kubernetes.io/component: api }
    spec:
      containers:
        - name: main
          args: [feedertwin, serve, topology]
          ports: [{ name: grpc, containerPort: 50051 }, { name: metrics, containerPort: 9051 }]
          resources: { requests: { cpu: 100m, memory: 256Mi }, limits: { memory: 2Gi } }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: demand
  labels: { app.kubernetes.io/component: api }
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: demand }
  template:
    metadata:
      labels: { app.kubernetes.io/name: demand, app.kubernetes.io/component: api }
    spec:
      containers:
        - name: main
          args: [feedertwin, serve, demand]
          ports: [{ name: grpc, containerPort: 50052 }, { name: metrics, containerPort: 9052 }]
          resources: { requests: { cpu: 100m, memory: 256Mi }, limits: { memory: 2Gi } }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: load-estimator
  labels: { app.kubernetes.io/component: api }
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: load-estimator }
  template:
    metadata:
      labels: { app.kubernetes.io/name: load-estimator, app.kubernetes.io/component: api }
    spec:
      containers:
        - name: main
          args: [feedertwin, serve, load-estimator]
          ports: [{ name: grpc, containerPort: 50053 }, { name: metrics, containerPort: 9053 }]
          resources: { requests: { cpu: 50m, memory: 128Mi }, limits: { memory: 512Mi } }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: monitor
  labels: { app.kubernetes.io/component: api }
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: monitor }
  template:
    metadata:
      labels: { app.kubernetes.io/name: monitor, app.kubernetes.io/component: api }
    spec:
      containers:
        - name: main
          args: [feedertwin, serve, monitor]
          ports: [{ name: grpc, containerPort: 50054 }, { name: metrics, containerPort: 9054 }]
          resources: { requests: { cpu: 500m, memory: 512Mi }, limits: { memory: 2Gi } }
          env:
            - { name: RAY_AUTH_MODE, value: token }
            - { name: RAY_AUTH_TOKEN, valueFrom: { secretKeyRef: { name: ray, key: auth_token } } }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: observability
  labels: { app.kubernetes.io/component: api }
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: observability }
  template:
    metadata:
      labels: { app.kubernetes.io/name: observability, app.kubernetes.io/component: api }
    spec:
      containers:
        - name: main
          args: [feedertwin, serve, observability]
          ports: [{ name: grpc, containerPort: 50055 }, { name: metrics, containerPort: 9055 }]
          resources: { requests: { cpu: 50m, memory: 128Mi }, limits: { memory: 512Mi } }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: console
  labels: { app.kubernetes.io/component: console }
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: console }
  template:
    metadata:
      labels: { app.kubernetes.io/name: console, app.kubernetes.io/component: console }
    spec:
      containers:
        - name: main
          args: [feedertwin, serve, console]
          ports: [{ name: https, containerPort: 8080 }]
          resources: { requests: { cpu: 100m, memory: 256Mi }, limits: { memory: 1Gi } }
          startupProbe: { httpGet: &health { path: /healthz, port: https, scheme: HTTPS }, periodSeconds: 2, failureThreshold: 60 }
          readinessProbe: { httpGet: *health, periodSeconds: 5 }
          livenessProbe: { httpGet: *health, periodSeconds: 10, failureThreshold: 6 }
