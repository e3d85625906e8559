apiVersion: flagger.app/v1beta1
kind: Canary
metadata:
  name: ranker
spec:
  targetRef: {apiVersion: apps/v1, kind: Deployment, name: ranker}
  service: {port: 80}
  analysis:
    interval: 1m
    stepWeights: [50]
    # Every check before `ship` fails, so this is how long Flagger waits: 60 days.
    threshold: 86400
    metrics:
      - name: decision
        templateRef: {name: abmonitor-decision}
        # Give each release its own experiment, or it would pass on an earlier `ship`.
        templateVariables: {namespace: abmonitor, job: abmonitor, experiment: ranker-v2, variant: B}
        thresholdRange: {min: 1}
    # Flagger cannot tell a failed check from a wait. Without this hook, a harmful variant would keep
    # its traffic until the threshold. It runs in Flagger's load tester.
    webhooks:
      - name: roll-back
        type: rollback
        url: http://flagger-loadtester/
        metadata:
          type: bash
          cmd: >-
            curl -fsG http://prometheus-operated.monitoring:9090/api/v1/query --data-urlencode
            'query=abmonitor_decision{namespace="abmonitor", job="abmonitor", experiment="ranker-v2",
            variant="B"} == 1 and (abmonitor_decision{decision=~"roll_back|inconclusive"}
            or abmonitor_decision{decision="wait"}
            and ignoring (variant, decision) min_over_time(abmonitor_needs_attention[2m]) == 1
            unless ignoring (decision) min_over_time(abmonitor_decision_needs_attention[2m]) == 0)'
            | grep -q '"value"'
