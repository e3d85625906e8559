apiVersion: v1
kind: Service
metadata:
  name: abmonitor
spec:
  selector: {app.kubernetes.io/name: abmonitor}
  ports:
    - {name: http, port: 9464, targetPort: http}
