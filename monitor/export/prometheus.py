"""A report as Prometheus series, in the text format. docs/series.md is the reference.

The text is written here because prometheus_client escapes every label of every sample anew. With
100 experiments that takes half a second, during which the counting thread cannot run.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from functools import cache
from importlib.metadata import version

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from monitor.export.rendering import each_rendered
from monitor.report import (
    Action,
    Comparison,
    ExperimentReport,
    Health,
    RecordCounts,
    Report,
    SegmentReport,
)

_EXPERIMENT = ("experiment",)
_ARM = ("experiment", "variant")
_METRIC = ("experiment", "metric")
_COMPARISON = ("experiment", "metric", "variant")
_INTERVAL = (*_COMPARISON, "scale", "method")
_MEASURED_ARM = ("experiment", "measure", "variant")
_PHASE = ("experiment", "phase")
_SEGMENT = ("segment", "value")
_SEGMENT_COMPARISON = (*_COMPARISON, *_SEGMENT)

# Names lack the prefix abmonitor_. Those that end in _total are counters.
SERIES: dict[str, tuple[tuple[str, ...], str]] = {
    "decision": ((*_ARM, "decision"), "1 for the current decision, 0 for the others."),
    "decision_reason": ((*_ARM, "reason"), "1 for each reason of the current decision."),
    "decision_held": (
        (*_ARM, "decision", "code", "severity"),
        "1 for each notice that holds this decision back.",
    ),
    "decision_needs_attention": (_ARM, "1 while waiting will not mend what holds it back."),
    "needs_attention": (_EXPERIMENT, "1 while that is so for any variant."),
    "waived": (("experiment", "code"), "1 for each check that is set to hold nothing back."),
    "notice": (("experiment", "code", "severity"), "1 while a notice with this code stands."),
    "guardrail": (_COMPARISON, "1 safe, -1 breached, 0 not known yet."),
    "guardrail_margin": (_METRIC, "The relative harm that is tolerated."),
    "guardrail_absolute_margin": (_METRIC, "The same, if it is given in the metric's own unit."),
    "metric_info": ((*_METRIC, "role", "better"), "Always 1."),
    "effect": ((*_COMPARISON, "scale"), "Point estimate of the variant against the control."),
    "effect_lower": (_INTERVAL, "Lower bound of the effect."),
    "effect_upper": (_INTERVAL, "Upper bound of the effect."),
    "significant": (_INTERVAL, "1 above zero, -1 below, 0 if it holds zero or is not ready."),
    "verdict": (_COMPARISON, "By the interval that decides: 1 better, -1 worse, else 0."),
    "verdict_info": ((*_COMPARISON, "method", "windows"), "1 for the interval behind a verdict."),
    "verdict_held": (
        _COMPARISON,
        "1 while a notice on this metric keeps its verdict from deciding.",
    ),
    "ready": (_COMPARISON, "1 when a verdict may be given."),
    "not_ready": ((*_COMPARISON, "reason"), "1 for each reason that holds a verdict back."),
    "p_value": (_COMPARISON, "Always-valid p-value."),
    "detectable_lift": (_COMPARISON, "Smallest relative effect that is detectable so far."),
    "detection_eta_seconds": (_COMPARISON, "Until the expected lift would probably show."),
    "detection_soonest_seconds": (_COMPARISON, "It shows sooner in about 1 of 10 tests."),
    "detection_latest_seconds": (_COMPARISON, "It shows later in about 1 of 10 tests."),
    "detection_never": ((*_COMPARISON, "reason"), "1 if waiting will not show it."),
    "plan_progress_ratio": (_COMPARISON, "A planned test's information over that at its end."),
    "closed_effect": ((*_COMPARISON, "scale"), "The effect among users whose window has closed."),
    "closed_effect_lower": (_INTERVAL, "Its lower bound."),
    "closed_effect_upper": (_INTERVAL, "Its upper bound."),
    "closed_ready": (_COMPARISON, "1 when closed windows may give a verdict."),
    "closed_value": (_COMPARISON, "The variant's value over closed windows."),
    "closed_control_value": (_COMPARISON, "The control's value that it is compared with."),
    "closed_users": (_COMPARISON, "The variant's users whose window has closed."),
    "variance_reduction_ratio": (_COMPARISON, "Share of the effect's variance that CUPED removed."),
    "differed_before_start": (_COMPARISON, "1 if the arms already differed before the start."),
    "metric_value": (_COMPARISON, "Each arm's own value."),
    "measure": (_MEASURED_ARM, "Unweighted total."),
    "values_missing": (("experiment", "measure"), "Events whose value was absent or bad."),
    "open_window_ratio": (_MEASURED_ARM, "Share of users whose window is still open."),
    "users": (_ARM, "Distinct users: estimated, exact with per_user."),
    "planned_share": (_ARM, "Planned share of users in the current phase."),
    "sample_ratio_mismatch": (_EXPERIMENT, "1 when the split contradicts the plan."),
    "sample_ratio_p_value": (_EXPERIMENT, "Always-valid p-value of the sample-ratio test."),
    "current_phase": (_EXPERIMENT, "The phase that the counting has reached, from 1."),
    "phase_start_timestamp_seconds": (_PHASE, "When a phase begins."),
    "phase_planned_share": ((*_PHASE, "variant"), "Planned share of users in a phase."),
    "phase_users": ((*_PHASE, "variant"), "Distinct users in a phase."),
    "phase_sample_ratio_mismatch": (_PHASE, "1 when a phase's split contradicts its plan."),
    "suggested_phase_timestamp_seconds": (_EXPERIMENT, "When the split seems to have changed."),
    "segment_effect": (_SEGMENT_COMPARISON, "Relative effect among one segment's users."),
    "segment_effect_lower": (_SEGMENT_COMPARISON, "Its lower sequential bound."),
    "segment_effect_upper": (_SEGMENT_COMPARISON, "Its upper sequential bound."),
    "segment_difference": (_SEGMENT_COMPARISON, "Its absolute effect, under an absolute margin."),
    "segment_verdict": (_SEGMENT_COMPARISON, "In one segment: 1 better, -1 worse, else 0."),
    "segment_differs": (_SEGMENT_COMPARISON, "1 above the effect in the rest, -1 below, else 0."),
    "segment_ready": (_SEGMENT_COMPARISON, "1 when a segment's verdict may be given."),
    "segment_users": ((*_ARM, *_SEGMENT), "Distinct users in a segment."),
    "segment_sample_ratio_mismatch": ((*_EXPERIMENT, *_SEGMENT), "1 when its split is wrong."),
    "mixed_users": (_EXPERIMENT, "Users seen in two variants."),
    "mixed_user_ratio": (_EXPERIMENT, "Share of users seen in two variants."),
    "experiment_info": (("experiment", "control"), "Always 1."),
    "experiment_set_aside": (("experiment", "cause"), "1 while a fault leaves it with no results."),
    "experiment_running": (_EXPERIMENT, "1 between the experiment's start and end."),
    "experiment_end_timestamp_seconds": (_EXPERIMENT, "The experiment's end."),
    "experiment_ended": (_EXPERIMENT, "1 once the end has passed and all before it is counted."),
    "events": (_EXPERIMENT, "Events that belonged to the experiment."),
    "newest_event_timestamp_seconds": (_EXPERIMENT, "Time of the experiment's newest event."),
    "lag_records": (_EXPERIMENT, "Offsets in the log and not yet in the results."),
    "partitions_missing": (_EXPERIMENT, "Partitions, or absent topics, with no state yet."),
    "partitions_behind": (_EXPERIMENT, "Partitions far enough behind to hold verdicts back."),
    "missed_records": (_EXPERIMENT, "Offsets that left the log before they were read."),
    "history_truncated": (_EXPERIMENT, "1 if the log did not reach back to the first events."),
    "recreated_topics": (_EXPERIMENT, "Times an input topic was deleted and created again."),
    "compacted_topics": (_EXPERIMENT, "Compacted input topics whose past was read."),
    "partitions_recounting": (_EXPERIMENT, "Partitions being counted again after an edit."),
    "whole_since_timestamp_seconds": (_EXPERIMENT, "From when the logs were whole, if not always."),
    "read_until_timestamp_seconds": (_EXPERIMENT, "Records logged before this are all counted."),
    "edit_since_timestamp_seconds": (_EXPERIMENT, "Earlier events stand as an old config counted."),
    "metric_since_timestamp_seconds": (_METRIC, "From when a metric counts, if not all along."),
    "unattributed_events": (("experiment", "state"), "Outcomes that no exposure has claimed."),
    "duplicate_events": (_EXPERIMENT, "Events dropped for a repeated id."),
    "forgotten_ids": (_EXPERIMENT, "Event ids given up early, because too many were held."),
    "cuped_period_ratio": (_EXPERIMENT, "Share of the period before the start that was there."),
    "cuped_user_ratio": (_EXPERIMENT, "Share of users with events in that period."),
    "records_total": ((), "Records this process consumed."),
    "records_rejected_total": (("reason",), "Records this process could not use."),
    "records_ignored_total": (("reason",), "Records that belong to no experiment or measure."),
    "dead_letters_total": ((), "Rejected records written to the dead-letter topic."),
    "snapshots_total": (("outcome",), "Snapshot writes."),
    "snapshot_bytes_total": ((), "Bytes of snapshots written, before compression."),
    "rebalances_total": ((), "Changes to this replica's partitions."),
    "assigned_partitions": ((), "Partitions that this replica owns."),
    "caught_up": ((), "1 once this replica has read the state topic."),
    "config_last_reload_successful": ((), "0 while the config file on disk is refused."),
    "last_refresh_timestamp_seconds": ((), "Time of the last refresh for which Kafka answered."),
    "refresh_duration_seconds": ((), "How long that refresh took."),
    "refresh_interval_seconds": ((), "The configured refresh_seconds."),
    "build_info": (("version",), "Always 1."),
}

Sample = tuple[str, tuple[str, ...], float | None]
_VERSION = version("abmonitor")

_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})
_PROCESS = CollectorRegistry()
ProcessCollector(registry=_PROCESS)


def exposition(report: Report) -> bytes:
    escape = cache(lambda label: label.translate(_ESCAPES))
    lines = {name: list[str]() for name in SERIES}
    experiments = each_rendered(report, lambda each: _lines(_experiment_samples(each), escape))
    for by_series in (_lines(_process_samples(report), escape), *experiments):
        for name, own in by_series.items():
            lines[name] += own
    text = "".join(_heading(name) + "".join(own) for name, own in lines.items() if own)
    return text.encode() + generate_latest(_PROCESS)


def _lines(samples: Iterable[Sample], escape: Callable[[str], str]) -> dict[str, list[str]]:
    """The samples as lines of text, by series. An undefined value gets no line."""
    lines: dict[str, list[str]] = defaultdict(list)
    last, braces = None, ""
    for name, labels, value in samples:
        if value is not None:
            # Samples come in runs with the same labels.
            if (labelled := (SERIES[name][0], labels)) != last:
                last, braces = labelled, _template(labelled[0])(*map(escape, labels))
            lines[name].append(f"abmonitor_{name}{braces} {float(value)!r}\n")
    return lines


def _heading(name: str) -> str:
    kind = "counter" if name.endswith("_total") else "gauge"
    return f"# HELP abmonitor_{name} {SERIES[name][1]}\n# TYPE abmonitor_{name} {kind}\n"


@cache
def _template(labels: tuple[str, ...]) -> Callable[..., str]:
    """A function that formats these labels' values as `{name="value",...}`."""
    places = sorted((label, at) for at, label in enumerate(labels))
    pairs = ",".join(f'{label}="{{{at}}}"' for label, at in places)
    return ("{{" + pairs + "}}" if pairs else "").format


def _process_samples(report: Report) -> Iterator[Sample]:
    yield "build_info", (_VERSION,), 1
    yield from _record_samples(report.records)
    if report.health:
        yield from _health_samples(report.health)


def _experiment_samples(experiment: ExperimentReport) -> Iterator[Sample]:
    yield from _config_samples(experiment)
    yield from _decision_samples(experiment)
    for code, severity in dict.fromkeys((n.code, n.severity) for n in experiment.notices):
        yield "notice", (experiment.name, code.value, severity.value), 1
    if fault := experiment.set_aside:
        yield "experiment_set_aside", (experiment.name, fault.cause.value), 1
        return
    yield from _arm_samples(experiment)
    yield from _phase_samples(experiment)
    yield from _pipeline_samples(experiment)
    yield from _ledger_samples(experiment)
    for comparison in experiment.comparisons:
        yield from _comparison_samples(experiment.name, comparison)
        yield from _verdict_samples(experiment, comparison)
    in_units = {each.metric for each in experiment.guardrails if each.scale == "absolute"}
    for segment in experiment.segments:
        yield from _segment_samples(experiment.name, segment, in_units)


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
    yield "needs_attention", (name,), experiment.needs_attention
    for code in dict.fromkeys(experiment.waived):
        yield "waived", (name, code), 1
    for decision in experiment.decisions:
        yield "decision_needs_attention", (name, decision.variant), decision.needs_attention
        holds = (
            (action.value, notice.code.value, notice.severity.value)
            for notice in experiment.notices
            if notice.variant in (None, decision.variant)
            for action in notice.holds
        )
        for hold in dict.fromkeys(holds):
            yield "decision_held", (name, decision.variant, *hold), 1
        for action in Action:
            yield "decision", (name, decision.variant, action.value), action is decision.action
        for reason in decision.reasons:
            yield "decision_reason", (name, decision.variant, reason.value), 1
    for guardrail in experiment.guardrails:
        labels = (name, guardrail.metric, guardrail.variant)
        yield "guardrail", labels, guardrail.status.sign
    for each in {each.metric: each for each in experiment.guardrails}.values():
        series = "guardrail_margin" if each.scale == "relative" else "guardrail_absolute_margin"
        yield series, (name, each.metric), each.margin
    for metric, better in {each.metric: each.better for each in experiment.comparisons}.items():
        yield "metric_info", (name, metric, experiment.role(metric), better), 1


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
    yield "ready", labels, comparison.ready
    yield "p_value", labels, comparison.p_value
    yield "detectable_lift", labels, comparison.detectable_lift
    soonest, middle, latest, never = comparison.forecast
    yield "detection_soonest_seconds", labels, soonest
    yield "detection_eta_seconds", labels, middle
    yield "detection_latest_seconds", labels, latest
    if never:
        yield "detection_never", (*labels, never.value), 1
    if plan := comparison.settled.plan:
        yield "plan_progress_ratio", labels, plan.progress
    yield "variance_reduction_ratio", labels, comparison.variance_reduction
    if comparison.unadjusted:
        yield "differed_before_start", labels, comparison.differed_before
    for reason in comparison.reasons:
        yield "not_ready", (*labels, reason.value), 1
    yield from _effect_samples("effect", labels, comparison)
    if closed := comparison.closed:
        yield "closed_ready", labels, closed.ready
        yield "closed_value", labels, closed.value
        yield "closed_control_value", labels, closed.control_value
        yield "closed_users", labels, closed.users
        yield from _effect_samples("closed_effect", labels, closed)


def _effect_samples(name: str, labels: tuple[str, ...], comparison: Comparison) -> Iterator[Sample]:
    lower, upper = f"{name}_lower", f"{name}_upper"
    for scale, estimate in {i.scale: i.estimate for i in comparison.intervals}.items():
        yield name, (*labels, scale), estimate
    for interval in comparison.intervals:
        interval_labels = (*labels, interval.scale, interval.method)
        yield lower, interval_labels, interval.lower
        yield upper, interval_labels, interval.upper
        if name == "effect":
            yield "significant", interval_labels, interval.significant


def _verdict_samples(experiment: ExperimentReport, comparison: Comparison) -> Iterator[Sample]:
    metric, variant, verdict = comparison.metric, comparison.variant, comparison.verdict
    labels = (experiment.name, metric, variant)
    yield "verdict", labels, verdict
    if not verdict:
        return
    deciding, action = comparison.deciding, Action.SHIP if verdict > 0 else Action.ROLL_BACK
    windows = "open" if comparison.has_open_windows else "none"
    basis = deciding.method, windows if deciding is comparison else "closed"
    yield "verdict_info", (*labels, *basis), 1
    is_held = any(action in n.holds and n.covers(metric, variant) for n in experiment.notices)
    yield "verdict_held", labels, is_held


def _segment_samples(
    experiment: str, segment: SegmentReport, in_units: Container[str]
) -> Iterator[Sample]:
    """`in_units` are the metrics that have an absolute margin."""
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
        if comparison.metric in in_units:
            yield "segment_difference", labels, comparison.interval("absolute").estimate
        yield "segment_verdict", labels, comparison.verdict
        yield "segment_differs", labels, comparison.differs
        yield "segment_ready", labels, comparison.ready
