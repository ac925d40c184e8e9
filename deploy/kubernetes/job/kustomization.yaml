# One fit on the cluster, without the service.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../cluster, job.yaml]
components: [../image]
