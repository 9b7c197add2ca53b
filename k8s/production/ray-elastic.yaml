# Ray workers that come and go with the load, beside KubeRay's fixed group. Ray's own autoscaler cannot do this: it
# counts the CPUs that actors reserve, which is always all of them, and not the time that they use.
apiVersion: apps/v1
kind: Deployment
metadata: { name: ray-elastic }
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: ray-elastic }
  template:
    metadata:
      labels: { app.kubernetes.io/name: ray-elastic, app.kubernetes.io/component: ray }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: main
          image: feedertwin
          args:
            - ray
            - start
            - --block
            - --address=engine-head-svc:6379
            - --node-ip-address=$(POD_IP)
            - --num-cpus=2
            - --node-manager-port=8077
            - --object-store-memory=100000000
          env:
            - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
            - { name: RAY_AUTH_MODE, value: token }
            - { name: RAY_AUTH_TOKEN, valueFrom: { secretKeyRef: { name: ray, key: auth_token } } }
          resources: { requests: { cpu: "2", memory: 6Gi }, limits: { memory: 6Gi } }
          readinessProbe: { tcpSocket: { port: 8077 }, periodSeconds: 5 }
          livenessProbe: { tcpSocket: { port: 8077 }, initialDelaySeconds: 60, failureThreshold: 6 }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
            - { name: objects, mountPath: /dev/shm }
            - { name: authority, mountPath: /etc/feedertwin/authority, readOnly: true }
      volumes:
        - { name: tmp, emptyDir: { sizeLimit: 4Gi } }
        - { name: objects, emptyDir: { medium: Memory, sizeLimit: 256Mi } }
        - { name: authority, secret: { secretName: authority } }
