# Nothing gets in unless a policy below allows it, and nothing leaves the namespace but questions to the cluster's DNS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: default }
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  egress:
    - to: [{ podSelector: {} }]
    - to: [{ namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: kube-system } } }]
      ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: api }
spec:
  podSelector: { matchLabels: { app.kubernetes.io/component: api } }
  ingress:
    - from:
        - podSelector: { matchLabels: { app.kubernetes.io/name: console } }
        - namespaceSelector: { matchLabels: { feedertwin/client: "true" } }
      ports: [{ port: grpc }]
    - from: [{ namespaceSelector: { matchLabels: { feedertwin/scraper: "true" } } }]
      ports: [{ port: metrics }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: console }
spec:
  podSelector: { matchLabels: { app.kubernetes.io/name: console } }
  ingress:
    - from: [{ namespaceSelector: { matchLabels: { feedertwin/client: "true" } } }]
      ports: [{ port: https }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: redis }
spec:
  podSelector: { matchLabels: { app.kubernetes.io/name: redis } }
  ingress:
    - from: [{ podSelector: { matchExpressions: [{ key: app.kubernetes.io/component, operator: In, values: [api, ray] }] } }]
      ports: [{ port: 6379 }]
---
# Ray runs whatever it is sent, so only the monitor may call it. Its own nodes use ports that they choose as they go.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: ray }
spec:
  podSelector: { matchLabels: { app.kubernetes.io/component: ray } }
  ingress:
    - from: [{ podSelector: { matchLabels: { app.kubernetes.io/component: ray } } }]
    - from: [{ podSelector: { matchLabels: { app.kubernetes.io/name: monitor } } }]
      ports: [{ port: 10001 }]
