apiVersion: apps/v1
kind: Deployment
metadata:
  name: distl1-service
spec:
  replicas: 1  # One process owns the job database.
  strategy: {type: Recreate}
  selector:
    matchLabels: &labels {app.kubernetes.io/name: distl1, app.kubernetes.io/component: service}
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: service
          image: distl1
          command: [distl1, serve]
          args: [--root, $(ROOT), --state, /state, --host, 0.0.0.0, --port, "8000",
                 --scheduler, "tcp://distl1-scheduler:8786", --max-running, "2", --job-memory, 1GiB]
          env:
            - {name: ROOT, value: /data}
            - {name: DISTL1_TOKEN, valueFrom: {secretKeyRef: {name: distl1-token, key: DISTL1_TOKEN}}}
          ports:
            - {name: http, containerPort: 8000}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:  # --job-memory for each running job and for two downloads, and 1 GiB besides
            requests: {cpu: "1", memory: 5Gi}
            limits: {cpu: "3", memory: 5Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: data, mountPath: /data}
            - {name: state, mountPath: /state}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: data, persistentVolumeClaim: {claimName: distl1-data}}
        - {name: state, persistentVolumeClaim: {claimName: distl1-state}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: distl1-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: distl1
spec:
  type: ClusterIP
  selector: {app.kubernetes.io/name: distl1, app.kubernetes.io/component: service}
  ports:
    - {name: http, port: 8000, targetPort: http}
