# For the five services. They are probed over HTTP, because the kubelet's gRPC probe cannot speak TLS.
apiVersion: apps/v1
kind: Deployment
metadata: { name: any }
spec:
  template:
    spec:
      containers:
        - name: main
          env:
            - { name: FEEDERTWIN_REDIS_PASSWORD, valueFrom: { secretKeyRef: { name: redis, key: password } } }
          startupProbe: { httpGet: { path: /healthz, port: metrics }, periodSeconds: 2, failureThreshold: 60 }
          # Readiness follows Redis. Liveness does not, because no restart brings Redis back.
          readinessProbe: { httpGet: { path: /readyz, port: metrics }, periodSeconds: 2, timeoutSeconds: 2 }
          livenessProbe: { httpGet: { path: /healthz, port: metrics }, timeoutSeconds: 5, failureThreshold: 6 }
