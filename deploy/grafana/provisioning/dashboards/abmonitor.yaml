apiVersion: 1
providers:
  - name: abmonitor
    type: file
    options: {path: /etc/grafana/dashboards}
