# Beside the JSON, because Kustomize reads no file from outside a kustomization's own folder.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: abmonitor-dashboard
    files: [abmonitor.json]
    options:
      disableNameSuffixHash: true
      labels:
        app.kubernetes.io/name: abmonitor
        grafana_dashboard: "1"  # what Grafana's sidecar looks for
