# Whoever reaches a scheduler or a worker can run code on it, so only this job's pods and the
# operator may. Change the last namespace if the operator is installed in another.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distl1-daskjob
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: distl1-dask}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: distl1-dask}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
          namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
