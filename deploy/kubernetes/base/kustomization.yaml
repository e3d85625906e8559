apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml, disruption-budget.yaml]
# The ConfigMap's name ends in a hash of the file, so an edit rolls the pods.
configMapGenerator:
  - name: abmonitor
    files: [abmonitor.yaml]
labels:
  - pairs: {app.kubernetes.io/name: abmonitor}
