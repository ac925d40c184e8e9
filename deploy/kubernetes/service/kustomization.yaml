# The job service and its cluster, on a shared volume.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../cluster, service.yaml]
components: [../image]
secretGenerator:
  - name: distl1-token
    envs: [token.env]
