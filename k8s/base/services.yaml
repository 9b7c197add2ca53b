apiVersion: v1
kind: Service
metadata: { name: topology }
spec:
  selector: { app.kubernetes.io/name: topology }
  ports: [{ name: tls-grpc, port: 50051, targetPort: grpc }]
---
apiVersion: v1
kind: Service
metadata: { name: demand }
spec:
  selector: { app.kubernetes.io/name: demand }
  ports: [{ name: tls-grpc, port: 50052, targetPort: grpc }]
---
apiVersion: v1
kind: Service
metadata: { name: load-estimator }
spec:
  selector: { app.kubernetes.io/name: load-estimator }
  ports: [{ name: tls-grpc, port: 50053, targetPort: grpc }]
---
apiVersion: v1
kind: Service
metadata: { name: monitor }
spec:
  selector: { app.kubernetes.io/name: monitor }
  ports: [{ name: tls-grpc, port: 50054, targetPort: grpc }]
---
apiVersion: v1
kind: Service
metadata: { name: observability }
spec:
  selector: { app.kubernetes.io/name: observability }
  ports: [{ name: tls-grpc, port: 50055, targetPort: grpc }]
---
apiVersion: v1
kind: Service
metadata: { name: console }
spec:
  selector: { app.kubernetes.io/name: console }
  ports: [{ name: https, port: 8080, targetPort: https }]
