apiVersion: v1
kind: Namespace
metadata:
  name: feedertwin
  labels:
    pod-security.kubernetes.io/enforce: restricted
