# The volume that the workers share with whatever drives them.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [data.yaml]
