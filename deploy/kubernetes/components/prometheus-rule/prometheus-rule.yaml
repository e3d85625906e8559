# Written by `make generate` from deploy/prometheus/rules.yaml. Edit that file.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: abmonitor
  labels: {app.kubernetes.io/name: abmonitor}
spec:
  groups:
    # One group, so that the alerts see what was recorded in the same evaluation.
    - name: abmonitor
      rules:
        # The replica that refreshed last. Figures that are read together all come from it.
        - record: abmonitor:source
          expr: |
            topk by (namespace, job, experiment) (1,
              abmonitor_experiment_info
              * on (namespace, job, instance) group_left abmonitor_last_refresh_timestamp_seconds
            )

        # Histories that outlive any one replica.
        - record: abmonitor:lag_records
          expr: |
            max by (namespace, job, experiment) (
              abmonitor_lag_records and on (namespace, job, instance, experiment) abmonitor:source
            )
        - record: abmonitor:events
          expr: max by (namespace, job, experiment) (abmonitor_events)
        - record: abmonitor:missed_records
          expr: max by (namespace, job, experiment) (abmonitor_missed_records)
        - record: abmonitor:history_truncated
          expr: max by (namespace, job, experiment) (abmonitor_history_truncated)
        - record: abmonitor:recreated_topics
          expr: max by (namespace, job, experiment) (abmonitor_recreated_topics)
        - record: abmonitor:overflowed_events
          expr: max by (namespace, job, experiment) (abmonitor_unattributed_events{state="overflowed"})

        # A guardrail may be worse within its margin, and being better makes no winner of it. A verdict
        # is held while a notice doubts what it means.
        - record: abmonitor:goal_verdict
          expr: |
            max by (namespace, job, experiment, metric, variant) (
              abmonitor_verdict and on (namespace, job, instance, experiment) abmonitor:source
              unless on (namespace, job, instance, experiment, metric) abmonitor_metric_info{role!="goal"}
              unless on (namespace, job, instance, experiment, metric, variant) abmonitor_verdict_held == 1
            )
        - record: abmonitor:decision
          expr: |
            max by (namespace, job, experiment, variant, decision) (
              abmonitor_decision == 1 and on (namespace, job, instance, experiment) abmonitor:source
            )

        # Decisions.
        - alert: AbmonitorReadyToShip
          expr: max without (decision) (abmonitor:decision{decision="ship"})
          for: 2m
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: {{ $labels.variant }} is ready to ship"
            description: >-
              {{ $source := printf " and on (namespace, job, instance, experiment) abmonitor:source{namespace=%q, job=%q, experiment=%q}" $labels.namespace $labels.job $labels.experiment -}}
              {{ $of := printf "{variant=%q, scale='relative'}" $labels.variant -}}
              {{ if query (print "abmonitor_metric_info{role='goal'}" $source) -}}
              A goal is better, none is worse, and every guardrail is safe.
              {{- else }}Every guardrail is safe.{{ end }}
              {{- range query (print "(abmonitor_closed_effect" $of " or abmonitor_effect" $of ")" $source " unless on (namespace, job, instance, experiment, metric) abmonitor_metric_info{role='secondary'}") | sortByLabel "metric" }}
              {{ .Labels.metric }}: {{ humanizePercentage .Value }}
              {{- if eq .Labels.__name__ "abmonitor_closed_effect" }} over closed windows{{ end }}.{{ end }}
            runbook: docs/alerts.md#abmonitorreadytoship

        - alert: AbmonitorGuardrailBreached
          expr: |
            max by (namespace, job, experiment, metric, variant) (
              abmonitor_guardrail and on (namespace, job, instance, experiment) abmonitor:source
              unless on (namespace, job, instance, experiment, metric, variant) abmonitor_verdict_held == 1
            ) == -1
          for: 2m
          keep_firing_for: 5m
          labels: {severity: critical, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: {{ $labels.variant }} breaches the guardrail on {{ $labels.metric }}"
            description: >-
              {{ $source := printf " and on (namespace, job, instance, experiment) abmonitor:source{namespace=%q, job=%q, experiment=%q}" $labels.namespace $labels.job $labels.experiment -}}
              {{ $pair := printf "metric=%q, variant=%q" $labels.metric $labels.variant -}}
              {{ $method := "sequential" }}{{ $windows := "none" }}{{ $effect := "abmonitor_effect" -}}
              {{ if query (print "abmonitor_significant{method='final'}" $source) }}{{ $method = "final" }}{{ end -}}
              {{ range query (print "abmonitor_verdict_info{" $pair "}" $source) }}{{ $method = .Labels.method }}{{ $windows = .Labels.windows }}{{ end -}}
              {{ if eq $windows "closed" }}{{ $effect = "abmonitor_closed_effect" }}{{ end -}}
              {{ $relative := printf "{%s, method=~'%s|', scale='relative'}%s" $pair $method $source -}}
              {{ $absolute := printf "{%s, method=~'%s|', scale='absolute'}%s" $pair $method $source -}}
              {{ $inUnits := query (printf "abmonitor_guardrail_absolute_margin{metric=%q}%s" $labels.metric $source) -}}
              Roll it back.
              {{ if $inUnits -}}
              {{ range query (print $effect $absolute) }}Difference {{ printf "%.4g" .Value }}
              {{- range $lower := query (print $effect "_lower" $absolute) }}
              ({{ range query (print $effect "_upper" $absolute) }}{{ printf "%.4g" $lower.Value }} to {{ printf "%.4g" .Value }}
              {{- else }}at least {{ printf "%.4g" $lower.Value }}{{ end }}){{ end }}. {{ end -}}
              {{ else -}}
              {{ range query (print $effect $relative) }}Change {{ humanizePercentage .Value }}
              {{- range $lower := query (print $effect "_lower" $relative) }}
              ({{ range query (print $effect "_upper" $relative) }}{{ humanizePercentage $lower.Value }} to {{ humanizePercentage .Value }}
              {{- else }}at least {{ humanizePercentage $lower.Value }}{{ end }}){{ end }}. {{ end -}}
              {{ end -}}
              {{ if eq $windows "closed" }}That is over closed windows. {{ else if eq $windows "open" }}That is so far: windows are still open. {{ end -}}
              {{ range $inUnits }}The margin is {{ printf "%.4g" .Value }}.{{ end -}}
              {{ range query (printf "abmonitor_guardrail_margin{metric=%q}%s" $labels.metric $source) }}The margin is {{ humanizePercentage .Value }}.{{ end }}
            runbook: docs/alerts.md#abmonitorguardrailbreached

        # A variant waits before the start, and after the end until all before it is counted.
        - alert: AbmonitorExperimentEnded
          expr: |
            group by (namespace, job, experiment) (abmonitor:decision)
            and on (namespace, job, experiment) (
              abmonitor_experiment_running == 0 and on (namespace, job, instance, experiment) abmonitor:source
            )
            unless on (namespace, job, experiment) abmonitor:decision{decision="wait"}
          for: 2m
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }} has ended"
            description: >-
              Decisions:
              {{- range $at, $arm := query (printf "abmonitor:decision{namespace=%q, job=%q, experiment=%q}" $labels.namespace $labels.job $labels.experiment) | sortByLabel "variant" }}
              {{- if $at }},{{ end }} {{ $arm.Labels.variant }} {{ reReplaceAll "_" " " $arm.Labels.decision }}{{ end }}.
            runbook: docs/alerts.md#abmonitorexperimentended

        - alert: AbmonitorPlanOver
          expr: |
            max by (namespace, job, experiment, variant) (
              abmonitor_decision_reason{reason="plan_over"}
              and on (namespace, job, instance, experiment) abmonitor:source
            )
          for: 2m
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: the planned test of {{ $labels.variant }} is over"
            description: No goal is better, and the expected lift is unlikely to show. Keep the control.
            runbook: docs/alerts.md#abmonitorplanover

        # The four codes that are left out have alerts of their own.
        - alert: AbmonitorNeedsAttention
          expr: |
            max by (namespace, job, experiment) (
              abmonitor_needs_attention == 1
              and on (namespace, job, instance, experiment) abmonitor:source
              unless on (namespace, job, instance, experiment) (
                abmonitor_decision_held{severity="error"}
                unless on (namespace, job, instance, experiment) (
                  abmonitor_decision_held{severity="error", code!~"sample_ratio_mismatch|mixed_users|values_missing|set_aside"}
                  and on (namespace, job, instance, experiment, variant) abmonitor_decision_needs_attention == 1
                )
              )
            )
          for: 10m
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }} needs attention"
            description: >-
              Waiting will not bring a decision.
              {{- range query (printf "group by (variant, code) (abmonitor_decision_held{severity='error'} and on (namespace, job, instance, experiment) abmonitor:source{namespace=%q, job=%q, experiment=%q})" $labels.namespace $labels.job $labels.experiment) | sortByLabel "code" | sortByLabel "variant" }}
              {{ .Labels.variant }} is held by {{ .Labels.code }}.{{ end }}
              The page gives the remedy.
            runbook: docs/alerts.md#abmonitorneedsattention

        # Results.
        # A gain is no good news while another goal may be worse, or while the variant needs attention.
        - alert: AbmonitorWinner
          expr: |
            abmonitor:goal_verdict == 1
            unless on (namespace, job, experiment, variant) (
              (abmonitor_decision_held{code="other_goal_doubtful"} or abmonitor_decision_needs_attention == 1)
              and on (namespace, job, instance, experiment) abmonitor:source
            )
          for: 2m
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: {{ $labels.variant }} is better than the control on {{ $labels.metric }}"
            description: &verdict >-
              {{ $source := printf " and on (namespace, job, instance, experiment) abmonitor:source{namespace=%q, job=%q, experiment=%q}" $labels.namespace $labels.job $labels.experiment -}}
              {{ $pair := printf "metric=%q, variant=%q" $labels.metric $labels.variant -}}
              {{ $method := "sequential" }}{{ $windows := "none" }}{{ $effect := "abmonitor_effect" -}}
              {{ if query (print "abmonitor_significant{method='final'}" $source) }}{{ $method = "final" }}{{ end -}}
              {{ range query (print "abmonitor_verdict_info{" $pair "}" $source) }}{{ $method = .Labels.method }}{{ $windows = .Labels.windows }}{{ end -}}
              {{ if eq $windows "closed" }}{{ $effect = "abmonitor_closed_effect" }}{{ end -}}
              {{ $relative := printf "{%s, method=~'%s|', scale='relative'}%s" $pair $method $source -}}
              {{ $absolute := printf "{%s, method=~'%s|', scale='absolute'}%s" $pair $method $source -}}
              {{ range query (print $effect $relative) }}Lift {{ humanizePercentage .Value }}
              {{- range $lower := query (print $effect "_lower" $relative) }}
              ({{ range query (print $effect "_upper" $relative) }}{{ humanizePercentage $lower.Value }} to {{ humanizePercentage .Value }}
              {{- else }}at least {{ humanizePercentage $lower.Value }}{{ end }}){{ end }}. {{ end -}}
              {{ range query (print $effect $absolute) }}Difference {{ printf "%.4g" .Value }}
              {{- range $lower := query (print $effect "_lower" $absolute) }}
              ({{ range query (print $effect "_upper" $absolute) }}{{ printf "%.4g" $lower.Value }} to {{ printf "%.4g" .Value }}
              {{- else }}at least {{ printf "%.4g" $lower.Value }}{{ end }}){{ end }}. {{ end -}}
              {{ if eq $windows "closed" }}That is over closed windows. {{ else if eq $windows "open" }}That is so far: windows are still open. {{ end -}}
              Users{{ range $at, $arm := query (print "abmonitor_users" $source) | sortByLabel "variant" }}
              {{- if $at }},{{ end }} {{ $arm.Labels.variant }} {{ printf "%.0f" $arm.Value }}{{ end }}.
              {{ if eq $method "final" }}The interval is that of the final look.
              {{- else if eq $method "planned" }}The interval is the planned test's: it holds however often you look.
              {{- else }}The interval is sequential: it holds however often you look.{{ end }}
            runbook: docs/alerts.md#abmonitorwinner

        - alert: AbmonitorRegression
          expr: abmonitor:goal_verdict == -1
          for: 2m
          keep_firing_for: 5m
          labels: {severity: critical, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: {{ $labels.variant }} is worse than the control on {{ $labels.metric }}"
            description: *verdict
            runbook: docs/alerts.md#abmonitorregression

        # On a guardrail, as for all users, only harm beyond the margin counts.
        - alert: AbmonitorSegmentHarmed
          expr: |
            max by (namespace, job, experiment, metric, variant, segment, value) (
              abmonitor_segment_verdict == -1
              and on (namespace, job, instance, experiment) abmonitor:source
              unless on (namespace, job, instance, experiment, metric) abmonitor_metric_info{role="secondary"}
              unless (
                (
                  abs(abmonitor_segment_effect)
                  <= on (namespace, job, instance, experiment, metric) group_left abmonitor_guardrail_margin
                  or abs(abmonitor_segment_difference)
                  <= on (namespace, job, instance, experiment, metric) group_left abmonitor_guardrail_absolute_margin
                )
                unless on (namespace, job, instance, experiment, metric) abmonitor_metric_info{role="goal"}
              )
            )
          for: 2m
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: {{ $labels.variant }} is worse on {{ $labels.metric }} where {{ $labels.segment }} is {{ $labels.value }}"
            description: >-
              {{ $source := printf " and on (namespace, job, instance, experiment) abmonitor:source{namespace=%q, job=%q, experiment=%q}" $labels.namespace $labels.job $labels.experiment -}}
              {{ $of := printf "{metric=%q, variant=%q, segment=%q, value=%q}%s" $labels.metric $labels.variant $labels.segment $labels.value $source -}}
              {{ range query (print "abmonitor_segment_effect" $of) }}Change {{ humanizePercentage .Value }}
              {{- range $lower := query (print "abmonitor_segment_effect_lower" $of) }}
              {{- range query (print "abmonitor_segment_effect_upper" $of) }}
              ({{ humanizePercentage $lower.Value }} to {{ humanizePercentage .Value }}){{ end }}{{ end }}. {{ end -}}
              Segments do not change the decision.
            runbook: docs/alerts.md#abmonitorsegmentharmed

        - alert: AbmonitorIntervalExcludesZero
          expr: |
            max by (namespace, job, experiment, metric, variant) (
              abmonitor_significant{method="bootstrap_clt", scale="absolute"}
              and on (namespace, job, instance, experiment) abmonitor:source
              unless on (namespace, job, instance, experiment, metric) abmonitor_metric_info{role="secondary"}
              unless on (namespace, job, instance, experiment, metric, variant) abmonitor_verdict_held == 1
            ) != 0
          for: 2m
          keep_firing_for: 5m
          labels: {severity: info, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: the Algorithm 4 interval of {{ $labels.variant }} on {{ $labels.metric }} excludes zero"
            description: >-
              {{ $of := printf "{metric=%q, variant=%q, method=~'bootstrap_clt|', scale='absolute'} and on (namespace, job, instance, experiment) abmonitor:source{namespace=%q, job=%q, experiment=%q}" $labels.metric $labels.variant $labels.namespace $labels.job $labels.experiment -}}
              Difference {{ range query (print "abmonitor_effect" $of) }}{{ printf "%.4g" .Value }}{{ end }}
              ({{ range query (print "abmonitor_effect_lower" $of) }}{{ printf "%.4g" .Value }}{{ end }}
              to {{ range query (print "abmonitor_effect_upper" $of) }}{{ printf "%.4g" .Value }}{{ end }}).
              {{ if query (printf "abmonitor_closed_ready{namespace=%q, job=%q, experiment=%q, metric=%q}" $labels.namespace $labels.job $labels.experiment $labels.metric) }}It includes open windows. {{ end -}}
              This interval holds for one planned look only. Watched all the time, it often excludes
              zero when there is no effect.
            runbook: docs/alerts.md#abmonitorintervalexcludeszero

        # Whether the results can be trusted.
        # Once waived it withdraws no verdict, so it must not mute their alerts.
        - alert: AbmonitorSampleRatioMismatch
          expr: |
            max by (namespace, job, experiment) (
              abmonitor_sample_ratio_mismatch and on (namespace, job, instance, experiment) abmonitor:source
              unless on (namespace, job, instance, experiment) abmonitor_waived{code="sample_ratio_mismatch"}
            ) == 1
          for: 2m
          keep_firing_for: 5m
          labels: {severity: critical, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: the split of users contradicts the plan"
            description: >-
              {{ $source := printf " and on (namespace, job, instance, experiment) abmonitor:source{namespace=%q, job=%q, experiment=%q}" $labels.namespace $labels.job $labels.experiment -}}
              {{ $users := "abmonitor_users" }}{{ $plan := "abmonitor_planned_share" -}}
              {{ if query (print "abmonitor_phase_users{phase='2'}" $source) -}}
              {{ with query (print "abmonitor_phase_sample_ratio_mismatch == 1" $source) | sortByLabel "phase" -}}
              {{ $phase := first . | label "phase" -}}
              {{ $users = printf "abmonitor_phase_users{phase=%q}" $phase -}}
              {{ $plan = printf "abmonitor_phase_planned_share{phase=%q}" $phase -}}
              In phase {{ $phase }}. {{ end }}{{ end -}}
              Users{{ range $at, $arm := query (print $users $source) | sortByLabel "variant" }}
              {{- if $at }},{{ end }} {{ $arm.Labels.variant }} {{ printf "%.0f" $arm.Value }}{{ end }}.
              Planned{{ range $at, $arm := query (print $plan $source) | sortByLabel "variant" }}
              {{- if $at }},{{ end }} {{ $arm.Labels.variant }} {{ humanizePercentage $arm.Value }}{{ end }}.
              {{ range query (print "abmonitor_sample_ratio_p_value" $source) }}p = {{ printf "%.2g" .Value }}.{{ end }}
              {{- range query (print "abmonitor_suggested_phase_timestamp_seconds" $source) }}
              If the split was changed, add a phase from about {{ humanizeTimestamp .Value }}.{{ end }}
              There is no verdict while this lasts.
            runbook: docs/alerts.md#abmonitorsampleratiomismatch

        - alert: AbmonitorSegmentSampleRatioMismatch
          expr: |
            max by (namespace, job, experiment, segment, value) (
              abmonitor_segment_sample_ratio_mismatch
              and on (namespace, job, instance, experiment) abmonitor:source
            ) == 1
          for: 2m
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: the split contradicts the plan where {{ $labels.segment }} is {{ $labels.value }}"
            description: >-
              {{ $users := printf "abmonitor_segment_users{segment=%q, value=%q} and on (namespace, job, instance, experiment) abmonitor:source{namespace=%q, job=%q, experiment=%q}" $labels.segment $labels.value $labels.namespace $labels.job $labels.experiment -}}
              Users there{{ range $at, $arm := query $users | sortByLabel "variant" }}
              {{- if $at }},{{ end }} {{ $arm.Labels.variant }} {{ printf "%.0f" $arm.Value }}{{ end }}.
            runbook: docs/alerts.md#abmonitorsegmentsampleratiomismatch

        # With uneven shares, fewer than 1% of all users can already hold the verdict back.
        - alert: AbmonitorUsersInTwoVariants
          expr: |
            max by (namespace, job, experiment) (
              (
                abmonitor_mixed_user_ratio > 0.01 and abmonitor_mixed_users >= 10
                or abmonitor_mixed_user_ratio
                and on (namespace, job, instance, experiment) abmonitor_not_ready{reason="mixed_users"}
              )
              and on (namespace, job, instance, experiment) abmonitor:source
            )
          for: 5m
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: users are seen in two variants"
            description: "{{ humanizePercentage $value }} of users have events in more than one variant."
            runbook: docs/alerts.md#abmonitorusersintwovariants

        - alert: AbmonitorValuesMissing
          expr: |
            max by (namespace, job, experiment, metric) (
              abmonitor_not_ready{reason="values_missing"}
              and on (namespace, job, instance, experiment) abmonitor:source
            )
          for: 15m
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: events of {{ $labels.metric }} lack their value"
            description: The metric has no verdict while this lasts, so harm to it would raise no alert.
            runbook: docs/alerts.md#abmonitorvaluesmissing

        # By the count rather than by event time, which is old throughout a backfill.
        - alert: AbmonitorNoEvents
          expr: |
            abmonitor:events
            and changes(abmonitor:events[5m]) == 0
            and max by (namespace, job, experiment) (abmonitor_experiment_running) == 1
          for: 25m
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }} is running and gets no events"
            description: >-
              Its count has stood at {{ printf "%.0f" $value }} events for 25 minutes or more.
              {{- range query (printf "max(abmonitor_newest_event_timestamp_seconds{namespace=%q, job=%q, experiment=%q})" $labels.namespace $labels.job $labels.experiment) }}
              The newest is from {{ humanizeTimestamp .Value }}.{{ end }}
            runbook: docs/alerts.md#abmonitornoevents

        # These four gauges are kept in the state and never fall. Each alert lasts a day from the last
        # change. increase() would miss the usual case: a loss while no replica was there to scrape.
        - alert: AbmonitorRecordsMissed
          expr: |
            abmonitor:missed_records > 0
            unless abmonitor:missed_records == last_over_time(abmonitor:missed_records[7d] offset 1d)
          keep_firing_for: 5m
          labels: {severity: critical, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: records left Kafka before they were read"
            description: The results lack up to {{ printf "%.0f" $value }} records, for good.
            runbook: docs/alerts.md#abmonitorrecordsmissed

        - alert: AbmonitorHistoryTruncated
          expr: |
            abmonitor:history_truncated > 0
            unless abmonitor:history_truncated == last_over_time(abmonitor:history_truncated[7d] offset 1d)
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: Kafka no longer reached back to its start"
            description: The results lack the experiment's earliest events, for good.
            runbook: docs/alerts.md#abmonitorhistorytruncated

        - alert: AbmonitorTopicRecreated
          expr: |
            abmonitor:recreated_topics > 0
            unless abmonitor:recreated_topics == last_over_time(abmonitor:recreated_topics[7d] offset 1d)
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: an input topic was deleted and created again"
            description: >-
              Times so far: {{ printf "%.0f" $value }}. Unread records of the old topic are lost, and
              any that were copied into the new one count twice.
            runbook: docs/alerts.md#abmonitortopicrecreated

        - alert: AbmonitorOutcomesOverflowed
          expr: |
            abmonitor:overflowed_events > 0
            unless abmonitor:overflowed_events == last_over_time(abmonitor:overflowed_events[7d] offset 1d)
          keep_firing_for: 5m
          labels: {severity: warning, audience: experimenter}
          annotations:
            summary: "{{ $labels.experiment }}: too many outcomes were waiting for an exposure"
            description: >-
              {{ printf "%.0f" $value }} outcome events were dropped before their lateness ran out.
            runbook: docs/alerts.md#abmonitoroutcomesoverflowed

        # The service.
        # Any replica, since a rollout's gate waits while one of them does.
        - alert: AbmonitorExperimentSetAside
          expr: max by (namespace, job, experiment, cause) (abmonitor_experiment_set_aside) == 1
          for: 1m
          keep_firing_for: 5m
          labels: {severity: critical, audience: operator}
          annotations:
            summary: "{{ $labels.experiment }} is set aside ({{ $labels.cause }})"
            description: >-
              It has no results, so a regression would raise no alert now. The other experiments go
              on. The page and the log say what failed and what to do.
            runbook: docs/alerts.md#abmonitorexperimentsetaside

        - alert: AbmonitorConfigRefused
          expr: min by (namespace, job) (abmonitor_config_last_reload_successful) == 0
          for: 1m
          keep_firing_for: 5m
          labels: {severity: warning, audience: operator}
          annotations:
            summary: "{{ $labels.job }} refuses its edited config"
            description: >-
              The earlier config still runs, and the log says why. Mend the file before any replica
              restarts: one that is not valid stops a replica from starting.
            runbook: docs/alerts.md#abmonitorconfigrefused

        - alert: AbmonitorVerdictsHeldBack
          expr: |
            max by (namespace, job, experiment) (
              abmonitor_partitions_missing + abmonitor_partitions_behind
              and on (namespace, job, instance, experiment) abmonitor:source
            ) > 0
          for: 15m
          keep_firing_for: 5m
          labels: {severity: warning, audience: operator}
          annotations:
            summary: "{{ $labels.experiment }}: unread partitions hold every verdict back"
            description: >-
              {{ $source := printf " and on (namespace, job, instance, experiment) abmonitor:source{namespace=%q, job=%q, experiment=%q}" $labels.namespace $labels.job $labels.experiment -}}
              Partitions or topics missing: {{ range query (print "abmonitor_partitions_missing" $source) }}{{ .Value }}{{ end }}.
              Partitions far behind: {{ range query (print "abmonitor_partitions_behind" $source) }}{{ .Value }}{{ end }}.
              {{- range query (print "abmonitor_partitions_recounting > 0" $source) }}
              Being counted again after an edit: {{ .Value }}.{{ end }}
              A regression would raise no alert now.
            runbook: docs/alerts.md#abmonitorverdictsheldback

        # Whole windows are compared, so neither noise nor the one jump of a backfill is growth. Lag
        # within a minute's reading is what snapshots in flight amount to on a busy topic.
        - alert: AbmonitorLagGrowing
          expr: |
            abmonitor:lag_records > 1000
            and min_over_time(abmonitor:lag_records[5m]) > max_over_time(abmonitor:lag_records[5m] offset 10m)
            and abmonitor:lag_records > on (namespace, job) group_left
              60 * sum by (namespace, job) (rate(abmonitor_records_total[5m]))
          for: 10m
          keep_firing_for: 5m
          labels: {severity: warning, audience: operator}
          annotations:
            summary: "{{ $labels.experiment }}: the monitor is falling behind"
            description: >-
              {{ printf "%.0f" $value }} records are unread
              {{- range query (printf "abmonitor:lag_records{namespace=%q, job=%q, experiment=%q} offset 10m" $labels.namespace $labels.job $labels.experiment) }},
              up from {{ printf "%.0f" .Value }} ten minutes ago{{ end }}.
            runbook: docs/alerts.md#abmonitorlaggrowing

        # Any replica: a stale one stays ready, and goes on serving its page.
        - alert: AbmonitorResultsStale
          expr: |
            max by (namespace, job) (
              time() - abmonitor_last_refresh_timestamp_seconds > 120 + 3 * abmonitor_refresh_interval_seconds
            )
          for: 2m
          keep_firing_for: 5m
          labels: {severity: critical, audience: operator}
          annotations:
            summary: "{{ $labels.job }} serves stale results"
            description: A replica last refreshed its results from Kafka {{ humanizeDuration $value }} ago.
            runbook: docs/alerts.md#abmonitorresultsstale

        - alert: AbmonitorRecordsRejected
          expr: |
            sum by (namespace, job) (rate(abmonitor_records_rejected_total[5m]))
            / sum by (namespace, job) (rate(abmonitor_records_total[5m]))
            > 0.01
          for: 10m
          keep_firing_for: 5m
          labels: {severity: warning, audience: operator}
          annotations:
            summary: "{{ $labels.job }} cannot use some records"
            description: >-
              {{ humanizePercentage $value }} of records are rejected. Each second:
              {{- range $at, $cause := query (printf "sort_desc(sum by (reason) (rate(abmonitor_records_rejected_total{namespace=%q, job=%q}[5m])) > 0)" $labels.namespace $labels.job) }}
              {{- if $at }},{{ end }} {{ $cause.Labels.reason }} {{ printf "%.4g" $cause.Value }}{{ end }}.
            runbook: docs/alerts.md#abmonitorrecordsrejected

        - alert: AbmonitorSnapshotsFailing
          expr: sum by (namespace, job) (60 * rate(abmonitor_snapshots_total{outcome="failure"}[6m])) > 0
          for: 10m
          keep_firing_for: 5m
          labels: {severity: critical, audience: operator}
          annotations:
            summary: "{{ $labels.job }} cannot save its state"
            description: Writes to the state topic fail, {{ printf "%.4g" $value }} a minute.
            runbook: docs/alerts.md#abmonitorsnapshotsfailing

        # An installation is known by its job's name, or by having answered in the last day: pods that
        # are gone leave no `up`. The last clause is for a Prometheus that knows of none at all.
        - alert: AbmonitorDown
          expr: |
            (
              group by (namespace, job) (
                up{job=~".*abmonitor.*"} or last_over_time(abmonitor_build_info[1d])
              )
              unless max by (namespace, job) (abmonitor_caught_up) == 1
            )
            or absent(up{job=~".*abmonitor.*"} or last_over_time(abmonitor_build_info[1d]))
          for: 5m
          keep_firing_for: 5m
          labels: {severity: critical, audience: operator}
          annotations:
            summary: '{{ or $labels.job "abmonitor" }} is down'
            description: >-
              No replica has served results for 5 minutes, so no experiment is watched.
              Replicas that answer but have not read the state topic:
              {{ query (printf "count(abmonitor_caught_up{namespace=%q, job=%q}) or vector(0)" $labels.namespace $labels.job) | first | value }}.
            runbook: docs/alerts.md#abmonitordown
