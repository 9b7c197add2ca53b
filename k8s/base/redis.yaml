# The only state of the platform. The server is Valkey, as in the embedded mode.
apiVersion: v1
kind: Service
metadata: { name: redis }
spec:
  selector: { app.kubernetes.io/name: redis }
  ports: [{ name: tls-redis, port: 6379, targetPort: redis }]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: redis }
spec:
  serviceName: redis
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/name: redis }
  template:
    metadata:
      labels: { app.kubernetes.io/name: redis }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        { runAsNonRoot: true, runAsUser: 999, runAsGroup: 999, fsGroup: 999, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: main
          image: valkey/valkey:9.0
          command: [valkey-server, /etc/redis/config/valkey.conf]
          env:
            - { name: REDISCLI_AUTH, valueFrom: { secretKeyRef: { name: redis, key: password } } }
          ports: [{ name: redis, containerPort: 6379 }]
          resources: { requests: { cpu: 250m, memory: 1Gi }, limits: { memory: 2Gi } }
          # A ping fails while the data is being loaded, which is no reason for a restart.
          readinessProbe:
            { exec: { command: [valkey-cli, -e, -s, /tmp/valkey.sock, ping] }, periodSeconds: 2, timeoutSeconds: 5 }
          livenessProbe:
            { exec: { command: [valkey-cli, -s, /tmp/valkey.sock, ping] }, timeoutSeconds: 5, failureThreshold: 6 }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
            - { name: config, mountPath: /etc/redis/config, readOnly: true }
            - { name: secret, mountPath: /etc/redis/secret, readOnly: true }
      volumes:
        - { name: tmp, emptyDir: { sizeLimit: 1Mi } }
        - { name: config, configMap: { name: redis } }
        - { name: secret, secret: { secretName: redis, defaultMode: 0440 } }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 20Gi } }
