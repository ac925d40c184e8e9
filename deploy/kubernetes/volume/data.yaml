apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: distl1-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
