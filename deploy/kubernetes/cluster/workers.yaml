apiVersion: apps/v1
kind: Deployment
metadata:
  name: distl1-worker
spec:
  replicas: 2
  selector:
    matchLabels: &labels {app.kubernetes.io/name: distl1, app.kubernetes.io/component: worker}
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
        - name: worker
          image: distl1
          command: [dask, worker]
          # Change --nthreads and --memory-limit together with the resources below.
          args: ["tcp://distl1-scheduler:8786", --host, $(POD_IP), --nthreads, "2",
                 --memory-limit, 4GiB, --no-dashboard, --dashboard-address, "0.0.0.0:8790"]
          env:
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          ports:
            - {name: http-dashboard, containerPort: 8790}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            timeoutSeconds: 10
          livenessProbe:
            httpGet: {path: /health, port: http-dashboard}
            timeoutSeconds: 10
            failureThreshold: 30
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: data, mountPath: /data}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: data, persistentVolumeClaim: {claimName: distl1-data}}
