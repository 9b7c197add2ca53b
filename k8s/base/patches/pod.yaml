# For the five services and the console.
apiVersion: apps/v1
kind: Deployment
metadata: { name: any }
spec:
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  template:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        { runAsNonRoot: true, runAsUser: 10001, runAsGroup: 10001, fsGroup: 10001, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: main
          image: feedertwin
          envFrom: [{ configMapRef: { name: settings } }]
          # New calls still arrive until every node has heard that the pod is going.
          lifecycle: { preStop: { exec: { command: [sleep, "5"] } } }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
            - { name: api, mountPath: /etc/feedertwin/api, readOnly: true }
            - { name: authority, mountPath: /etc/feedertwin/authority, readOnly: true }
      volumes:
        - { name: tmp, emptyDir: { sizeLimit: 1Gi } }
        - { name: api, secret: { secretName: api, defaultMode: 0440 } }
        - { name: authority, secret: { secretName: authority } }
