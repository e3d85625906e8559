"""An experiment's report: its parts put together, and the decisions made on the whole."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from monitor.analysis.decisions import decide, guardrail_of
from monitor.analysis.parts import report_part
from monitor.analysis.segments import joined_segments
from monitor.analysis.timing import credible_timeline, timing_of
from monitor.analysis.trend import DEFAULT_LIFT
from monitor.config import Definition, Experiment
from monitor.counting.sums import Tally
from monitor.report import Coverage, ExperimentReport, HistoryPoint


def report_experiment(
    definition: Definition,
    tally: Tally,
    coverage: Coverage | None = None,
    later: Sequence[tuple[Definition, Tally, Coverage]] = (),
) -> ExperimentReport:
    """`later` holds the sums of metrics and segments that were added late, oldest first.

    With no `coverage`, the events are from files and all of them have been read.
    """
    settings = definition.settings
    coverages = [coverage, *(part[2] for part in later)]
    timing = timing_of(definition, tally, coverages)
    reports = [report_part(definition, tally, coverage or Coverage(), timing)]
    for part in later:
        own = credible_timeline(part[1])
        reports.append(report_part(*part, replace(timing, timeline=own)))
    report = _joined(reports, settings) if later else reports[0]
    guardrails = tuple(
        guardrail_of(comparison, settings.guardrails[comparison.metric])
        for comparison in report.comparisons
        if comparison.metric in settings.guardrails
    )
    return replace(
        report,
        goals=settings.metrics,
        guardrails=guardrails,
        decisions=tuple(
            decide(settings, variant, report.comparisons, guardrails, timing)
            for variant in definition.treatments
        ),
        ended=timing.has_ended,
        final_look=settings.final_look,
        expected_lift=settings.expected_lift or DEFAULT_LIFT,
    )


def _joined(reports: Sequence[ExperimentReport], settings: Experiment) -> ExperimentReport:
    """The first report that has a metric serves it."""
    serving = {m: next(r for r in reports if m in r.metric_values) for m in settings.all_metrics}
    backwards = reports[::-1]
    return replace(
        reports[0],
        measures={name: totals for r in backwards for name, totals in r.measures.items()},
        values_missing={name: n for r in backwards for name, n in r.values_missing.items()},
        open_windows={name: o for r in backwards for name, o in r.open_windows.items()},
        metric_values={metric: r.metric_values[metric] for metric, r in serving.items()},
        comparisons=tuple(c for m, r in serving.items() for c in r.comparisons if c.metric == m),
        metric_since={m: r.metric_since[m] for m, r in serving.items() if m in r.metric_since},
        segments=joined_segments(settings, [r.segments for r in reports]),
        history=partial(_history, serving),
    )


def _history(
    serving: Mapping[str, ExperimentReport], metric: str, variant: str
) -> tuple[HistoryPoint, ...]:
    return serving[metric].history(metric, variant)
