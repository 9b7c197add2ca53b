# Two of everything that can be doubled, with autoscaling. Beside KubeRay it needs the Prometheus operator and a
# metrics server.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: feedertwin

resources:
  - ../base
  - ../monitoring
  - ray-elastic.yaml
  - autoscaling.yaml
  - disruption-budgets.yaml

# The monitor's are left to its autoscaler.
replicas:
  - { name: topology, count: 2 }
  - { name: demand, count: 2 }
  - { name: load-estimator, count: 2 }
  - { name: observability, count: 2 }
  - { name: console, count: 2 }

patches:
  - target: { kind: Deployment }
    patch: |
      - op: add
        path: /spec/template/spec/topologySpreadConstraints
        value:
          - maxSkew: 1
            topologyKey: kubernetes.io/hostname
            whenUnsatisfiable: ScheduleAnyway
            labelSelector: {}
            matchLabelKeys: [app.kubernetes.io/name]
  - target: { kind: RayCluster }
    patch: |
      - { op: replace, path: /spec/workerGroupSpecs/0/replicas, value: 2 }
  - target: { kind: StatefulSet }
    patch: |
      - op: replace
        path: /spec/template/spec/containers/0/resources
        value: { requests: { cpu: "1", memory: 8Gi }, limits: { memory: 8Gi } }

# Add newName, to say which registry has the image.
images:
  - { name: feedertwin, newTag: 0.1.0 }
