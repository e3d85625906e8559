"""A report as Prometheus series. docs/series.md is the reference."""

import time
from collections.abc import Iterator
from importlib.metadata import version

from monitor.experiment.report import Comparison, ExperimentReport, Health, RecordCounts, Report

_EXPERIMENT = ("experiment",)
_ARM = ("experiment", "variant")
_COMPARISON = ("experiment", "metric", "variant")
_INTERVAL = (*_COMPARISON, "scale", "method")

# Names lack the prefix abmonitor_. Those that end in _total are counters.
SERIES: dict[str, tuple[tuple[str, ...], str]] = {
    "effect": ((*_COMPARISON, "scale"), "Point estimate of the variant against the control."),
    "effect_lower": (_INTERVAL, "Lower bound of the effect."),
    "effect_upper": (_INTERVAL, "Upper bound of the effect."),
    "significant": (_INTERVAL, "1 above zero, -1 below, 0 if it holds zero or is not ready."),
    "verdict": (_COMPARISON, "By the sequential interval: 1 better, -1 worse, else 0."),
    "ready": (_COMPARISON, "1 when a verdict may be given."),
    "not_ready": ((*_COMPARISON, "reason"), "1 for each reason that holds a verdict back."),
    "p_value": (_COMPARISON, "Always-valid p-value."),
    "detectable_lift": (_COMPARISON, "Smallest relative effect that is detectable so far."),
    "metric_value": (_COMPARISON, "Each arm's own value."),
    "measure": (("experiment", "measure", "variant"), "Unweighted total."),
    "users": (_ARM, "Distinct users: estimated, exact with per_user."),
    "planned_share": (_ARM, "Planned share of users."),
    "sample_ratio_mismatch": (_EXPERIMENT, "1 when the split contradicts the plan."),
    "sample_ratio_p_value": (_EXPERIMENT, "Always-valid p-value of the sample-ratio test."),
    "mixed_users": (_EXPERIMENT, "Users seen in two variants."),
    "mixed_user_ratio": (_EXPERIMENT, "Share of users seen in two variants."),
    "experiment_info": (("experiment", "control"), "Always 1."),
    "experiment_running": (_EXPERIMENT, "1 between the experiment's start and end."),
    "events": (_EXPERIMENT, "Events that belonged to the experiment."),
    "newest_event_timestamp_seconds": (_EXPERIMENT, "Time of the experiment's newest event."),
    "lag_records": (_EXPERIMENT, "Offsets in the log and not yet in the results."),
    "partitions_missing": (_EXPERIMENT, "Partitions, or absent topics, with no state yet."),
    "partitions_behind": (_EXPERIMENT, "Partitions far enough behind to hold verdicts back."),
    "missed_records": (_EXPERIMENT, "Offsets that left the log before they were read."),
    "history_truncated": (_EXPERIMENT, "1 if the log did not reach back to the start."),
    "recreated_topics": (_EXPERIMENT, "Times an input topic was deleted and created again."),
    "unattributed_events": (("experiment", "state"), "Outcomes that no exposure has claimed."),
    "records_total": ((), "Records this process consumed."),
    "records_rejected_total": (("reason",), "Records this process could not use."),
    "records_ignored_total": (("reason",), "Records that belong to no experiment or measure."),
    "dead_letters_total": ((), "Rejected records written to the dead-letter topic."),
    "snapshots_total": (("outcome",), "Snapshot writes."),
    "snapshot_bytes_total": ((), "Bytes of snapshots written, before compression."),
    "rebalances_total": ((), "Changes to this replica's partitions."),
    "assigned_partitions": ((), "Partitions that this replica owns."),
    "caught_up": ((), "1 once this replica has read the state topic."),
    "last_refresh_timestamp_seconds": ((), "Time of the last refresh for which Kafka answered."),
    "refresh_duration_seconds": ((), "How long that refresh took."),
    "refresh_interval_seconds": ((), "The configured refresh_seconds."),
    "build_info": (("version",), "Always 1."),
}

Sample = tuple[str, tuple[str, ...], float | None]
_VERSION = version("abmonitor")


def samples_of(report: Report) -> Iterator[Sample]:
    yield "build_info", (_VERSION,), 1
    yield from _record_samples(report.records)
    if report.health:
        yield from _health_samples(report.health)
    for experiment in report.experiments:
        yield from _experiment_samples(experiment)
        yield from _pipeline_samples(experiment)
        for comparison in experiment.comparisons:
            yield from _comparison_samples(experiment.name, comparison)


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
    yield "last_refresh_timestamp_seconds", (), health.refreshed_at
    yield "refresh_duration_seconds", (), health.refresh_duration
    yield "refresh_interval_seconds", (), health.refresh_seconds


def _experiment_samples(experiment: ExperimentReport) -> Iterator[Sample]:
    name, now = experiment.name, time.time()
    has_started = experiment.start is None or experiment.start <= now
    has_ended = experiment.end is not None and experiment.end <= now
    yield "experiment_info", (name, experiment.control), 1
    yield "experiment_running", (name,), has_started and not has_ended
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
    for reason in comparison.reasons:
        yield "not_ready", (*labels, reason.value), 1
    for scale, estimate in {i.scale: i.estimate for i in comparison.intervals}.items():
        yield "effect", (*labels, scale), estimate
    for interval in comparison.intervals:
        interval_labels = (*labels, interval.scale, interval.method)
        yield "effect_lower", interval_labels, interval.lower
        yield "effect_upper", interval_labels, interval.upper
        yield "significant", interval_labels, interval.significant
