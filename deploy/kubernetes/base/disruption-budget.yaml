apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: abmonitor
spec:
  maxUnavailable: 1
  # Pods that wait for Kafka must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: abmonitor}
