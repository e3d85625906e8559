"""Builds an experiment's report: its editions' figures, then the notices, then the decisions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from monitor.analysis.checks import joined_notices, with_notices
from monitor.analysis.decisions import decide, guardrail_of
from monitor.analysis.edition import report_edition
from monitor.analysis.segments import joined_segments
from monitor.analysis.timing import credible_timeline, timing_of
from monitor.analysis.trend import DEFAULT_LIFT
from monitor.config import Definition, Experiment
from monitor.counting.sums import Tally
from monitor.report import Coverage, ExperimentReport, HistoryPoint


class Provenance(NamedTuple):
    """What the service knows of where all of an experiment's sums came from.

    Each field replaces that of the same name in the report.
    """

    coverage: Coverage
    edit_since: float | None
    pruned_at: float | None


def report_experiment(
    definition: Definition,
    tally: Tally,
    coverage: Coverage | None = None,
    later: Sequence[tuple[Definition, Tally, Coverage]] = (),
    provenance: Provenance | None = None,
) -> ExperimentReport:
    """An experiment's results, from the sums of its first edition and of any `later` ones.

    `later` holds the metrics and segments that were added late, oldest first. With no `coverage`,
    the events are from files and all of them have been read.
    """
    settings = definition.settings
    timing = timing_of(definition, tally, [coverage, *(edition[2] for edition in later)])
    reports = [report_edition(definition, tally, coverage or Coverage(), timing)]
    for edition in later:
        own = credible_timeline(edition[1])
        reports.append(report_edition(*edition, replace(timing, timeline=own)))
    report = _joined(reports, settings) if later else reports[0]
    guardrails = tuple(
        guardrail_of(comparison, settings.guardrails[comparison.metric])
        for comparison in report.comparisons
        if comparison.metric in settings.guardrails
    )
    report = replace(
        report,
        goals=settings.metrics,
        guardrails=guardrails,
        ended=timing.has_ended,
        event_span=(timing.first, timing.newest) if timing.first and timing.newest else None,
        final_look=settings.final_look,
        expected_lift=settings.expected_lift or DEFAULT_LIFT,
        **(provenance._asdict() if provenance else {}),
    )
    report = with_notices(report)
    decisions = tuple(
        decide(settings, variant, report.comparisons, guardrails, timing)
        for variant in definition.treatments
    )
    return replace(report, decisions=decisions)


def _joined(reports: Sequence[ExperimentReport], settings: Experiment) -> ExperimentReport:
    """Several editions' reports as one. The first that has a metric serves it."""
    serving = {m: next(r for r in reports if m in r.metric_values) for m in settings.all_metrics}
    backwards = reports[::-1]
    withholding = [(r.notices, [m for m in serving if serving[m] is r]) for r in reports]
    return replace(
        reports[0],
        measures={name: totals for r in backwards for name, totals in r.measures.items()},
        values_missing={name: n for r in backwards for name, n in r.values_missing.items()},
        open_windows={name: o for r in backwards for name, o in r.open_windows.items()},
        metric_values={metric: r.metric_values[metric] for metric, r in serving.items()},
        comparisons=tuple(c for m, r in serving.items() for c in r.comparisons if c.metric == m),
        metric_since={m: r.metric_since[m] for m, r in serving.items() if m in r.metric_since},
        segments=joined_segments(settings, [r.segments for r in reports]),
        notices=tuple(joined_notices(withholding)),
        history=partial(_history, serving),
    )


def _history(
    serving: Mapping[str, ExperimentReport], metric: str, variant: str
) -> tuple[HistoryPoint, ...]:
    return serving[metric].history(metric, variant)
