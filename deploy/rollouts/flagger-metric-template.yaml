# Holds a Flagger canary until abmonitor decides to ship. See flagger-canary-example.yaml.
apiVersion: flagger.app/v1beta1
kind: MetricTemplate
metadata:
  name: abmonitor-decision
spec:
  provider:
    type: prometheus
    address: http://prometheus-operated.monitoring:9090
  # 1 ship, 0 wait, -1 roll back, inconclusive, or in need of attention for two minutes: the lowest
  # among the replicas whose results are fresh. Empty if there is none, which is a failed check.
  query: |
    min(
      (
        -(abmonitor_decision{namespace="{{ variables.namespace }}", job="{{ variables.job }}", experiment="{{ variables.experiment }}", variant="{{ variables.variant }}", decision="wait"} == 1)
        and ignoring (variant, decision) min_over_time(abmonitor_needs_attention[2m]) == 1
        unless ignoring (decision) min_over_time(abmonitor_decision_needs_attention[2m]) == 0
        or (
          abmonitor_decision{namespace="{{ variables.namespace }}", job="{{ variables.job }}", experiment="{{ variables.experiment }}", variant="{{ variables.variant }}"} == 1
        ) * on (decision) group_left () (
          label_replace(vector(1), "decision", "ship", "", "")
          or label_replace(vector(0), "decision", "wait", "", "")
          or label_replace(vector(-1), "decision", "roll_back", "", "")
          or label_replace(vector(-1), "decision", "inconclusive", "", "")
        )
      )
      and on (namespace, job, instance)
      time() - abmonitor_last_refresh_timestamp_seconds < 120 + 3 * abmonitor_refresh_interval_seconds
    )
