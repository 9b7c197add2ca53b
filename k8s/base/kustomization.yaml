# One replica of everything. It needs the KubeRay operator, and the Secrets that ../make-secrets writes.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: feedertwin

resources:
  - namespace.yaml
  - services.yaml
  - deployments.yaml
  - ray.yaml
  - redis.yaml
  - network-policies.yaml

patches:
  - path: patches/pod.yaml
    target: { kind: Deployment }
  - path: patches/api.yaml
    target: { kind: Deployment, labelSelector: app.kubernetes.io/component=api }

configMapGenerator:
  - name: settings
    envs: [settings.env]
  - name: redis
    files: [valkey.conf]

images:
  - { name: feedertwin, newTag: 0.1.0 }
