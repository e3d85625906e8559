"""A report as samples of the series that prometheus.py lists."""

import time
from collections.abc import Iterator
from importlib.metadata import version

from monitor.export.wording import STATUS_SIGNS, role_of
from monitor.report import (
    Action,
    Comparison,
    ExperimentReport,
    Health,
    RecordCounts,
    Report,
    SegmentReport,
)

Sample = tuple[str, tuple[str, ...], float | None]
_VERSION = version("abmonitor")


def process_samples(report: Report) -> Iterator[Sample]:
    yield "build_info", (_VERSION,), 1
    yield from _record_samples(report.records)
    if report.health:
        yield from _health_samples(report.health)


def experiment_samples(experiment: ExperimentReport) -> Iterator[Sample]:
    yield from _config_samples(experiment)
    yield from _decision_samples(experiment)
    if fault := experiment.set_aside:
        yield "experiment_set_aside", (experiment.name, fault.cause.value), 1
        return
    yield from _arm_samples(experiment)
    yield from _phase_samples(experiment)
    yield from _pipeline_samples(experiment)
    yield from _ledger_samples(experiment)
    for comparison in experiment.comparisons:
        yield from _comparison_samples(experiment.name, comparison)
    for segment in experiment.segments:
        yield from _segment_samples(experiment.name, segment)


def _record_samples(records: RecordCounts) -> Iterator[Sample]:
    yield "records_total", (), records.read
    for reason, count in records.rejected.items():
        yield "records_rejected_total", (reason,), count
    for reason, count in records.ignored.items():
        yield "records_ignored_total", (reason,), count


def _health_samples(health: Health) -> Iterator[Sample]:
    yield "dead_letters_total", (), health.dead_letters
    yield "snapshots_total", ("success",), health.snapshots_written
    yield "snapshots_total", ("failure",), health.snapshots_failed
    yield "snapshot_bytes_total", (), health.snapshot_bytes
    yield "rebalances_total", (), health.rebalances
    yield "assigned_partitions", (), health.assigned_partitions
    yield "caught_up", (), health.caught_up
    yield "config_last_reload_successful", (), health.reload_problem is None
    yield "last_refresh_timestamp_seconds", (), health.refreshed_at
    yield "refresh_duration_seconds", (), health.refresh_duration
    yield "refresh_interval_seconds", (), health.refresh_seconds


def _config_samples(experiment: ExperimentReport) -> Iterator[Sample]:
    name, now = experiment.name, time.time()
    has_started = experiment.start is None or experiment.start <= now
    has_ended = experiment.end is not None and experiment.end <= now
    yield "experiment_info", (name, experiment.control), 1
    yield "experiment_running", (name,), has_started and not has_ended
    yield "experiment_end_timestamp_seconds", (name,), experiment.end


def _arm_samples(experiment: ExperimentReport) -> Iterator[Sample]:
    name = experiment.name
    yield "experiment_ended", (name,), experiment.ended
    yield "sample_ratio_mismatch", (name,), experiment.sample_ratio_mismatch
    yield "sample_ratio_p_value", (name,), experiment.sample_ratio_p_value
    yield "mixed_users", (name,), experiment.mixed_users
    yield "mixed_user_ratio", (name,), experiment.mixed_user_share
    for variant, share in experiment.shares.items():
        yield "planned_share", (name, variant), share
        yield "users", (name, variant), experiment.users[variant]
        for measure, totals in experiment.measures.items():
            yield "measure", (name, measure, variant), totals[variant]
        for metric, values in experiment.metric_values.items():
            yield "metric_value", (name, metric, variant), values[variant]


def _decision_samples(experiment: ExperimentReport) -> Iterator[Sample]:
    name = experiment.name
    for decision in experiment.decisions:
        for action in Action:
            yield "decision", (name, decision.variant, action.value), action is decision.action
        for reason in decision.reasons:
            yield "decision_reason", (name, decision.variant, reason.value), 1
    for guardrail in experiment.guardrails:
        labels = (name, guardrail.metric, guardrail.variant)
        yield "guardrail", labels, STATUS_SIGNS[guardrail.status]
    for metric, margin in {each.metric: each.margin for each in experiment.guardrails}.items():
        yield "guardrail_margin", (name, metric), margin
    for metric, better in {each.metric: each.better for each in experiment.comparisons}.items():
        yield "metric_info", (name, metric, role_of(experiment, metric), better), 1


def _phase_samples(experiment: ExperimentReport) -> Iterator[Sample]:
    yield "current_phase", (experiment.name,), experiment.current_phase
    for number, phase in enumerate(experiment.phases, 1):
        labels = (experiment.name, str(number))
        yield "phase_start_timestamp_seconds", labels, phase.start
        yield "phase_sample_ratio_mismatch", labels, phase.sample_ratio_mismatch
        for variant, share in phase.shares.items():
            yield "phase_planned_share", (*labels, variant), share
            yield "phase_users", (*labels, variant), phase.users[variant]
    if suggested := experiment.suggested_phase:
        yield "suggested_phase_timestamp_seconds", (experiment.name,), suggested.start


def _pipeline_samples(experiment: ExperimentReport) -> Iterator[Sample]:
    name, coverage = experiment.name, experiment.coverage
    yield "events", (name,), experiment.events
    yield "newest_event_timestamp_seconds", (name,), experiment.newest_event_time
    yield "lag_records", (name,), coverage.lag
    yield "partitions_missing", (name,), coverage.partitions_missing
    yield "partitions_behind", (name,), coverage.partitions_behind
    yield "missed_records", (name,), coverage.missed_records
    yield "history_truncated", (name,), coverage.history_truncated
    yield "recreated_topics", (name,), coverage.recreated_topics
    yield "compacted_topics", (name,), coverage.compacted_topics
    yield "partitions_recounting", (name,), coverage.partitions_recounting
    yield "whole_since_timestamp_seconds", (name,), coverage.whole_since
    yield "read_until_timestamp_seconds", (name,), coverage.read_until
    yield "edit_since_timestamp_seconds", (name,), experiment.edit_since
    for metric, since in experiment.metric_since.items():
        yield "metric_since_timestamp_seconds", (name, metric), since
    for measure, count in experiment.values_missing.items():
        yield "values_missing", (name, measure), count


def _ledger_samples(experiment: ExperimentReport) -> Iterator[Sample]:
    name = experiment.name
    if experiment.duplicates is not None:
        yield "duplicate_events", (name,), experiment.duplicates
        yield "forgotten_ids", (name,), experiment.ids_forgotten
    for measure, shares in experiment.open_windows.items():
        for variant, share in shares.items():
            yield "open_window_ratio", (name, measure, variant), share
    if cuped := experiment.cuped:
        yield "cuped_period_ratio", (name,), cuped.available_seconds / cuped.period_seconds
        yield "cuped_user_ratio", (name,), cuped.users_with_history_share
    if attribution := experiment.attribution:
        yield "unattributed_events", (name, "waiting"), attribution.waiting
        yield "unattributed_events", (name, "expired"), attribution.expired
        yield "unattributed_events", (name, "overflowed"), attribution.overflowed


def _comparison_samples(experiment: str, comparison: Comparison) -> Iterator[Sample]:
    labels = (experiment, comparison.metric, comparison.variant)
    yield "verdict", labels, comparison.verdict
    yield "ready", labels, comparison.ready
    yield "p_value", labels, comparison.p_value
    yield "detectable_lift", labels, comparison.detectable_lift
    yield "detection_eta_seconds", labels, comparison.detection_eta
    yield "variance_reduction_ratio", labels, comparison.variance_reduction
    if comparison.unadjusted:
        yield "differed_before_start", labels, comparison.differed_before
    for reason in comparison.reasons:
        yield "not_ready", (*labels, reason.value), 1
    for scale, estimate in {i.scale: i.estimate for i in comparison.intervals}.items():
        yield "effect", (*labels, scale), estimate
    for interval in comparison.intervals:
        interval_labels = (*labels, interval.scale, interval.method)
        yield "effect_lower", interval_labels, interval.lower
        yield "effect_upper", interval_labels, interval.upper
        yield "significant", interval_labels, interval.significant


def _segment_samples(experiment: str, segment: SegmentReport) -> Iterator[Sample]:
    place = (segment.segment, segment.value)
    yield "segment_sample_ratio_mismatch", (experiment, *place), segment.sample_ratio_mismatch
    for variant, users in segment.users.items():
        yield "segment_users", (experiment, variant, *place), users
    for comparison in segment.comparisons:
        labels = (experiment, comparison.metric, comparison.variant, *place)
        interval = comparison.interval("relative", "sequential")
        yield "segment_effect", labels, interval.estimate
        yield "segment_effect_lower", labels, interval.lower
        yield "segment_effect_upper", labels, interval.upper
        yield "segment_verdict", labels, comparison.verdict
        yield "segment_differs", labels, comparison.differs
        yield "segment_ready", labels, comparison.ready
