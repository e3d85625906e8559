# An overlay with every component. Copy it beside this one, and put in your own names.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: abmonitor
resources: [../base]
components:
  - ../components/service-monitor
  - ../components/prometheus-rule
  - ../components/dashboard
images:
  - {name: abmonitor, newName: your-registry/abmonitor}
# The label by which your Prometheus selects monitors and rules; this is kube-prometheus-stack's.
labels:
  - pairs: {release: kube-prometheus-stack}
# To use your own config, put it in this folder and add:
# configMapGenerator:
#   - {name: abmonitor, behavior: replace, files: [abmonitor.yaml]}
