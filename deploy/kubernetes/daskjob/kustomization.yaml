# One fit on a cluster that the Dask operator starts for it, and removes afterwards.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../volume, daskjob.yaml, network-policy.yaml]
components: [../image]
