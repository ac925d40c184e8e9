# A Dask scheduler and its workers.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../volume, scheduler.yaml, workers.yaml, network-policy.yaml]
components: [../image]
