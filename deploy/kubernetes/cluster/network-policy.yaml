# Whoever reaches a scheduler or a worker can run code on it, so only distl1's own pods may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distl1-dask
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: distl1}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [scheduler, worker]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: distl1}
