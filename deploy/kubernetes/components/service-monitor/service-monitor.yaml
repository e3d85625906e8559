apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: abmonitor
  labels: {app.kubernetes.io/name: abmonitor}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: abmonitor}
  endpoints:
    - {port: http, path: /metrics, interval: 15s}
