# Holds an Argo rollout until abmonitor decides. Needs Argo Rollouts 1.8 or later. Use it as a step,
# as in argo-rollout-example.yaml: a background analysis is passed when the steps run out.
apiVersion: argoproj.io/v1alpha1
kind: AnalysisTemplate
metadata:
  name: abmonitor-decision
spec:
  args:
    - name: experiment
    - name: variant
    - name: namespace  # abmonitor's `namespace` and `job` labels in Prometheus
    - {name: job, value: abmonitor}
    - {name: prometheus, value: "http://prometheus-operated.monitoring:9090"}
  metrics:
    - name: decision
      interval: 1m
      # `wait` and an empty result meet neither condition, so Argo measures again.
      successCondition: len(result) == 1 && result[0] == 1
      failureCondition: len(result) == 1 && result[0] == -1
      consecutiveSuccessLimit: 3
      failureLimit: 0
      inconclusiveLimit: 86400  # 60 days, and then the rollout pauses for a person
      consecutiveErrorLimit: 60  # while Prometheus does not answer, and then it is aborted
      provider:
        prometheus:
          address: "{{args.prometheus}}"
          # 1 ship, 0 wait, -1 roll back, inconclusive, or in need of attention for two minutes: the
          # lowest among the replicas whose results are fresh. Empty if there is none.
          query: |
            min(
              (
                -(abmonitor_decision{namespace="{{args.namespace}}", job="{{args.job}}", experiment="{{args.experiment}}", variant="{{args.variant}}", decision="wait"} == 1)
                and ignoring (variant, decision) min_over_time(abmonitor_needs_attention[2m]) == 1
                unless ignoring (decision) min_over_time(abmonitor_decision_needs_attention[2m]) == 0
                or (
                  abmonitor_decision{namespace="{{args.namespace}}", job="{{args.job}}", experiment="{{args.experiment}}", variant="{{args.variant}}"} == 1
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
