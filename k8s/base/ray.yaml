# The monitor starts one estimating actor for each CPU of each worker. The actors keep nothing that Redis could not give
# again, so the head needs no fault tolerance of its own.
#
# The probes replace KubeRay's, which ask Ray's dashboard, and the image has none.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: engine
spec:
  rayVersion: 2.61.0
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
      include-dashboard: "false"
      object-store-memory: "100000000"
    template:
      metadata:
        labels: { app.kubernetes.io/component: ray }
      spec:
        automountServiceAccountToken: false
        enableServiceLinks: false
        securityContext: &pod-security
          { runAsNonRoot: true, runAsUser: 10001, runAsGroup: 10001, fsGroup: 10001, seccompProfile: { type: RuntimeDefault } }
        containers:
          - name: main
            image: feedertwin
            env: &token
              - { name: RAY_AUTH_MODE, value: token }
              - { name: RAY_AUTH_TOKEN, valueFrom: { secretKeyRef: { name: ray, key: auth_token } } }
            ports: [{ name: gcs-server, containerPort: 6379 }, { name: client, containerPort: 10001 }]
            resources: { requests: { cpu: 250m, memory: 1Gi }, limits: { memory: 2Gi } }
            readinessProbe: { tcpSocket: { port: client }, periodSeconds: 5 }
            livenessProbe: { tcpSocket: { port: gcs-server }, initialDelaySeconds: 60, failureThreshold: 6 }
            securityContext: &container-security
              { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
            volumeMounts: [{ name: tmp, mountPath: /tmp }]
        volumes: [{ name: tmp, emptyDir: { sizeLimit: 4Gi } }]
  workerGroupSpecs:
    - groupName: workers
      replicas: 1
      minReplicas: 1
      maxReplicas: 50
      rayStartParams:
        num-cpus: "2"
        node-manager-port: "8077"
        object-store-memory: "100000000"
      template:
        metadata:
          labels: { app.kubernetes.io/component: ray, feedertwin/ray-group: workers }
        spec:
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext: *pod-security
          # KubeRay replaces the image's entrypoint, which is what puts the compiled kernels in /tmp.
          initContainers:
            - name: kernels
              image: feedertwin
              args: ["true"]
              resources: { requests: { cpu: 50m, memory: 64Mi }, limits: { memory: 64Mi } }
              securityContext: *container-security
              volumeMounts: [{ name: tmp, mountPath: /tmp }]
          containers:
            - name: main
              image: feedertwin
              env: *token
              ports: [{ name: raylet, containerPort: 8077 }]
              resources: { requests: { cpu: "2", memory: 6Gi }, limits: { memory: 6Gi } }
              readinessProbe: { tcpSocket: { port: raylet }, periodSeconds: 5 }
              livenessProbe: { tcpSocket: { port: raylet }, initialDelaySeconds: 60, failureThreshold: 6 }
              securityContext: *container-security
              volumeMounts:
                - { name: tmp, mountPath: /tmp }
                - { name: authority, mountPath: /etc/feedertwin/authority, readOnly: true }
          volumes:
            - { name: tmp, emptyDir: { sizeLimit: 4Gi } }
            - { name: authority, secret: { secretName: authority } }
